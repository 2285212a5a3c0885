"""Interprets the values of LSL streams, in the same way live and in an XDF file."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import DTypeLike

from rolandic.data.formats.events.labels import label_text

COMMANDS_SOURCE = "rolandic:commands:"  # begins the source_id of a stream of our own commands


def scaling_factor(declared: str, dtype: DTypeLike) -> float:
    """Return the factor from a channel's values to its unit. Floats are already scaled."""
    try:
        factor = float(declared.replace(",", "."))
    except ValueError:
        return 1.0
    return factor if np.issubdtype(dtype, np.integer) and math.isfinite(factor) and factor else 1.0


def marker_label(values: Iterable[object]) -> str:
    """Return one label for a marker of one or several channels, of text or numbers."""
    return "/".join(filter(None, map(label_text, values)))
