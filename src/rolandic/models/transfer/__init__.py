"""The parts of `fbcnet_transfer`."""
