# Aligned tangent space, with a logistic regression that starts from other subjects' trials
tangent_transfer:
  family: tangent_transfer
  bands: [[8, 13], [13, 30]]
  # Both values are scikit-learn's C times the number of channels.
  c: 2.0 # how far the person's weights may move from those fitted on the other subjects
  pool_c: 0.7
