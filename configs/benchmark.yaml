# A task, dataset or experiment may override the groups above it in this list.
defaults:
  - _self_
  - preprocess: causal
  - model: [fbcnet, eegnet, csp_lda]
  - protocol: within_session
  - task: left_right
  - recipe: null # by default each network uses its preset's recipe, or else `paper`
  - trainer: cpu
  - callbacks: []
  - logger: csv
  - dataset: sim_bimanual
  - experiment: null

out: null # the run folder; by default a folder under runs/ that is named after the options
init: null # a base model or pretrained checkpoint from which every fit starts
accept: [] # risks that you accept, such as drift; the error that stops a run names the risk
seed: 0
metric: null # the `score` column: ROC AUC for two classes, accuracy for more, r for trajectories
participants: null # a table of questionnaire scores, to correlate with accuracy
physiology: false # also write what `rolandic analyze` would, into out/physiology
analysis: {} # the options of that physiology report
explain: false # measure what each model relies on, by channel, band and time
reference: null # test this model against each other model, instead of testing all pairs
names: {} # display names for models and datasets in the report
save_folds: false # keep each fold's model, under out/folds
dry_run: false

task:
  classes: null # a list of event labels, or a mapping from class names to labels
  targets: null # the channels or markers that contain a trajectory
  window: null # [start, stop] in seconds from the cue
  shuffle: false

controls:
  eog: false
  cue: false
  permutations: 0
  first_session: false

search:
  subjects: null # the subjects that an Optuna search uses; the others score its best setting
