# The recommended model: a weighted sum of unlike models, with calibrated probabilities
ensemble:
  family: ensemble
  # Names, model files or configs. model.ensemble.MEMBER.KEY sets an option of one.
  members: [eegnet_transfer, fbcnet_transfer, {tangent_lr: {n_bands: auto}}]
