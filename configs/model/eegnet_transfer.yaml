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
  resample: 125 # Hz; data at a lower rate is not resampled
  align: true
  pretrain: true
  mirror_average: true # used only if the classes and the montage are left-right symmetric
  pretraining:
    max_steps: 2000
    lr: 5.0e-3
    augment: [recombine, mirror]
  steps_per_trial: 1.5 # the length of fine-tuning, unless you set a length in the recipe
  even_batches: true # unless you choose a batch_size
  recipe:
    lr: 4.0e-3
    batch_size: 32
    scheduler: cosine
    warmup: 0.1
    stopping: none
    augment: [{name: recombine, probability: 1}, mirror]
