# @package _global_
# Hand against elbow: FBCNet, FBCSP and CSP, trained on the first half and tested on the second
defaults:
  - override /dataset: sim_within_limb
  - override /task: hand_elbow
  - override /preprocess: within_limb
  - override /model: [csp_svm, fbcsp_svm, fbcnet]
  - override /protocol: chronological

preprocess:
  after_cue: 0 # the study's trials start at the cue
protocol:
  n_folds: 10

metric: accuracy
physiology: true
analysis:
  executed: false
