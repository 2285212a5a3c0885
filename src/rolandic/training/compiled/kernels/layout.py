"""Arrays in the form that the kernels want."""

import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from rolandic.common.arrays import Array
from rolandic.training.compiled.kernels.vectors import LANES


def n_vectors(count: int) -> int:
    return -(-count // LANES)


def aligned_zeros(*shape: int) -> Array:
    """Return float32 zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    memory = np.zeros(size + LANES, np.float32)
    start = -memory.ctypes.data // memory.itemsize % LANES
    return memory[start : start + size].reshape(shape)


def in_lanes(array: Array) -> Array:
    """Arrange (..., signals, n) as (..., groups, n, LANES), padded with zeros."""
    *outer, n_signals, n = array.shape
    padded = np.zeros((*outer, n_vectors(n_signals) * LANES, n), array.dtype)
    padded[..., :n_signals, :] = array
    return np.ascontiguousarray(padded.reshape(*outer, -1, LANES, n).swapaxes(-1, -2))


def read_only(array: Array) -> Array:
    """Return the array as read-only, contiguous float32. Another kind would compile again."""
    view = np.ascontiguousarray(array, np.float32).view()
    view.flags.writeable = False
    return view


class Scratch(threading.local):
    """Working arrays, one set for each thread, however many folds there are."""

    def __init__(self, allocate: Callable[[int], Any], size: int = 0) -> None:
        self.allocate, self.size = allocate, size
        self.arrays: Any = None
        self.batch: Any = None  # what the latest forward pass read

    def for_batch(self, size: int = 0) -> Any:
        """Return this thread's arrays, allocated anew if they are too small for `size` trials."""
        if self.arrays is None or size > self.size:
            self.size = max(size, self.size)
            self.arrays = self.allocate(self.size)
        return self.arrays
