# A dataset may choose its own task and preprocessing, so it comes after them. The model,
# protocol, trainer and logger are not used; they are here because datasets and experiments set them.
defaults:
  - _self_
  - preprocess: cleaned
  - model: null
  - protocol: null
  - task: left_right
  - trainer: null
  - logger: null
  - dataset: sim_bimanual
  - experiment: null

out: null # by default runs/DATASET-physiology, with a suffix if that folder is taken
seed: 0

task:
  classes: null # a list of event labels, or a mapping from class names to labels
  window: null # [start, stop] in seconds from the cue
  shuffle: false

analysis:
  frequencies: [3, 45] # in Hz, with one Morlet wavelet at each whole frequency
  n_cycles: 3
  baseline: [-1.5, -0.5] # seconds from the cue
  window: null # the period that the scalp maps average; by default from 0.5 s to the trial's end
  bands: {mu: [8, 12], beta: [13, 30], gamma: [30, 40]}
  channel: null # the channel for the time course and the spectrum; by default C3
  executed: true # also analyse executed movement, if the dataset has it
  n_bootstraps: 5000
  alpha: 0.05 # the false discovery rate
