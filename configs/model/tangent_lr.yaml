# Riemannian tangent space with logistic regression
tangent_lr:
  family: tangent
  band: [8, 32]
  c: 1.0
  n_bands: 1
