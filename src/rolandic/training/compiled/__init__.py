"""FBCNet and EEGNet as numba kernels: the torch modules' arithmetic, faster on a CPU."""
