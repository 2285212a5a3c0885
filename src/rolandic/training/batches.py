"""The validation set for early stopping, and the order of the training batches."""

import json
import math
from collections.abc import Iterator

import numpy as np
from torch.utils.data import DistributedSampler

from rolandic.common.arrays import Indices
from rolandic.common.errors import UserError
from rolandic.data.folds import stratified_folds
from rolandic.data.overlap import Overlap
from rolandic.data.trials import Trials
from rolandic.models.decoder import Split

_RUN = 4  # trials of one subject and class stay together in runs, so that they can be recombined


def set_aside(trials: Trials, split: Split, share: float) -> tuple[Indices, Indices]:
    """Divide `split.train` into training and validation rows that share no sample."""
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


def owners(trials: Trials, rows: Indices) -> Indices:
    """Return the subject's and the session's number (2, rows) of each of these rows, once sorted.

    Both count from 0 in the order of the trials, and no two subjects share a session's number.
    """
    meta = trials.meta.iloc[np.sort(rows)]
    keys = (["subject"], ["subject", "session"])
    return np.array([meta.groupby(key, sort=False, dropna=False).ngroup() for key in keys])


def in_order(rows: Indices, size: int) -> list[Indices]:
    return [rows[start : start + size] for start in range(0, len(rows), size)]


class Batches(DistributedSampler[Indices]):
    """Each epoch's batches of rows, shuffled anew. Every process takes its own share of them."""

    def __init__(self, trials: Trials, rows: Indices, size: int, seed: int) -> None:
        super().__init__(rows, num_replicas=1, rank=0, seed=seed)  # type: ignore[arg-type]
        self.rows, self.size, self._targets = rows, size, trials.targets
        self.people: Indices = trials.meta["subject"].factorize()[0]
        self.keeps_donors_together = self.keeps_neighbours_together = False
        self._random = np.random.default_rng([seed, 1])

    def __len__(self) -> int:
        return -(-self._n_trials() // self.size)

    def __iter__(self) -> Iterator[Indices]:  # type: ignore[override]
        if self.keeps_neighbours_together:
            shuffled = self._in_stretches()
        else:
            shuffled = self._random.permutation(self.rows)
        if self.keeps_donors_together and self.people.any():
            shuffled = self._in_runs(shuffled)
        if self.num_replicas > 1:
            share = max(1, len(shuffled) // self.num_replicas)
            shuffled = np.roll(shuffled, -self.rank * share)
        yield from in_order(shuffled[: self._n_trials()], self.size)

    def state(self) -> str:
        return json.dumps(self._random.bit_generator.state)

    def resume(self, state: str) -> None:
        self._random.bit_generator.state = json.loads(state)

    def _n_trials(self) -> int:
        count = max(1, len(self.rows) // self.num_replicas)
        # A last batch of one trial would break batch normalisation, so that trial is skipped.
        return count - 1 if count > self.size and count % self.size == 1 else count

    def _in_stretches(self) -> Indices:
        """Shuffle runs of neighbours, of which a batch of 512 holds 16, and one of 16 holds 3."""
        length = math.isqrt(2 * self.size)
        runs = (np.arange(len(self.rows)) + self._random.integers(length)) // length
        turns = self._random.permutation(runs[-1] + 1)[runs]
        return self.rows[np.argsort(turns, kind="stable")]

    def _in_runs(self, shuffled: Indices) -> Indices:
        groups = self.people[shuffled] * (self._targets.max() + 1) + self._targets[shuffled]
        order = np.argsort(groups, kind="stable")
        place = np.arange(len(order)) - groups[order].searchsorted(groups[order])
        runs = np.cumsum(place % _RUN == 0) - 1
        turns = self._random.permutation(runs[-1] + 1)[runs]
        return shuffled[order[np.argsort(turns, kind="stable")]]


def _stratified(trials: Trials, split: Split, share: float) -> Indices:
    """Return `share` of each class's trials, but at least one and never all."""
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
