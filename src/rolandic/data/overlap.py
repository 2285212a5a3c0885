"""Finds the trials that must stay on one side of a split, because they share samples or a block.

Trials share samples if their times overlap. Duplicates and crops also share samples, even if their
times do not show it. A block is a session, run or streak of trials that is associated with one
class. EEG drifts, so if a split cuts through a block, a model can predict the class from the drift
alone.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from rolandic.common.arrays import Array, Indices
from rolandic.data.fingerprints import traces
from rolandic.data.recording import Recording
from rolandic.data.task import Cuts
from rolandic.data.trials import Trials
from rolandic.data.windows import SlidingWindows, StoredWindows, mapped

BLOCK = "block"  # a column of `meta`, where some trials must stay together
_ALPHA = 0.005  # the probability that classes in random order are mistaken for blocks
_MOST_CHANGES = 2 / 3  # of the class changes in a random order; with more, streaks are harmless

_CHANNELS = 4
_AT_ONCE = 256  # trials
_LEAST_SHARED = 16  # samples; fewer could agree by chance
_SAME_SHAPE = 0.9  # the correlation between a trial and its altered copy
_TOLERANCE = 1e-4  # of a typical step: the rounding that a baseline correction leaves

# Columns of `meta`, where a subject's files repeat signal. Filtering would hide that afterwards.
SOURCE_START = "source_start"  # by identical samples
COPY_START = "copy_start"  # by the fingerprint, for a copy that was altered
SPLITTING_COLUMNS = (SOURCE_START, COPY_START, BLOCK)


@dataclass(frozen=True)
class Overlap:
    """Two trials touch where, on any axis, they start less than `n_times` apart."""

    signal_axes: Sequence[Indices]  # each (trials,): by the clock, and by the signal that they hold
    n_times: int
    blocks: Indices | None = None  # one more axis, on which a block's trials start together

    @classmethod
    def of(cls, trials: Trials) -> Self:
        return trials.remember("overlap", lambda: cls(_axes(trials), trials.reach, _blocks(trials)))

    @classmethod
    def among(cls, trials: Trials, rows: Indices) -> Self:
        """Return the overlap for splitting these rows, without blocks if a class has only one."""
        overlap = cls.of(trials)
        if overlap.blocks is not None and lone_classes(overlap.blocks[rows], trials.targets[rows]):
            return replace(overlap, blocks=None)
        return overlap

    @property
    def axes(self) -> Sequence[Indices]:
        return self.signal_axes if self.blocks is None else [*self.signal_axes, self.blocks]

    def pass_on(self, rows: Indices, derived: Trials) -> Trials:
        """Hand this overlap to trials derived from these rows, whose signal may not show it."""
        blocks = None if self.blocks is None else self.blocks[rows]
        own = replace(self, signal_axes=[axis[rows] for axis in self.signal_axes], blocks=blocks)
        derived.remember("overlap", lambda: own)
        return derived

    def touching(self, rows: Indices, others: Indices, gap: float = 0) -> Array:
        """Return a mask of the `rows` that touch any of `others`, or come within `gap` samples."""
        found, reach = np.zeros(len(rows), bool), self.n_times
        for number, axis in enumerate(self.axes):
            margin = reach + gap * (number == 0)  # a gap is meaningful only on the axis of time
            starts = np.sort(axis[others])
            first = np.searchsorted(starts, axis[rows] - margin, side="right")
            found |= first < np.searchsorted(starts, axis[rows] + margin)
        return found

    def apart(self, rows: Indices, others: Indices, gap: float = 0) -> Indices:
        """Return those of `rows` that do not touch `others`."""
        return rows[~self.touching(rows, others, gap)]

    def disjoint(self, rows: Indices) -> Indices:
        """Return as many of the rows as share no sample, preferring earlier ones."""
        for axis in self.signal_axes:
            kept: list[int] = []
            for row in rows[np.argsort(axis[rows], kind="stable")]:
                if not kept or axis[row] - axis[kept[-1]] >= self.n_times:
                    kept.append(row)
            rows = rows[np.isin(rows, kept)]
        return rows

    def groups(self, rows: Indices) -> Indices:
        """Return a group number for each row. Trials that a chain of overlaps joins share one."""
        from scipy.sparse import coo_array, csgraph

        pairs = []
        for axis in self.axes:
            order = np.argsort(axis[rows], kind="stable")
            close = np.diff(axis[rows][order]) < self.n_times
            pairs.append([order[:-1][close], order[1:][close]])
        first, second = np.concatenate(pairs, axis=1)
        links = coo_array((np.ones(len(first)), (first, second)), shape=(len(rows),) * 2)
        return np.asarray(csgraph.connected_components(links, directed=False)[1])

    @cached_property
    def exists(self) -> bool:
        return any((np.diff(np.sort(axis)) < self.n_times).any() for axis in self.axes)


def single_class_groups(trials: Trials, rows: Indices) -> Indices | None:
    """Return the rows' groups in a block design: each has one class, and each class several."""
    groups = Overlap.of(trials).groups(rows)
    labels = np.unique(np.column_stack([groups, trials.targets[rows]]), axis=0)[:, 1]
    pure = len(labels) == groups.max() + 1
    return groups if pure and np.unique(labels, return_counts=True)[1].min() > 1 else None


