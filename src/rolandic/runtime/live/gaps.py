"""Lost samples, found from a stream's timestamps."""

import numpy as np

from rolandic.common.arrays import Array

MAX_GAP = 0.1  # seconds
_ROUNDING = 0.01  # samples


class GapFinder:
    """Where timestamps count samples, even one lost sample shows.

    Many amplifiers stamp each chunk on arrival instead. Once such jitter has been seen, only a
    jump of more than `max_gap` seconds is a gap.
    """

    def __init__(self, sfreq: float, max_gap: float = MAX_GAP) -> None:
        self._sfreq, self._max_gap = sfreq, max_gap
        self._last: float | None = None
        self._jitters = False

    def lost_before(self, stamps: Array) -> Array:
        """The seconds missing before each sample: zero where it follows on."""
        before = stamps[0] - 1 / self._sfreq if self._last is None else self._last
        self._last = float(stamps[-1])
        extra = np.diff(stamps, prepend=before) * self._sfreq - 1
        long = extra > self._max_gap * self._sfreq
        uneven = ~long & (np.abs(extra - extra.round().clip(min=0)) > _ROUNDING)
        jitters = np.logical_or.accumulate(uneven) | self._jitters
        self._jitters = bool(jitters[-1])
        return np.where(long | (~jitters & (extra > 0.5)), extra / self._sfreq, 0.0)
