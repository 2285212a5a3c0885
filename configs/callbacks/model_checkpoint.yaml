# Keep a Lightning checkpoint of each fit beside its logs; `monitor` makes it the best one
model_checkpoint:
  _target_: pytorch_lightning.callbacks.ModelCheckpoint
  monitor: null
  save_last: true
