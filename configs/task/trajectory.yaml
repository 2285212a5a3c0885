# Continuous movement, every 50 ms from the 500 ms before it
defaults:
  - override /model@_global_.model: pls
  - override /protocol@_global_.protocol: blocked_kfold

trajectory:
  goal: coordinates
  window: [-0.5, 0.0]
  step: 0.05
  highpass: null  # Hz; takes drift out of the targets
