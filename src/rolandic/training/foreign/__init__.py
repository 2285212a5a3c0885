"""Running and trying the networks and augmentations that someone else wrote."""
