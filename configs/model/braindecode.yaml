# Any architecture from braindecode, by name
braindecode:
  family: braindecode
  architecture: ShallowFBCSPNet
  options: {} # the architecture's keywords, such as {drop_prob: 0.25, activation: ReLU}
  weights: null # pretrained weights: a file, a folder, or hf://OWNER/NAME
  scale: 1 # multiplies the input in microvolts, for weights that expect another unit
  # The value `auto` depends on the task.
  band: auto # [4, 40] for classes and [8, 200] for coordinates; no filter if `weights` is set
