# Trajectories: LDA tells which arms move, then that state's own PLS decodes
two_stage_pls:
  family: two_stage_pls
  n_components: null  # null: inner folds choose for each state, up to max_components
  max_components: 100
  band: [10, 110]
  n_frequencies: 10
  n_lags: 5
  switch: hard  # or blend, by the states' probabilities
  shrinkage: 0.5  # of the LDA's covariance
  min_samples: 100  # a state with fewer training windows uses the single-stage model
  distance_threshold: 0.25  # an arm moves beyond this share of a full reach...
  speed_threshold: 0.25  # ...or of full speed
