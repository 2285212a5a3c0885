"""The commands' work from plain settings, without Hydra."""
