"""The two training loops, with losses, augmentation, stopping and the compiled kernels."""
