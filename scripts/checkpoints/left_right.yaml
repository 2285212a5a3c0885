# The training recipe of the checkpoint left_right, for scripts/build_checkpoints.py
family: ensemble
members:
  - eegnet_transfer:
      depth: 4
      n_pointwise: 24
      pretraining:
        max_steps: 3000
        optimizer: adamw
        weight_decay: 0.2
        augment: [{name: recombine, probability: 1}, mirror]
  - fbcnet_transfer:
      n_windows: 6
      pretraining:
        augment: [{name: recombine, probability: 1}, mirror]
  - tangent_transfer: {c: 0.3} # stays close to its pretrained weights
  - tangent_lr: {n_bands: auto} # is not pretrained, and takes over where the others fail
