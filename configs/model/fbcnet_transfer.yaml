# FBCNet that is aligned, pretrained on other subjects' trials and fine-tuned on the person's
fbcnet_transfer:
  family: fbcnet
  bands: auto # nine from 4 to 40 Hz
  filter_order: 4
  stop_db: 30
  transition: 2
  n_filters: 4
  activation: swish
  n_windows: 3
  log_variance: true
  spatial_max_norm: 2
  linear_max_norm: 0.5
  filter_bank: null
  pooling: null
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
