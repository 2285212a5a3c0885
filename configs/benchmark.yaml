# A task, dataset or experiment may choose from the groups above it in this list.
defaults:
  - _self_
  - preprocess: causal
  - model: [fbcnet, eegnet, csp_lda]
  - protocol: within_session
  - task: left_right
  - recipe: null # each network's own, which is `paper` unless its preset says otherwise
  - trainer: cpu
  - callbacks: []
  - logger: csv
  - dataset: sim_bimanual
  - experiment: null

out: null # by default a folder under runs/ that is named after the options
init: null # a saved base, to score as the start of every fit
accept: [] # the risks that you knowingly take, such as drift
seed: 0
metric: null # the `score` column: ROC AUC for two classes, accuracy for more, r for trajectories
participants: null # a table of questionnaire scores, to correlate with accuracy
physiology: false # also write what `rolandic analyze` would, into out/physiology
analysis: {} # that page's options
explain: false # measure what each model relies on, by channel, band and time
reference: null # the model that is tested against each other one
names: {} # what the report calls a model or a dataset
save_folds: false # keep each fold's model, under out/folds
dry_run: false

task:
  classes: null # a list of event labels, or a mapping from class names to labels
  targets: null # the channels or markers that hold a trajectory
  window: null # [start, stop] in seconds from the cue
  shuffle: false

controls:
  eog: false
  cue: false
  permutations: 0
  first_session: false

search:
  subjects: null # those that hydra/sweeper=optuna may see; the others score its choice
