# Trajectories: LDA predicts which arms move, then a PLS regression for that state decodes
two_stage_pls:
  family: two_stage_pls
  n_components: null  # if null, inner cross-validation chooses for each state
  max_components: 100
  band: [10, 110]
  n_frequencies: 10
  n_lags: 5
  switch: hard  # or blend, which weights the states' predictions by their probabilities
  shrinkage: 0.5  # of the LDA's covariance
  min_samples: 100  # a state with fewer training windows uses the single-stage model
  distance_threshold: 0.25  # an arm counts as moving beyond this share of a full reach
  speed_threshold: 0.25  # or above this share of full speed
