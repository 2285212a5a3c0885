# Any architecture from braindecode, by name
braindecode:
  family: braindecode
  architecture: ShallowFBCSPNet
  options: {} # its own keywords, such as {drop_prob: 0.25, activation: ReLU}
  weights: null # a pretrained checkpoint: its file or folder, or hf://OWNER/NAME
  scale: 1 # a factor on the microvolts, for weights that expect another unit
  # `auto` follows the task.
  band: auto # [4, 40] for classes and [8, 200] for coordinates, but none with weights
