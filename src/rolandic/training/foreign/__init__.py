"""Runs and checks the networks and augmentations from users and other libraries."""
