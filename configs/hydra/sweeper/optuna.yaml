# Search the swept options with Optuna, and score the best setting on unseen data
defaults:
  - sampler: tpe
  - _self_

_target_: optuna # only names the sweeper: rolandic asks Optuna for the trials itself
n_trials: 20
n_jobs: 2 # how many settings are sent to the launcher at a time
params: null # more options to search, with their values, in addition to the command line's
direction: maximize # always towards the better score, so RMSE is negated
storage: null # a database in which to store a copy of the trials, such as sqlite:///search.db
study_name: null # the study's name in that database; by default the output folder's name
