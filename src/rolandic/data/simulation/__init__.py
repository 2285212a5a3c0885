"""The simulated datasets, and the parts that they are built of."""
