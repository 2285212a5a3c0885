"""The latest samples of an endless signal, in constant memory."""

import numpy as np
from numpy.typing import DTypeLike

from rolandic.common.arrays import Array


class History:
    """Holds the last `keep` samples of a signal, addressed by their number since its start."""

    def __init__(self, n_rows: int, keep: int, dtype: DTypeLike, first: int = 0) -> None:
        self._keep = keep
        self._values = np.empty((n_rows, 2 * keep), dtype)
        self.first = self.stop = first

    def append(self, samples: Array) -> None:
        """Add samples of shape (rows, times), at most `keep` at once."""
        if self.stop - self.first + samples.shape[1] > self._values.shape[1]:
            self._values[:, : self._keep] = self.between(self.stop - self._keep, self.stop)
            self.first = self.stop - self._keep
        self.stop += samples.shape[1]
        self.between(self.stop - samples.shape[1], self.stop)[:] = samples

    def between(self, start: int, stop: int) -> Array:
        """Return a view of these samples, which is valid until the next `append`."""
        return self._values[:, start - self.first : stop - self.first]
