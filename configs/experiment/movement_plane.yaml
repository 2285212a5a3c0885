# @package _global_
# Transverse against sagittal arm waving, from slow potentials, with the EOG control
defaults:
  - override /dataset: sim_plane
  - override /task: plane
  - override /preprocess: movement_plane
  - override /model: plane_regression
  - override /protocol: repeated_kfold

preprocess:
  after_cue: 0 # the study's trials start at the cue
protocol:
  n_folds: 10
  n_repeats: 10

controls:
  eog: true

metric: accuracy
