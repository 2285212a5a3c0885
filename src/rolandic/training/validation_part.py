"""The training trials that early stopping watches."""

import numpy as np

from rolandic.common.arrays import Indices
from rolandic.common.errors import UserError
from rolandic.data.folds import stratified_folds
from rolandic.data.overlap import Overlap
from rolandic.data.trials import Trials
from rolandic.models.decoder import Split


def set_aside(trials: Trials, split: Split, share: float) -> tuple[Indices, Indices]:
    """Stage 1's (training, validation) rows, both from `split.train`. They share no sample."""
    if not share:
        return np.sort(split.train), split.train[:0]
    if split.validation is not None:
        validation = split.validation
    elif trials.layout.goal == "classes":
        validation = _stratified(trials, split, share)
    else:
        # Neighbouring windows are nearly the same, so shuffled ones would validate nothing.
        validation = np.sort(split.train)[-max(1, round(share * len(split.train))) :]
    training = Overlap.among(trials, split.train).apart(np.sort(split.train), validation)
    if not len(training) or not len(validation):
        raise UserError(
            f"{len(split.train)} training trials are too few to set some aside for early stopping.",
            "Use more data, or lower the model's validation_share.",
        )
    return training, validation


def _stratified(trials: Trials, split: Split, share: float) -> Indices:
    """`share` of each class, but at least one trial and never all."""
    overlap, train = Overlap.among(trials, split.train), np.sort(split.train)
    if overlap.exists and overlap.groups(train).max() + 1 < len(train):
        # Scattered trials would take most of the others out of training with them.
        rarest = np.unique(trials.targets[train], return_counts=True)[1].min()
        if (n_folds := min(rarest, max(2, round(1 / share)))) > 1:
            return stratified_folds(trials, train, n_folds, split.seed % 2**32).pairs[-1][1]
    shuffled = np.random.default_rng([split.seed, 0]).permutation(train)
    labels = trials.targets[shuffled]
    classes = [shuffled[labels == label] for label in np.unique(labels)]
    parts = [rows[: min(len(rows) - 1, max(1, round(share * len(rows))))] for rows in classes]
    return np.sort(np.concatenate(parts))
