# Tikhonov-regularised CSP in the best of 26 bands, with k-nearest neighbours
trcsp_knn:
  family: trcsp
  classifier: knn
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
