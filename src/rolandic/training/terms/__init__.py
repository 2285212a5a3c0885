"""Losses that are added to the main one: what they are handed, and the built-in ones."""