def effective_trials(trials: Trials, rows: Indices) -> int:
    """Return how many independent trials these rows are worth, by Kish's formula.

    Because of drift, the trials of a single-class block tend to be all right or all wrong.
    """
    if BLOCK not in trials.meta:
        return len(rows)
    labels = pd.Series(trials.targets[rows])
    blocks = labels.groupby(np.asarray(_blocks(trials))[rows]).agg(["size", "nunique"])
    squares = np.where(blocks["nunique"] == 1, blocks["size"] ** 2, blocks["size"])
    return round(len(rows) ** 2 / squares.sum())


def clock_starts(meta: pd.DataFrame, sfreq: float) -> Indices:
    """Return the trials' onsets in samples, on an axis where the recordings lie far apart."""
    runs = meta.groupby(["subject", "session", "run"], sort=False, dropna=False).ngroup()
    return _separated(np.rint(meta["onset"].to_numpy(float) * sfreq), runs.to_numpy())


def _separated(starts: Array, owners: Indices) -> Indices:
    return np.asarray(starts.astype(np.int64) + (owners.astype(np.int64) << 40))


def _axes(trials: Trials) -> list[Indices]:
    meta, n_times = trials.meta, trials.reach
    axes = [clock_starts(meta, trials.layout.sfreq)]
    if isinstance(trials.windows, SlidingWindows):
        axes.append(trials.windows.starts)
    else:
        # As `source_starts` does, but with only a few windows in memory at a time.
        steps = mapped(lambda batch: np.diff(trace(batch), axis=1), trials.windows)
        axes.append(_starts(steps, n_times))
    return axes + [_by_column(meta, c, n_times) for c in (SOURCE_START, COPY_START) if c in meta]


def _blocks(trials: Trials) -> Indices | None:
    if BLOCK not in trials.meta:
        return None
    starts = trials.meta.assign(**{BLOCK: trials.meta[BLOCK] * trials.reach})
    return _by_column(starts, BLOCK, trials.reach)


def _by_column(meta: pd.DataFrame, column: str, n_times: int) -> Indices:
    """Place each subject's values of a column on one axis. Trials without one touch no other."""
    known = meta[column].to_numpy(float)
    starts = np.where(np.isnan(known), np.arange(len(meta)) * n_times, known)
    return _separated(starts, meta["subject"].factorize()[0])


