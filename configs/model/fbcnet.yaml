# Filter-bank network with a variance layer
fbcnet:
  family: fbcnet
  # The value `auto` depends on the task.
  bands: auto # for classes nine from 4 to 40 Hz, and for coordinates eight from 4 to 200 Hz
  filter_order: 4 # Chebyshev II, causal
  stop_db: 30
  transition: 2 # Hz from a band's edge to its stop band
  n_filters: 4 # spatial filters in each band
  activation: elu # or swish
  n_windows: auto # 1 for classes and 5 for coordinates
  log_variance: auto # false for classes and true for coordinates
  spatial_max_norm: 2
  linear_max_norm: 0.5
  filter_bank: null # replace the filter bank with your own module, given as a _target_
  pooling: null # replace the variance layer in the same way
