"""The decoders: their contract, their options, and a module or folder for each kind of model."""
