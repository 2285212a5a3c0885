# @package _global_
# Left, right and both hands, two at a time: CSP against CSPb at their best 0.125 s, leave-one-out
defaults:
  - override /dataset: sim_bimanual_pairs
  - override /task: [left_right, both_right, both_left]
  - override /preprocess: bimanual_pairs
  - override /model: [csp_lda, cspb_lda]
  - override /protocol: leave_one_out

model:
  csp_lda:
    band: [8, 30]
    window: [0.5, 3]
    segment: 0.125
    feedback: [0.5, 1]
  cspb_lda:
    window: [0.5, 3]
    segment: 0.125
    feedback: [0.5, 1]

preprocess:
  after_cue: 0 # the study's trials start at the cue
protocol:
  selection: both

controls:
  eog: true

metric: accuracy
physiology: true
analysis:
  baseline: [-3, -2]
  window: [0.5, 1]
