"""Trials that hold the same signal although their times do not say so: duplicates and crops."""

from collections.abc import Iterator, Sequence

import numpy as np

from rolandic.common.arrays import Array, Indices
from rolandic.data.fingerprints import traces
from rolandic.data.recording import Recording
from rolandic.data.task import Cuts
from rolandic.data.windows import StoredWindows, Windows, mapped

_CHANNELS = 4
_AT_ONCE = 256  # trials
_LEAST_SHARED = 16  # samples; fewer could agree by chance
_SAME_SHAPE = 0.9  # the correlation between a trial and its altered copy
_TOLERANCE = 1e-4  # of a typical step: the rounding that a baseline correction leaves


def trace(signal: Array) -> Array:
    """Mix a few channels of (..., chans, times) into one trace (..., times) that stands for all."""
    some = signal[..., :: -(-signal.shape[-2] // _CHANNELS), :]
    return np.asarray(np.sqrt(np.arange(2.0, 2 + some.shape[-2])) @ some)


def source_starts(mixtures: Array) -> Indices:
    """Place traces (trials, times) on one axis, where only those that share signal overlap."""
    return _starts(np.diff(mixtures, axis=1), mixtures.shape[1])


def window_starts(windows: Windows, n_times: int) -> Indices:
    """Do as `source_starts` for whole windows, with only a few in memory at a time."""
    return _starts(mapped(lambda batch: np.diff(trace(batch), axis=1), windows), n_times)


def _starts(steps: Array | StoredWindows, n_times: int) -> Indices:
    n_trials = len(steps)
    links: list[list[tuple[int, int]]] = [[] for _ in range(n_trials)]
    for earlier, later, lag in _matches(steps):
        links[earlier].append((later, lag))
        links[later].append((earlier, -lag))
    starts, free = np.full(n_trials, -1), 0
    for root in range(n_trials):
        if starts[root] < 0:
            lags = _lags_from(root, links)
            shift = free - min(lags.values())
            starts[list(lags)] = [lag + shift for lag in lags.values()]
            free = max(lags.values()) + shift + n_times
    return starts


def _lags_from(root: int, links: list[list[tuple[int, int]]]) -> dict[int, int]:
    lags, queue, consistent = {root: 0}, [root], True
    for trial in queue:
        for other, lag in links[trial]:
            if other not in lags:
                lags[other] = lags[trial] + lag
                queue.append(other)
            consistent &= lags[other] == lags[trial] + lag
    # Trials that were spliced from pieces fit on no axis, so all of them count as one.
    return lags if consistent else dict.fromkeys(lags, 0)


def _matches(steps: Array | StoredWindows) -> Iterator[tuple[int, int, int]]:
    """Yield (earlier, later, lag) wherever `later` repeats `earlier` from sample `lag` on."""
    n_lags = steps.shape[1] - _LEAST_SHARED + 1
    if n_lags < 1 or len(steps) < 2:
        return
    heads, sizes = np.empty((len(steps), _LEAST_SHARED)), np.empty(len(steps))
    for first in range(0, len(steps), _AT_ONCE):
        batch = steps[(rows := slice(first, first + _AT_ONCE))]
        heads[rows], sizes[rows] = batch[:, :_LEAST_SHARED], np.abs(batch).mean(axis=1)
    tolerance = _TOLERANCE * np.median(sizes)
    # A flat beginning would match every dropout.
    lively = np.flatnonzero(np.ptp(heads, axis=1) > 100 * tolerance)
    lively = lively[np.argsort(heads[lively, 0])]
    firsts = heads[lively, 0]
    for earlier in range(len(steps)):
        own = steps[earlier]
        low = np.searchsorted(firsts, own[:n_lags] - tolerance)
        counts = np.searchsorted(firsts, own[:n_lags] + tolerance, side="right") - low
        lags = np.repeat(np.arange(n_lags), counts)
        others = lively[np.arange(len(lags)) + np.repeat(low + counts - counts.cumsum(), counts)]
        alike = others != earlier
        for step in (1, _LEAST_SHARED // 2, _LEAST_SHARED - 1):
            alike &= np.abs(heads[others, step] - own[lags + step]) <= tolerance
        for later, lag in zip(others[alike].tolist(), lags[alike].tolist(), strict=True):
            if np.abs(own[lag:] - steps[later][: len(own) - lag]).max() <= tolerance:
                yield earlier, later, lag


def copy_starts(
    later: Array, earlier: Array, recordings: Sequence[Recording], cuts: Cuts
) -> Indices:
    """Place the trials on one axis, where a recording's copies lie on top of the original.

    The marks are a fingerprint's `copies`. Each trial moves with the nearest in its own stretch.
    One that has no mark lies on the original's trial that has its waveform, if there is one.
    """
    sfreq, owners, starts = recordings[0].sfreq, cuts.recording, cuts.starts
    origins = np.cumsum([0, *(one.n_samples for one in recordings)])
    placed = origins[owners] + starts
    for number in np.unique(later["recording"]):
        own, breaks = later["recording"] == number, np.array(recordings[number].breaks)
        original = earlier["recording"][own].min()
        own &= earlier["recording"] == original
        here, there = (marks["time"][own] * sfreq for marks in (later, earlier))
        shifts = origins[earlier["recording"][own]] + there - here
        stretches = breaks.searchsorted(here, "right")
        unmarked = []
        for trial in np.flatnonzero(owners == number):
            near = np.flatnonzero(stretches == breaks.searchsorted(starts[trial], "right"))
            if len(near):
                nearest = near[np.abs(here[near] - starts[trial]).argmin()]
                placed[trial] = starts[trial] + round(shifts[nearest])
            else:
                unmarked.append(trial)
        if unmarked and len(theirs := np.flatnonzero(owners == original)):
            likeness = np.abs(
                _shapes(recordings[number], starts[unmarked], cuts.n_times)
                @ _shapes(recordings[original], starts[theirs], cuts.n_times).T
            )
            best = placed[theirs[likeness.argmax(axis=1)]]
            placed[unmarked] = np.where(likeness.max(axis=1) > _SAME_SHAPE, best, placed[unmarked])
    return np.asarray(placed)


def _shapes(recording: Recording, starts: Indices, n_times: int) -> Array:
    """Return each trial's waveform as a unit vector, which is the same under any reference."""
    steps = np.diff(traces(recording).signal[0][starts[:, None] + np.arange(n_times)])
    return np.asarray(steps / np.linalg.norm(steps, axis=1, keepdims=True).clip(1e-12))
