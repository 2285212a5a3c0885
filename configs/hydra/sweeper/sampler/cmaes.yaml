# An evolution strategy for numeric options; it needs the cmaes package
_target_: optuna.samplers.CmaEsSampler
seed: null # by default the run's seed
