"""Which trials may not lie on both sides of a split: they share samples, or a block."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from rolandic.common.arrays import Array, Indices
from rolandic.data.splitting.confounds import BLOCK, lone_classes
from rolandic.data.splitting.copies import window_starts
from rolandic.data.trials import Trials
from rolandic.data.windows import SlidingWindows

# Columns of `meta`, where a subject's files repeat signal. Filtering would hide that afterwards.
SOURCE_START = "source_start"  # by the very samples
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
            margin = reach + gap * (number == 0)  # only the clock's distances mean anything
            starts = np.sort(axis[others])
            first = np.searchsorted(starts, axis[rows] - margin, side="right")
            found |= first < np.searchsorted(starts, axis[rows] + margin)
        return found

    def apart(self, rows: Indices, others: Indices, gap: float = 0) -> Indices:
        """Return those of `rows` that do not touch `others`."""
        return rows[~self.touching(rows, others, gap)]

    def groups(self, rows: Indices) -> Indices:
        """Number the rows from 0, equally wherever a chain of touching trials joins two."""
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
        axes.append(window_starts(trials.windows, n_times))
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


def single_class_groups(trials: Trials, rows: Indices) -> Indices | None:
    """Return the rows' groups in a block design: each has one class, and each class several."""
    groups = Overlap.of(trials).groups(rows)
    labels = np.unique(np.column_stack([groups, trials.targets[rows]]), axis=0)[:, 1]
    pure = len(labels) == groups.max() + 1
    return groups if pure and np.unique(labels, return_counts=True)[1].min() > 1 else None


def effective_trials(trials: Trials, rows: Indices) -> int:
    """Return how many independent trials these rows are worth, by Kish's formula.

    Drift gets all the trials of a block of one class right or wrong together.
    """
    if BLOCK not in trials.meta:
        return len(rows)
    labels = pd.Series(trials.targets[rows])
    blocks = labels.groupby(np.asarray(_blocks(trials))[rows]).agg(["size", "nunique"])
    squares = np.where(blocks["nunique"] == 1, blocks["size"] ** 2, blocks["size"])
    return round(len(rows) ** 2 / squares.sum())
