"""Train, compare and ship decoders of arm and hand movement from EEG and ECoG.

Only the names in `__init__.pyi` are public. Each is imported when it is first used, so that running
an ONNX file never loads torch.
"""

import os

import lazy_loader

__version__ = "0.3.0"

# onnxruntime reads this when it is imported, by us or by torch. Without it, it leaves a device id.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
