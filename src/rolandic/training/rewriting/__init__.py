"""Faster CPU forms of common layers, which are checked against the originals before use."""
