"""Splits trials and subjects into folds, so that training and test data share no signal."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from rolandic.common.arrays import Indices
from rolandic.data.overlap import Overlap, single_class_groups
from rolandic.data.recording import Recording
from rolandic.data.trials import Trials

Pair = tuple[Indices, Indices]  # training rows, held-out rows


class Folds(NamedTuple):
    pairs: list[Pair]
    change: str | None = None  # how they differ from shuffled folds, for the log


def stratified_folds(
    trials: Trials, rows: Indices, n_folds: int, seed: int, n_repeats: int = 1
) -> Folds:
    """Return scikit-learn's shuffled folds, as MOABB does, but keep overlapping trials together."""
    from sklearn.model_selection import RepeatedStratifiedKFold, StratifiedKFold

    overlap, labels = Overlap.among(trials, rows), trials.targets[rows]
    if not overlap.exists or (groups := overlap.groups(rows)).max() + 1 == len(rows):
        shuffled = RepeatedStratifiedKFold(n_splits=n_folds, n_repeats=n_repeats, random_state=seed)
        return Folds([(rows[train], rows[test]) for train, test in shuffled.split(rows, labels)])

    fewest = min(len(set(groups[labels == label])) for label in np.unique(labels))
    by_design = overlap.blocks is not None or single_class_groups(trials, rows) is not None
    if fewest >= (2 if by_design else n_folds):
        count, rng = min(n_folds, fewest), np.random.default_rng(seed)
        numbers = [_assign_folds(groups, labels, count, rng) for _ in range(n_repeats)]
        tests = [dealt == fold for dealt in numbers for fold in range(count)]
        if all(set(labels[test]) == set(labels) == set(labels[~test]) for test in tests):
            return Folds(
                [(rows[~test], rows[test]) for test in tests],
                f"overlapping trials stay in the same fold, and there are {count} folds",
            )
    tests = [rows[test] for _, test in StratifiedKFold(n_folds).split(rows, labels)]
    return Folds(
        [(overlap.apart(rows, test), test) for test in tests],
        f"the {n_folds} folds follow the order of time and are drawn only once, and training "
        "leaves out the trials that overlap a test trial",
    )


def subject_folds(subjects: Sequence[str], n_folds: int) -> list[Sequence[str]]:
    """Return the subjects that each fold holds out."""
    return [subjects[fold::n_folds] for fold in range(min(n_folds, len(subjects)))]


def equally_balanced(trials: Trials, pairs: Sequence[Pair]) -> list[Pair]:
    """Drop a few training trials, so that all folds train on the same number of each class.

    Otherwise a class is rarest in training just when it is tested, and scores fall below chance.
    """
    targets = trials.targets
    fewest = np.min([trials.class_counts(train) for train, _ in pairs], axis=0)

    def thinned(train: Indices) -> Indices:
        classes = [train[targets[train] == label] for label in range(len(fewest))]
        kept = [
            rows[np.linspace(0, len(rows) - 1, count).round().astype(int)]
            for rows, count in zip(classes, fewest, strict=True)
        ]
        return np.sort(np.concatenate(kept))

    return [(thinned(train), test) for train, test in pairs]


@dataclass(frozen=True)
class TrainingPeriod:
    """The sessions and runs from which a fold's cleaning may be learned."""

    sessions: tuple[str, ...]  # those that are used whole
    # Of sessions that are also tested: (session, run, the second at which testing starts, if any)
    runs: tuple[tuple[str, str, float | None], ...] = ()

    @classmethod
    def of(cls, trials: Trials, train: Indices, test: Indices) -> Self:
        """Return the training trials' sessions and runs, each run up to its first test trial."""
        trained, tested = trials.meta.iloc[train], trials.meta.iloc[test]
        starts = tested.groupby(["session", "run"])["onset"].min() + trials.layout.tmin
        stops, shared = starts.to_dict(), set(tested["session"])
        runs = dict.fromkeys(zip(trained["session"], trained["run"], strict=True))
        return cls(
            tuple(name for name in trained["session"].unique() if name not in shared),
            tuple((name, run, stops.get((name, run))) for name, run in runs if name in shared),
        )

    def n_samples(self, recording: Recording) -> int:
        """Return how many samples of the recording, from its start, lie in the period."""
        for session, run, stop in self.runs:
            if (session, run) == (recording.session, recording.run):
                return recording.n_samples if stop is None else round(stop * recording.sfreq)
        return recording.n_samples if recording.session in self.sessions else 0


def _assign_folds(
    groups: Indices, labels: Indices, n_folds: int, rng: np.random.Generator
) -> Indices:
    """Return each row's fold. Large groups go first, each to the fold that lacks its classes."""
    counts = np.zeros((groups.max() + 1, labels.max() + 1))
    np.add.at(counts, (groups, labels), 1)
    shares, drawn = counts / counts.sum(axis=0).clip(1), rng.permutation(len(counts))
    filled, fold_of = np.zeros((n_folds, counts.shape[1])), np.zeros(len(counts), int)
    for group in drawn[np.argsort(-counts[drawn].sum(axis=1), kind="stable")]:
        fold_of[group] = np.argmin(filled @ shares[group])
        filled[fold_of[group]] += shares[group]
    return fold_of[groups]
