"""Send the results of benchmarks and trainings to Weights & Biases."""
