# Search the swept options with Optuna, and score the best setting on unseen data
defaults:
  - sampler: tpe
  - _self_

_target_: optuna # only names the sweeper: rolandic asks Optuna for the trials itself
n_trials: 20
n_jobs: 2 # the settings that go to the launcher at a time
params: null # the space, from options to their values, beside what the command line sweeps
direction: maximize # always towards the better score, so RMSE is negated
storage: null # a database that gets a copy of the trials, such as sqlite:///search.db
study_name: null # in that database; by default the name of the output folder
