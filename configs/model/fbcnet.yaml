# Filter-bank network with a variance layer, trained with early stop and reset
fbcnet:
  family: fbcnet
  # `auto` follows the task. The comments give its value for classes, then for coordinates.
  bands: auto # nine of 4 Hz from 4 to 40 Hz; eight from 4 to 200 Hz
  filter_order: 4 # Chebyshev II, causal
  stop_db: 30
  transition: 2 # Hz from a band's edge to its stop band
  n_filters: 4 # spatial filters in each band
  activation: elu # or swish
  n_windows: auto # 1; 5
  log_variance: auto # false; true
  spatial_max_norm: 2
  linear_max_norm: 0.5
  lr: 0.001
  batch_size: 16
  patience: auto # 200; 3
  max_epochs: auto # of stage 1: 1500; 15
  refit_epochs: auto # of stage 2: 600; 3
  validation_share: 0.2
