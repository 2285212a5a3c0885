# A dataset may choose its own task, model, protocol and preprocessing, so it comes after them.
defaults:
  - _self_
  - preprocess: causal
  - model: fbcnet
  - protocol: within_session # of the estimate that the model carries
  - task: left_right
  - recipe: null # each network's own
  - trainer: cpu
  - callbacks: []
  - logger: csv
  - dataset: sim_bimanual
  - experiment: null

out: null # by default checkpoints/DATASET-TASK-MODEL
overwrite: false # true replaces a model that is already in `out`
init: null # a saved model to calibrate, in place of starting from nothing
ckpt_path: null # a .ckpt of this training to go on from, or last
accept: [] # the risks that you knowingly take, such as drift
seed: 0

task:
  classes: null # a list of event labels, or a mapping from class names to labels
  targets: null # the channels or markers that hold a trajectory
  window: null # [start, stop] in seconds from the cue
  shuffle: false
