"""Finds where a signal is dead (flat, railed or NaN), by one rule for files and live streams.

Good recordings can look dead for a moment, for example when a channel clips. A channel is therefore
dead only if it is constant for `FLAT_SECONDS`, or for `RAILED_SECONDS` after a large jump. The
signal is also dead where all channels freeze at once. The exception is the last `PADDING_SECONDS`
of a signal, because EDF pads its last record that way.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from rolandic.common.arrays import Array
from rolandic.common.errors import listing

FLAT, MISSING = "flat or railed", "NaN or infinite"
FLAT_SECONDS, RAILED_SECONDS, PADDING_SECONDS = 0.75, 0.2, 1.0
_FROZEN_SECONDS = 0.05  # enough where four or more channels stand still together
NOTICED_AFTER = 16  # samples; a coarse converter often repeats a value a few times
STILL = 1e-8  # microvolts: what a filter's rounding leaves of a constant
LEAP = 1000.0  # microvolts from one sample to the next


class Fault(NamedTuple):
    """The beginning of a dead stretch."""

    sample: int  # the first that is dead
    kind: str  # FLAT or MISSING
    where: str  # the channels, in words
    delay: float = 0.0  # seconds that it took to notice

    def warning(self, seconds: float) -> str:
        """Describe the fault for the user. `seconds` is the time of `sample` in the recording."""
        return (
            f"{self.describe()} from {max(seconds - self.delay, 0):.1f} s; "
            "windows that touch this stretch are left out."
        )

    def describe(self) -> str:
        return f"the signal is {self.kind} in {self.where}"


class Health(NamedTuple):
    dead: Array  # bool (samples,)
    faults: list[Fault]
    settled: int  # the samples before this one keep their verdict, whatever follows


def find_dead(
    signal: Array, sfreq: float, channels: Sequence[str], breaks: Sequence[int] = ()
) -> Health:
    """Find the dead samples of (channels, samples) in microvolts, in each piece between `breaks`.

    A channel that is constant throughout counts as a faulty channel, not as a dead stretch, unless
    all channels are constant.
    """
    dead, faults = np.zeros(signal.shape[1], bool), list[Fault]()
    spared = _unmoved(signal)
    for start, stop in pairwise([0, *breaks, signal.shape[1]]):
        dead[start:stop], found, _ = _judge(signal[:, start:stop], sfreq, channels, spared)
        faults += [fault._replace(sample=start + fault.sample) for fault in found]
    return Health(dead, faults, len(dead))


class Checked(NamedTuple):
    samples: Array  # (channels, times), NaN in every channel where the signal is dead
    stamps: Array
    faults: list[Fault]  # those that begin here; `sample` counts within `samples`


class HealthMonitor:
    """Finds the dead stretches of a live stream as `find_dead` would, whatever the chunk sizes.

    While a channel is constant, samples are held back for up to a second, until it is clear whether
    they are dead. A channel that has been constant from the start counts as dead, as it would in a
    file where it changes later.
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
        dead, faults, settled = _judge(signal, self._sfreq, self._channels)
        first = len(dead) - len(stamps)
        end = len(dead) if everything else max(first, settled)
        forgotten = max(0, end - memory(self._sfreq))
        self._recent, self._held = signal[:, forgotten:], stamps[end - first :]
        begun = [f._replace(sample=f.sample - first) for f in faults if first <= f.sample < end]
        return Checked(blanked(signal[:, first:end], dead[first:end]), stamps[: end - first], begun)


def memory(sfreq: float) -> int:
    """Return the number of past samples on which a verdict can depend."""
    return samples_in(PADDING_SECONDS, sfreq) + NOTICED_AFTER


def blanked(signal: Array, dead: Array) -> Array:
    """Put NaN where the signal is dead, which ends a stretch for every filter and window."""
    return np.where(dead, np.float32(np.nan), signal) if dead.any() else signal


def runs_of(mask: Array) -> list[tuple[int, int]]:
    """Return the start and stop of each run of True."""
    if not mask.any():
        return []
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _judge(
    signal: Array, sfreq: float, channels: Sequence[str], spared: Sequence[int] = ()
) -> Health:
    """Find the dead samples of one unbroken piece. The rows in `spared` may stand still."""
    n_padding = _padding(signal, sfreq)
    signal = signal[:, : signal.shape[1] - n_padding]
    with np.errstate(invalid="ignore", over="ignore"):
        missing = ~np.isfinite(signal.sum(axis=0))
        flat, settled = _flat_channels(signal, sfreq, spared)
    frozen = _frozen(signal)
    least = frozen_samples(len(signal), sfreq)
    for start, stop in runs_of(frozen):
        frozen[start:stop] = stop - start >= least
    dead = np.logical_or.reduce([missing, frozen, *flat.values()])

    def fault(at: int) -> Fault:
        if missing[at]:
            kind, delay, rows = MISSING, 0, np.flatnonzero(~np.isfinite(signal[:, at])).tolist()
        elif frozen[at]:
            kind, delay, rows = FLAT, 0, list(range(len(signal)))
        else:
            kind, delay, rows = FLAT, NOTICED_AFTER - 1, [row for row in flat if flat[row][at]]
        where = "all channels" if len(rows) == len(signal) else listing(channels[r] for r in rows)
        return Fault(at, kind, where, delay / sfreq)

    faults = [fault(start) for start, _ in runs_of(dead)]
    return Health(np.append(dead, np.full(n_padding, dead[-1:].any())), faults, settled)