def class_blocks(recordings: Sequence[Recording], owners: Indices, targets: Indices) -> Indices:
    """Return a number for each trial, which is equal for those that must stay together.

    `owners` gives each trial's recording. The trials are in their order of time.
    """
    counts = np.bincount(owners, minlength=len(recordings))
    # Where a break follows every trial, they were cut beforehand and may be stored by class.
    ready_cut = np.array([len(one.breaks) + 1 for one in recordings]) >= counts
    ordered = ~ready_cut & np.array([one.in_order for one in recordings])
    sessions = pd.factorize(np.array([one.session for one in recordings])[owners])[0]
    blocks = np.arange(len(targets))
    for session in np.unique(sessions):
        rows = np.flatnonzero(sessions == session)
        runs, labels = owners[rows], targets[rows]
        if len(set(labels)) == 1:
            own = np.zeros(len(rows), np.int64)
        else:
            own = _within_session(runs, labels, ordered[runs])
            if ready_cut[runs].all() and lone_classes(own, labels):
                continue  # a file for each class is a way to store them
        blocks[rows] = rows[own]
    return blocks


def lone_classes(blocks: Indices, targets: Indices) -> list[int]:
    """Return the classes whose several trials all lie in one block, so no split can test them."""
    return [
        int(label)
        for label in np.unique(targets)
        if len(own := blocks[targets == label]) > 1 and len(set(own)) == 1
    ]


def _within_session(runs: Indices, labels: Indices, ordered: Array) -> Indices:
    """Return the row at which each trial's block begins."""
    rows = np.arange(len(labels))
    run_starts = np.diff(runs, prepend=-1) != 0
    streaks = rows
    if _in_streaks(runs[ordered], labels[ordered]):
        starts = run_starts | ~ordered | (np.diff(labels, prepend=-1) != 0)
        streaks = np.maximum.accumulate(rows * starts)
    if not _go_together(runs, labels):
        return streaks
    whole_runs = np.maximum.accumulate(rows * run_starts)
    if not lone_classes(whole_runs, labels):
        return whole_runs
    # A run that holds every class can still be split, while the others stay whole.
    table, run_numbers = _cross_table(runs, labels)
    return np.where(table[run_numbers].all(axis=1), streaks, whole_runs)


def _cross_table(runs: Indices, labels: Indices) -> tuple[Array, Indices]:
    """Return the counts of trials (runs, classes), and each trial's row in that table."""
    rows, columns = (np.unique(values, return_inverse=True)[1] for values in (runs, labels))
    table = np.zeros((rows.max() + 1, columns.max() + 1))
    np.add.at(table, (rows, columns), 1)
    return table, rows


def _go_together(runs: Indices, labels: Indices) -> bool:
    """Return whether the runs differ in their classes beyond chance, by a chi-squared test."""
    table, _ = _cross_table(runs, labels)
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    freedom = (len(table) - 1) * (table.shape[1] - 1)
    statistic = ((table - expected) ** 2 / expected).sum()
    return bool(freedom and special.chdtrc(freedom, statistic) < _ALPHA)


def _in_streaks(runs: Indices, labels: Indices) -> bool:
    """Return whether the class changes far less often than by chance (Wald and Wolfowitz)."""
    if not len(labels):
        return False
    table, _ = _cross_table(runs, labels)
    table = table[table.sum(axis=1) > 1]
    n, squares, cubes = ((table**power).sum(axis=1) for power in (1, 2, 3))
    expected = (n - squares / n).sum()
    variance = (squares * (squares + n * (n + 1)) - 2 * n * cubes - n**3) / (n**2 * (n - 1))
    changes = np.count_nonzero((np.diff(labels) != 0) & (np.diff(runs) == 0))
    if variance.sum() <= 0 or changes > _MOST_CHANGES * expected:
        return False
    return bool(special.ndtr((changes - expected) / np.sqrt(variance.sum())) < _ALPHA)


def trace(signal: Array) -> Array:
    """Mix a few channels of (..., chans, times) into one trace (..., times) that stands for all."""
    some = signal[..., :: -(-signal.shape[-2] // _CHANNELS), :]
    return np.asarray(np.sqrt(np.arange(2.0, 2 + some.shape[-2])) @ some)


def source_starts(mixtures: Array) -> Indices:
    """Place traces (trials, times) on one axis, where only those that share signal overlap."""
    return _starts(np.diff(mixtures, axis=1), mixtures.shape[1])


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
