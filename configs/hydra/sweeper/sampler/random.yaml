# Each setting is drawn independently
_target_: optuna.samplers.RandomSampler
seed: null # by default the run's seed
