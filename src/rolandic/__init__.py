"""Train, compare and ship decoders of arm and hand movement from EEG and ECoG.

Only the names in `__all__` are public. Each is imported when it is first used, so that running an
ONNX file never loads torch.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rolandic.api.estimators import Classifier, Regressor
    from rolandic.api.functions import benchmark, export, load_epochs, train
    from rolandic.api.saving import save
    from rolandic.common.errors import UserError
    from rolandic.runtime.saved_model import load
    from rolandic.training.lightning.data_module import TrialsDataModule
    from rolandic.training.lightning.module import DecoderModule

__version__ = "0.2.0"

# onnxruntime reads this when it is imported, by us or by torch. Without it, it leaves a device id.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
__all__ = [
    "Classifier",
    "DecoderModule",
    "Regressor",
    "TrialsDataModule",
    "UserError",
    "benchmark",
    "export",
    "load",
    "load_epochs",
    "save",
    "train",
]

_HOMES = {
    "Classifier": "api.estimators",
    "DecoderModule": "training.lightning.module",
    "Regressor": "api.estimators",
    "TrialsDataModule": "training.lightning.data_module",
    "UserError": "common.errors",
    "load": "runtime.saved_model",
    "save": "api.saving",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'rolandic' has no attribute '{name}'")
    return getattr(import_module(f"rolandic.{_HOMES.get(name, 'api.functions')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
