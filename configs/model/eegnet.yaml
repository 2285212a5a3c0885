# EEGNet, a compact convolutional network, as braindecode builds it
eegnet:
  family: eegnet
  # For classes: 8-32 Hz at 80 Hz, aligned, with more dropout, on a schedule with `recombine`.
  class_defaults: true
  n_temporal: 8 # F1
  depth: 2 # D
  n_pointwise: 16 # F2
  norm_momentum: 0.1 # braindecode's 0.01 lags behind where an epoch has few steps
  spatial_max_norm: 1
