# EEGNet, a compact convolutional network, as braindecode builds it
eegnet:
  family: eegnet
  # `auto` follows the task.
  band: auto # [4, 40] for classes and [8, 200] for coordinates; null filters nothing
  n_temporal: 8 # F1
  depth: 2 # D
  n_pointwise: 16 # F2
  kernel_length: 64 # samples
  dropout: 0.25
  norm_momentum: 0.1 # braindecode's 0.01 lags behind where an epoch has few steps
  spatial_max_norm: 1
  # For classes these hold instead, unless you set them. They suit dozens or hundreds of trials.
  for_classes:
    band: [8, 32] # as for CSP
    resample: 80 # Hz
    kernel_length: auto # a quarter of a second
    dropout: 0.4
    align: true
    steps_per_trial: 1.5
    recipe:
      optimizer: AdamW
      lr: 0.01
      weight_decay: 1
      scheduler: cosine
      warmup: 0.1
      augment: [{name: recombine, probability: 1}]
