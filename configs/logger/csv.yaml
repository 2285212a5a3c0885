# Log each fit's epochs to a metrics.csv under out/logs
csv:
  _target_: pytorch_lightning.loggers.CSVLogger
