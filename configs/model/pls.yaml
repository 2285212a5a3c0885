# Trajectories: one PLS regression on a wavelet scalogram
pls:
  family: pls
  n_components: null  # if null, inner cross-validation chooses up to max_components
  max_components: 100
  band: [10, 110]
  n_frequencies: 10
  n_lags: 5
