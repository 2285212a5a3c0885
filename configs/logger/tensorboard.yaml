# Log each fit's epochs for `tensorboard --logdir OUT/logs`
tensorboard:
  _target_: pytorch_lightning.loggers.TensorBoardLogger
  default_hp_metric: false
