# Continuous movement, decoded every 50 ms from the preceding 500 ms
defaults:
  - override /model@_global_.model: pls
  - override /protocol@_global_.protocol: blocked_kfold

trajectory:
  goal: coordinates
  window: [-0.5, 0.0]
  step: 0.05
  highpass: null  # Hz; removes drift from the targets
