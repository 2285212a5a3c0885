"""Argument handling; the only package that knows Hydra."""
