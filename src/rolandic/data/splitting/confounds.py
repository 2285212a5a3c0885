"""The sessions, runs and blocks that go with a class, and so must stay on one side of a split.

EEG drifts. If a split cuts through a stretch of one class, a model can tell that class from the
stretch alone.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from rolandic.common.arrays import Array, Indices
from rolandic.data.recording import Recording

BLOCK = "block"  # a column of `meta`, where some trials must stay together
_ALPHA = 0.005  # that classes in random order are taken for blocks
_MOST_CHANGES = 2 / 3  # of those in a random order; with more, a streak tells little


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
