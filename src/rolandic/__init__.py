"""Train, compare and ship decoders of arm and hand movement from EEG and ECoG.

Only the names in `__all__` are public. Each is imported when it is first used, so that running an
ONNX file never loads torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rolandic.common.errors import UserError
    from rolandic.runtime.saved_model import load
    from rolandic.workflows.api import benchmark, export, load_epochs, train
    from rolandic.workflows.estimator import Classifier, Regressor

__version__ = "0.1.0"
__all__ = [
    "Classifier",
    "Regressor",
    "UserError",
    "benchmark",
    "export",
    "load",
    "load_epochs",
    "train",
]

_HOMES = {
    "Classifier": "workflows.estimator",
    "Regressor": "workflows.estimator",
    "UserError": "common.errors",
    "load": "runtime.saved_model",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'rolandic' has no attribute '{name}'")
    return getattr(import_module(f"rolandic.{_HOMES.get(name, 'workflows.api')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
