"""One unbroken stretch of a live signal: resampled, filtered and remembered for a while."""

import math

import numpy as np

from rolandic.common.arrays import Array
from rolandic.runtime.live.history import History
from rolandic.runtime.manifest import Manifest
from rolandic.signal.filters import StreamingFilter, StreamingResampler

# A marker may arrive this long after its trial has ended.
MEMORY_SECONDS = 30


class Stretch:
    """An unbroken stretch of a live signal: resampled, filtered and remembered for a while.

    `signal` numbers its samples at the model's rate, from the start of the session.
    """

    def __init__(self, manifest: Manifest, sfreq: float, onset: float) -> None:
        self._manifest, self._sfreq, self._onset = manifest, sfreq, onset
        n_chans = len(manifest.channels)
        self._resampler = StreamingResampler(n_chans, sfreq, manifest.sfreq)
        self._filter = StreamingFilter(manifest.filter.cascade)
        seconds = MEMORY_SECONDS + manifest.n_times / manifest.sfreq
        first = round(onset * manifest.sfreq)
        self.signal = History(n_chans, math.ceil(seconds * manifest.sfreq), np.float32, first)
        self._stamps = History(1, math.ceil(seconds * sfreq), np.float64)

    def push(self, samples: Array, stamps: Array) -> None:
        """Add at most a few seconds of (channels, times) in microvolts, with their steady times."""
        self._stamps.append(stamps[None])
        self.signal.append(self._filter.push(self._resampler.push(samples)))

    def finish(self) -> None:
        self.signal.append(self._filter.push(self._resampler.finish()))

    @property
    def end(self) -> float:
        """Return the seconds from the session's first sample to the sample that would come next."""
        return self._onset + self._stamps.stop / self._sfreq

    @property
    def newest_stamp(self) -> float:
        return float(self._stamps.between(self._stamps.stop - 1, self._stamps.stop)[0, 0])

    @property
    def has_window(self) -> bool:
        return self.signal.stop - self.signal.first >= self._manifest.n_times

    def trial_start(self, stamp: float) -> int:
        """Return the first sample of the window that belongs to a marker."""
        manifest = self._manifest
        cue = round((self.onset_of(stamp) + manifest.cue_delay) * manifest.sfreq)
        return cue + manifest.first_sample

    def onset_of(self, stamp: float) -> float:
        """Return the seconds from the session's first sample to a moment on the stream's clock."""
        stamps = self._stamps.between(self._stamps.first, self._stamps.stop)[0]
        before = max(int(stamps.searchsorted(stamp, "right")) - 1, 0)
        is_within = stamps[0] <= stamp < stamps[-1]
        period = stamps[before + 1] - stamps[before] if is_within else 1 / self._sfreq
        place = self._stamps.first + before + float((stamp - stamps[before]) / period)
        # Without the timestamps' rounding errors, a cue halfway between two samples falls on the
        # same one as in a file.
        return round(self._onset + place / self._sfreq, 9)

    def stamp_of(self, onset: float) -> float:
        """Return the time on the stream's clock of a recent onset, as the inverse of `onset_of`."""
        return self.newest_stamp + onset - (self.end - 1 / self._sfreq)
