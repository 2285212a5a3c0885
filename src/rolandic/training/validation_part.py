"""The training trials that early stopping watches."""

import numpy as np

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError
from rolandic.data.trials import SlidingWindows, Trials
from rolandic.models.decoder import Split


def set_aside(trials: Trials, split: Split, share: float) -> tuple[Indices, Indices]:
    """Stage 1's (training, validation) rows, both from `split.train`."""
    if split.validation is not None:
        validation = split.validation
    elif trials.layout.goal == "classes":
        validation = _stratified(trials, split, share)
    else:
        # Neighbouring windows are nearly the same, so shuffled ones would validate nothing.
        validation = np.sort(split.train)[-max(1, round(share * len(split.train))) :]
    training = np.setdiff1d(split.train, validation)
    if isinstance(trials.windows, SlidingWindows):
        training = training[~_overlapping(trials.windows, training, validation)]
    if not len(training) or not len(validation):
        raise UserError(
            f"{len(split.train)} training trials are too few to set some aside for early stopping.",
            "Use more data, or lower the model's validation_share.",
        )
    return training, validation


def _stratified(trials: Trials, split: Split, share: float) -> Indices:
    """`share` of each class, but at least one trial and never all."""
    shuffled = np.random.default_rng([split.seed, 0]).permutation(np.sort(split.train))
    labels = trials.targets[shuffled]
    classes = [shuffled[labels == label] for label in np.unique(labels)]
    parts = [rows[: min(len(rows) - 1, max(1, round(share * len(rows))))] for rows in classes]
    return np.sort(np.concatenate(parts))


def _overlapping(windows: SlidingWindows, rows: Indices, others: Indices) -> Array:
    """Which of `rows` share samples with any of `others`."""
    starts, other_starts = windows.starts[rows], np.sort(windows.starts[others])
    first = np.searchsorted(other_starts, starts - windows.n_times, side="right")
    return first < np.searchsorted(other_starts, starts + windows.n_times, side="left")
