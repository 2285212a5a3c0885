"""Readers for the files that labs have. `open_recording` is the way in."""
