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
