"""The variables that a dataset's MATLAB files must hold."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing

_REMEDY = "Check that the file is the dataset's own, and unchanged."


def numbers(variables: Mapping[str, Any], name: str, path: Path, n_axes: int) -> Array:
    """Return a variable that must be a vector (`n_axes` 1) or a matrix (2) of real numbers."""
    if (value := variables.get(name)) is None:
        present = listing(variables) or "none"
        raise UserError(f"{path} has no variable {name}. It has {present}.", _REMEDY)
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "iuf" or value.ndim != n_axes:
        shape = "vector" if n_axes == 1 else "matrix"
        raise UserError(f"{name} in {path} is not a {shape} of numbers.", _REMEDY)
    return value
