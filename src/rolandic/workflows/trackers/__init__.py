"""What Weights & Biases hears of a benchmark and of a training, and how it gets there."""
