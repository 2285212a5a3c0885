"""The folds of each protocol."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from sklearn.model_selection import RepeatedStratifiedKFold

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError, listing
from rolandic.data.trials import Trials
from rolandic.evaluation.protocols import Protocol

# Windows along a trajectory overlap, so only these keep test samples out of training.
_FOR_COORDINATES = ("blocked_kfold", "cross_session", "first_session", "cross_subject")


@dataclass(frozen=True)
class Fold:
    train: Indices  # validation included
    test: Indices
    validation: Indices | None = None  # where set, only the best-validated fold is tested


@dataclass(frozen=True)
class Block:
    """Trials with the folds that are fitted on them together."""

    trials: Trials
    folds: list[Fold]
    session: str | None = None  # the name that its scores go by; else each test trial's own


def blocks(protocol: Protocol, trials: Trials, subject: str, seed: int) -> Iterator[Block]:
    """One subject's folds. Under cross_subject, `trials` holds the other subjects too."""
    if trials.layout.goal == "coordinates" and protocol.name not in _FOR_COORDINATES:
        raise UserError(
            f"protocol={protocol.name} would put overlapping windows of a trajectory on both "
            "sides of a split.",
            f"Use one of {listing(_FOR_COORDINATES)}.",
        )
    if protocol.name == "cross_subject":
        yield Block(trials, [_hold_out((trials.meta["subject"] == subject).to_numpy())])
    elif protocol.name in ("cross_session", "first_session"):
        yield Block(trials, _across_sessions(protocol, trials, subject))
    elif protocol.name == "chronological":
        yield Block(trials, _chronological(protocol, trials, subject, seed), _whole(trials))
    else:
        for session, part in _sessions(trials).items():
            where = f"subject {subject}, session {session}"
            yield Block(part, _within(protocol, part, where, seed), session)


def search_block(protocol: Protocol, trials: Trials, subject: str, seed: int) -> Block:
    """Cross-validation inside the first half, for a search that `chronological` then scores."""
    half = trials.take(np.arange(len(trials) // 2))
    folds = _stratified(protocol, half, f"the first half of subject {subject}", seed, strict=False)
    return Block(half, folds, _whole(trials))


def _whole(trials: Trials) -> str:
    sessions = trials.meta["session"].unique()
    return str(sessions[0]) if len(sessions) == 1 else "all"


def _sessions(trials: Trials) -> dict[str, Trials]:
    rows = trials.meta.groupby("session", sort=False).indices
    if len(rows) == 1:
        return {_whole(trials): trials}
    # Remembered, so that the features which models remember on a session outlive one model.
    parts = trials.remember("sessions", lambda: {name: trials.take(rows[name]) for name in rows})
    order = trials.meta["session"].unique()
    return {name: parts[name].relabelled(trials.targets[rows[name]]) for name in order}


def _hold_out(tested: Array) -> Fold:
    return Fold(np.flatnonzero(~tested), np.flatnonzero(tested))


def _within(protocol: Protocol, trials: Trials, where: str, seed: int) -> list[Fold]:
    if protocol.name == "leave_one_out":
        return [_hold_out(np.arange(len(trials)) == row) for row in range(len(trials))]
    if protocol.name == "blocked_kfold":
        return _blocked(protocol, trials, where)
    return _stratified(protocol, trials, where, seed, strict=True)


def _stratified(
    protocol: Protocol, trials: Trials, where: str, seed: int, *, strict: bool
) -> list[Fold]:
    """With one repeat these are MOABB's folds. `strict` wants every class in every fold."""
    counts = np.bincount(trials.targets, minlength=trials.layout.n_outputs)
    enough = counts.min() if strict else counts.max()
    if enough < protocol.n_folds:
        found = listing(
            f"{n} of {name}" for name, n in zip(trials.layout.outputs, counts, strict=True)
        )
        fewer = f"Set protocol.n_folds={enough}, or add" if enough >= 2 else "Add"
        raise UserError(
            f"{where} has too few trials for {protocol.n_folds} folds: {found}.",
            f"{fewer} recordings.",
        )
    splitter = RepeatedStratifiedKFold(
        n_splits=protocol.n_folds, n_repeats=protocol.n_repeats, random_state=seed
    )
    return [Fold(train, test) for train, test in splitter.split(trials.targets, trials.targets)]


def _blocked(protocol: Protocol, trials: Trials, where: str) -> list[Fold]:
    if len(trials) < 2 * protocol.n_folds:
        raise UserError(
            f"{where} has too few trials or windows for {protocol.n_folds} blocks: {len(trials)}.",
            "Lower protocol.n_folds, or add recordings.",
        )
    onsets = trials.meta["onset"].to_numpy()
    runs = trials.meta.groupby(["subject", "run"]).ngroup().to_numpy()
    reach = (trials.layout.n_times - 0.5) / trials.layout.sfreq + protocol.gap
    folds = []
    for test in np.array_split(np.arange(len(trials)), protocol.n_folds):
        near = np.zeros(len(trials), bool)
        for run in np.unique(runs[test]):
            times = onsets[test][runs[test] == run]
            near |= (runs == run) & (onsets > times.min() - reach) & (onsets < times.max() + reach)
        if np.count_nonzero(~near) < 2:
            raise UserError(
                f"{where} is too short: a gap of {protocol.gap:g} s leaves nothing to train on.",
                "Lower protocol.gap, or add recordings.",
            )
        folds.append(Fold(np.flatnonzero(~near), test))
    return folds


def _across_sessions(protocol: Protocol, trials: Trials, subject: str) -> list[Fold]:
    sessions = trials.meta["session"]
    names = sessions.unique()
    if len(names) < 2:
        other = "within_session" if trials.layout.goal == "classes" else "blocked_kfold"
        raise UserError(
            f"{protocol.name} needs at least two sessions, but subject {subject} has one.",
            f"Use protocol={other}, or add sessions.",
        )
    if protocol.name == "first_session":
        return [_hold_out((sessions != names[0]).to_numpy())]
    return [_hold_out((sessions == name).to_numpy()) for name in names]


def _chronological(protocol: Protocol, trials: Trials, subject: str, seed: int) -> list[Fold]:
    first, second = np.split(np.arange(len(trials)), [len(trials) // 2])
    inner = search_block(protocol, trials, subject, seed).folds
    return [Fold(first, second, validation=fold.test) for fold in inner]
