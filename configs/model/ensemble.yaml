# The recommended model: a weighted sum of different models, with calibrated probabilities
ensemble:
  family: ensemble
  # Each member is a name, a model file or a config. Set its options with model.ensemble.MEMBER.KEY.
  members: [eegnet_transfer, fbcnet_transfer, {tangent_lr: {n_bands: auto}}]
