"""Torch decoders. Each module that sets `DECODER` is a `family` that a model config can name."""