def _unmoved(signal: Array) -> list[int]:
    """Return the rows in which no sample differs from the one before."""
    rows = np.arange(len(signal))
    for length in (NOTICED_AFTER, signal.shape[1]):  # the first few samples settle most rows
        with np.errstate(invalid="ignore"):
            rows = rows[~(np.abs(np.diff(signal[rows, :length])) > STILL).any(axis=1)]
    return rows.tolist()


def _flat_channels(
    signal: Array, sfreq: float, spared: Sequence[int]
) -> tuple[dict[int, Array], int]:
    """Return where single rows are dead, and the start of a standstill too short to judge yet."""
    n_flat, n_railed = samples_in(FLAT_SECONDS, sfreq), samples_in(RAILED_SECONDS, sfreq)
    flat, settled = {}, signal.shape[1]
    for row in _suspects(signal, n_railed):
        if row in spared or not signal.shape[1]:
            continue
        still, leaps = _standing(signal[row])
        for start, stop in runs_of(still):
            if stop - start + NOTICED_AFTER - 1 < (n_railed if leaps[start] else n_flat):
                still[start:stop] = False
                settled = min(settled, start) if stop == len(still) else settled
        flat[row] = still
    return flat, settled


def _suspects(signal: Array, n_least: int) -> list[int]:
    """Find cheaply the rows that may stand still for `n_least` samples, or do so at the end."""

    def odd_steps(samples: Array) -> Array:
        steps = np.abs(np.diff(samples))
        return np.asarray((steps <= STILL) | (steps > LEAP))

    odd = odd_steps(np.ascontiguousarray(signal[:, :: n_least // 5]))
    somewhere = (odd[:, 3:] & odd[:, 2:-1] & odd[:, 1:-2] & odd[:, :-3]).any(axis=1)
    at_the_end = odd_steps(signal[:, -NOTICED_AFTER:]).all(axis=1)
    return np.flatnonzero(somewhere | at_the_end).tolist()


def _standing(samples: Array) -> tuple[Array, Array]:
    """Mark the samples that end a standstill or a series of leaps between rails, and the latter."""
    # An ordinary step stands in for those that are unknown.
    steps = np.nan_to_num(np.abs(np.diff(samples, prepend=np.nan)), nan=1.0, posinf=1.0)
    past = {"size": NOTICED_AFTER - 1, "origin": (NOTICED_AFTER - 2) // 2, "mode": "nearest"}
    largest = maximum_filter1d(steps, **past)
    least = minimum_filter1d(np.where(steps <= STILL, np.inf, steps), **past)
    leaps = (largest > LEAP) & (least == largest)
    return (largest <= STILL) | leaps, leaps


def _frozen(signal: Array) -> Array:
    """Mark the samples at which every channel is zero, or every channel repeats its last value."""
    frozen = np.zeros(signal.shape[1], bool)
    if not signal.size:
        return frozen
    probes = signal[:: max(1, len(signal) // 3)]
    with np.errstate(invalid="ignore"):
        zeros = np.flatnonzero(~probes.any(axis=0))
        frozen[zeros] = ~signal[:, zeros].any(axis=0)
        still = np.flatnonzero((np.abs(np.diff(probes)) <= STILL).all(axis=0))
        frozen[still + 1] |= (np.abs(signal[:, still + 1] - signal[:, still]) <= STILL).all(axis=0)
    return frozen


def _padding(signal: Array, sfreq: float) -> int:
    """Count the frozen samples at the end. Return 0 if they are too many to be padding."""
    most = math.ceil(PADDING_SECONDS * sfreq) - 1
    if not _frozen(signal[:, -2:])[-1:].any():
        return 0
    start, stop = runs_of(_frozen(signal[:, -most - 2 :]))[-1]
    return stop - start if stop - start <= most else 0


def frozen_samples(n_chans: int, sfreq: float) -> int:
    """Return for how many samples all channels must stand still together to be dead."""
    if n_chans < 4:
        return samples_in(RAILED_SECONDS, sfreq)
    return max(8, round(_FROZEN_SECONDS * sfreq))


def samples_in(seconds: float, sfreq: float) -> int:
    """Return the length of a standstill in samples, which is never too short to be noticed."""
    return max(NOTICED_AFTER, round(seconds * sfreq))
