# The folds of within_session; a model may also learn from the other subjects
name: transfer
n_folds: 5
calibration_trials: [0, 8, 16, 24]
pool: true
