# Tree-structured Parzen estimator: random at first, then near the good settings
_target_: optuna.samplers.TPESampler
seed: null # by default the run's seed
n_startup_trials: 10
n_ei_candidates: 24
