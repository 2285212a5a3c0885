"""One module for each `source` that a dataset config can name."""
