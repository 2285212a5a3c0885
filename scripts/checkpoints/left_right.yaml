family: ensemble
members:
  - eegnet_transfer: {pretraining: {max_steps: 100}}
  - fbcnet_transfer: {pretraining: {max_steps: 100}}
  - tangent_lr
