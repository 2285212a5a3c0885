# The space that hydra/sweeper=optuna searches for fbcnet, unless the command gives another
n_filters: choice(2, 4, 8, 16)
lr: tag(log, interval(0.0003, 0.005))
activation: choice(elu, swish)
log_variance: choice(false, true)
n_windows: choice(1, 2, 4)
