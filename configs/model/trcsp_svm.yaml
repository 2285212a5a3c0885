# Tikhonov-regularised CSP in the best of 26 bands, with a Gaussian support vector machine
trcsp_svm:
  family: trcsp
  classifier: svm
  search: [1, 30]
  band_width: 4
  band_step: 1
  order: 5
  window: null
  n_pairs: 4
  tikhonov: 0.01
  log_variance: true
  c: 1.0
  n_neighbours: 15
