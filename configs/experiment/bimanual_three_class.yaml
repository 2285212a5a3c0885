# @package _global_
# Left, right and both hands at once: regularised CSP in the best of 26 bands, 10 x 10-fold
defaults:
  - override /dataset: sim_bimanual_three_class
  - override /task: left_right_both
  - override /preprocess: bimanual_three_class
  - override /model: [trcsp_svm, trcsp_lda, trcsp_knn]
  - override /protocol: repeated_kfold

preprocess:
  after_cue: 0 # the study's trials start at the cue
protocol:
  n_folds: 10
  n_repeats: 10
  selection: both

metric: accuracy
