# EEGNet that is aligned, pretrained on other subjects' trials and fine-tuned on the person's
eegnet_transfer:
  family: eegnet
  band: [4, 40]
  n_temporal: 8
  depth: 2
  n_pointwise: 16
  kernel_length: 32 # samples, after resampling
  dropout: 0.4
  norm_momentum: 0.1
  spatial_max_norm: 1
  resample: 125 # Hz; a lower rate stays as it is
  align: true
  pretrain: true
  mirror_average: true # used only where the classes and the montage have the symmetry
  pretraining:
    max_steps: 2000
    lr: 5.0e-3
    augment: [recombine, mirror]
  steps_per_trial: 1.5 # of the fine-tuning, unless the recipe gets a length
  even_batches: true # unless you choose a batch_size
  recipe:
    lr: 4.0e-3
    batch_size: 32
    scheduler: cosine
    warmup: 0.1
    stopping: none
    augment: [{name: recombine, probability: 1}, mirror]
