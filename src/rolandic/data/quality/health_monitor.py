"""`health.find_dead` a chunk at a time, with the same result however the chunks fall."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rolandic.common.arrays import Array
from rolandic.data.quality.health import Fault, blanked, judge, memory


class Checked(NamedTuple):
    samples: Array  # (channels, times), NaN in every channel where the signal is dead
    stamps: Array
    faults: list[Fault]  # those that begin here; `sample` counts within `samples`


class HealthMonitor:
    """Finds the dead stretches of a live stream, as `find_dead` would however the chunks fall.

    While it stands still, samples are held, for a second at most, until they prove sound or dead.
    A channel that has not moved yet may still do so, and so it is dead, as it then is in a file.
    """

    def __init__(self, channels: Sequence[str], sfreq: float) -> None:
        self._channels, self._sfreq = tuple(channels), sfreq
        self._recent = np.empty((len(channels), 0), np.float32)  # ends with those that are held
        self._held = np.empty(0)  # their stamps

    def push(self, samples: Array, stamps: Array) -> Checked:
        """Take (channels, times) in microvolts, with a timestamp for each sample."""
        self._recent = np.concatenate([self._recent, samples], axis=1)
        self._held = np.concatenate([self._held, stamps])
        return self._release(everything=False)

    def finish(self) -> Checked:
        """Release the samples still held. Call it at a gap and at the end; `push` may follow."""
        rest = self._release(everything=True)
        self._recent = self._recent[:, :0]
        return rest

    def _release(self, *, everything: bool) -> Checked:
        signal, stamps = self._recent, self._held
        dead, faults, settled = judge(signal, self._sfreq, self._channels)
        first = len(dead) - len(stamps)
        end = len(dead) if everything else max(first, settled)
        forgotten = max(0, end - memory(self._sfreq))
        self._recent, self._held = signal[:, forgotten:], stamps[end - first :]
        return Checked(
            blanked(signal[:, first:end], dead[first:end]),
            stamps[: end - first],
            [
                one._replace(sample=one.sample - first)
                for one in faults
                if first <= one.sample < end
            ],
        )
