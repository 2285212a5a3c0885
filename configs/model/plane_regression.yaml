# The plane of a paced movement, by regression from slow potentials to its position
plane_regression:
  family: plane
  band: [0.3, 0.8]
  pace: 0.5
  n_lags: 3
  lag: 0.06
  ridge: 0.1
