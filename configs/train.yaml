# A dataset may choose its own task, model, protocol and preprocessing, so it comes after them.
defaults:
  - _self_
  - preprocess: causal
  - model: fbcnet
  - protocol: within_session # used to estimate the saved model's score
  - task: left_right
  - recipe: null # by default each network uses its preset's recipe
  - trainer: cpu
  - callbacks: []
  - logger: csv
  - dataset: sim_bimanual
  - experiment: null

out: null # by default checkpoints/DATASET-TASK-MODEL
overwrite: false # true replaces a model that is already in `out`
init: null # a saved model or pretrained checkpoint to calibrate, instead of training anew
ckpt_path: null # a Lightning checkpoint (.ckpt) of this training to resume from, or `last`
accept: [] # risks that you accept, such as drift; the error that stops a run names the risk
seed: 0

task:
  classes: null # a list of event labels, or a mapping from class names to labels
  targets: null # the channels or markers that contain a trajectory
  window: null # [start, stop] in seconds from the cue
  shuffle: false
