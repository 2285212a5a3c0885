# EEGNet, a compact convolutional network, as braindecode builds it
eegnet:
  family: eegnet
  # `auto` follows the task. The comments give its value for classes, then for coordinates.
  band: auto # [4, 40]; [8, 200]. With null, all that preprocessing leaves
  n_temporal: 8 # F1
  depth: 2 # D
  n_pointwise: 16 # F2
  kernel_length: 64 # samples
  dropout: 0.25
  norm_momentum: 0.1 # braindecode's 0.01 lags behind where an epoch has few steps
  spatial_max_norm: 1
  lr: 0.001
  batch_size: 16
  patience: auto # 100; 3
  max_epochs: auto # of stage 1: 500; 15
  refit_epochs: auto # of stage 2: 200; 3
  validation_share: 0.2
