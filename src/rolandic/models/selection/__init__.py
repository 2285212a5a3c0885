"""Choosing among a model's settings on inner folds of its training trials."""
