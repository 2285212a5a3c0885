# Any architecture from braindecode, by name
braindecode:
  family: braindecode
  architecture: ShallowFBCSPNet
  options: {} # its own keywords, such as {drop_prob: 0.25, activation: ReLU}
  # `auto` follows the task. The comments give its value for classes, then for coordinates.
  band: auto # [4, 40]; [8, 200]. With null, all that preprocessing leaves
  lr: 0.001
  batch_size: 16
  patience: auto # 30; 3
  max_epochs: auto # of stage 1: 200; 15
  refit_epochs: auto # of stage 2: 100; 3
  validation_share: 0.2
