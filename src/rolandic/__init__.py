"""Train, compare and ship decoders of arm and hand movement from EEG and ECoG."""

__version__ = "0.1.0"
