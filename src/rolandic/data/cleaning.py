"""Spatial cleaning. Every step is linear, so together they are one matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rolandic.common.arrays import Array, Indices
from rolandic.data.preprocess import Preprocess
from rolandic.data.recording import Recording
from rolandic.data.task import Cuts


@dataclass(frozen=True)
class Cleaning:
    matrix: Array | None  # (outputs, the recordings' channels); None where nothing changes
    spent: Indices = field(default_factory=lambda: np.empty(0, np.int64))  # fitted on: not scored
    notes: tuple[str, ...] = ()


def fit_cleaning(
    recordings: Sequence[Recording], cuts: Cuts, outputs: Sequence[str], preprocess: Preprocess
) -> Cleaning:
    """The map from the unfiltered recordings' channels (`outputs`, then EOG) to `outputs`."""
    matrix = np.eye(len(outputs), len(recordings[0].channels))
    if preprocess.reference == "average":
        matrix = matrix - matrix.mean(axis=0)
    return Cleaning(None if np.array_equal(matrix, np.eye(len(outputs))) else matrix)
