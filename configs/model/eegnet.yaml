# EEGNet, a compact convolutional network, as braindecode builds it
eegnet:
  family: eegnet
  # For classes, default to 8-32 Hz at 80 Hz, alignment, more dropout, a schedule and `recombine`.
  class_defaults: true
  n_temporal: 8 # F1
  depth: 2 # D
  n_pointwise: 16 # F2
  norm_momentum: 0.1 # braindecode's 0.01 adapts too slowly when an epoch has few steps
  spatial_max_norm: 1
