# FBCNet that starts from other subjects' trials and calibrates on a few dozen
fbcnet_transfer:
  family: fbcnet_transfer
  bands: [[8, 13], [13, 18], [18, 24], [24, 32]]
  n_filters: 8  # in each band of each member
  n_seeds: 5  # members in each of the two views
  epochs: 15
  mirror: true  # used only where the classes and the montage have the symmetry
  learn_time: true  # false weighs all moments of the window alike
  cue_response: 0.6  # seconds after the cue that the sustained view and the own model skip
  shrinkage: 0.1  # of the covariance that aligns a person; 1 only rescales
  smoothing: 0.015  # metres over the scalp
  filter_noise: 0.5  # added to the spatial filters in training, as a share of their size
