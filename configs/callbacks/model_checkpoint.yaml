# Save a Lightning checkpoint of each fit beside its logs; set `monitor` to keep the best epoch
model_checkpoint:
  _target_: pytorch_lightning.callbacks.ModelCheckpoint
  monitor: null
  save_last: true
