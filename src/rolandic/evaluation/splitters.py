"""The folds of each protocol. A new protocol is a function and an entry in `SPLITTERS`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.data.cohort import PERSON
from rolandic.data.loader import TrialLoader
from rolandic.data.splitting.folds import equally_balanced, stratified_folds
from rolandic.data.splitting.overlap import Overlap, single_class_groups
from rolandic.data.trials import Trials
from rolandic.evaluation.blocks import (
    LEFT_OUT,
    Block,
    Fold,
    Request,
    cleaned_in_training,
    days_of,
    hold_out,
    testable,
)
from rolandic.evaluation.commands.last_run import last_run
from rolandic.evaluation.holdout import holdout
from rolandic.evaluation.protocols import Protocol


@dataclass(frozen=True)
class Splitter:
    split: Callable[[Request], Block]
    # What one split spans. Beyond a session, the test trials are from a period of their own.
    scope: Literal["session", "subject", "cohort"]
    options: tuple[str, ...] = ()  # those that it reads, of the options that not all protocols do
    coordinates: bool = True  # whether it suits the overlapping windows of a trajectory
    pool: bool = False  # whether `Protocol.pool` is on by default

    @property
    def needs_other_subjects(self) -> bool:
        return self.pool or self.scope == "cohort"


def blocks(
    protocol: Protocol, trials: Trials, subject: str, seed: int, loader: TrialLoader | None = None
) -> Iterator[Block]:
    """One subject's folds. Under cross_subject, `trials` holds the other subjects too.

    With the trials' `loader`, a cleaning is fitted anew for each training period.
    """
    splitter = SPLITTERS[protocol.name]
    if trials.layout.goal == "coordinates" and not splitter.coordinates:
        raise UserError(
            f"protocol={protocol.name} would put overlapping windows of a trajectory on both "
            "sides of a split.",
            f"Use one of {listing(name for name, one in SPLITTERS.items() if one.coordinates)}.",
        )
    accept = loader.accept if loader else ()
    if splitter.scope == "session":
        for session, part in _sessions(trials).items():
            where = f"subject {subject}, session {session}"
            block = splitter.split(testable(Request(protocol, part, subject, seed, where), accept))
            yield replace(block, session=session)
        return
    request = Request(protocol, trials, subject, seed, f"subject {subject}")
    block = splitter.split(testable(request, accept) if splitter.scope == "subject" else request)
    if loader is not None and cleans_by_fold(protocol, loader):
        yield from cleaned_in_training(block, loader)
    else:
        yield block


def cleans_by_fold(protocol: Protocol, loader: TrialLoader) -> bool:
    return SPLITTERS[protocol.name].scope == "subject" and loader.preprocess.needs_eog


def search_block(
    protocol: Protocol, trials: Trials, subject: str, seed: int, loader: TrialLoader | None = None
) -> Block:
    """Cross-validation inside the first half, for a search that `chronological` then scores."""
    (outer,) = blocks(protocol, trials, subject, seed, loader)
    half = outer.trials.take(outer.folds[0].train)
    where = f"the first half of subject {subject}"
    request = Request(protocol, half, subject, seed, where)
    inner = _stratified(testable(request, loader.accept if loader else ()), strict=False)
    return replace(inner, session=outer.session)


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


def _require_trials(request: Request, labels: Array, *, strict: bool) -> None:
    """`strict` wants every class in every fold."""
    layout, n_folds = request.trials.layout, request.protocol.n_folds
    counts = np.bincount(labels, minlength=layout.n_outputs)
    if strict and not counts.all():
        raise UserError(
            f"{request.where} has no trial of {layout.outputs[counts.argmin()]}.",
            "Leave that session out with dataset.sessions. If each class has sessions of its own, "
            "use protocol=holdout, which tests on whole sessions.",
        )
    if (enough := counts.min() if strict else counts.max()) < n_folds:
        found = listing(f"{n} of {name}" for name, n in zip(layout.outputs, counts, strict=True))
        fewer = f"Set protocol.n_folds={enough}, or add" if enough >= 2 else "Add"
        raise UserError(
            f"{request.where} has too few trials for {n_folds} folds: {found}.",
            f"{fewer} recordings.",
        )


def _stratified(request: Request, *, strict: bool = True) -> Block:
    trials, protocol, seed = request.trials, request.protocol, request.seed
    _require_trials(request, trials.targets, strict=strict)
    rows = np.arange(len(trials))
    pairs, change = stratified_folds(trials, rows, protocol.n_folds, seed, protocol.n_repeats)
    if change or np.bincount(trials.targets).min() < protocol.n_folds:
        pairs = equally_balanced(trials, pairs)
    return request.block(pairs, change)


def _leave_one_out(request: Request) -> Block:
    trials, rows = request.trials, np.arange(len(request.trials))
    overlap = Overlap.of(trials)
    if overlap.exists and (groups := single_class_groups(trials, rows)) is not None:
        trains = [rows[groups != group] for group in groups]
        change = "each is tested by a model that saw none of its block of overlapping trials"
    else:
        trains, change = [overlap.apart(rows, row) for row in rows[:, None]], LEFT_OUT
    pairs = equally_balanced(trials, list(zip(trains, rows[:, None], strict=True)))
    return request.block(pairs, change if overlap.exists else None)


def _blocked(request: Request) -> Block:
    trials, protocol, rows = request.trials, request.protocol, np.arange(len(request.trials))
    if len(trials) < 2 * protocol.n_folds:
        raise UserError(
            f"{request.where} has too few trials or windows for {protocol.n_folds} blocks: "
            f"{len(trials)}.",
            "Lower protocol.n_folds, or add recordings.",
        )
    overlap, gap = Overlap.of(trials), protocol.gap * trials.layout.sfreq - 0.5
    tests = np.array_split(rows, protocol.n_folds)
    pairs = [(overlap.apart(rows, test, gap), test) for test in tests]
    if min(len(train) for train, _ in pairs) < 2:
        raise UserError(
            f"{request.where} is too short: a gap of {protocol.gap:g} s leaves nothing "
            "to train on.",
            "Lower protocol.gap, or add recordings.",
        )
    if trials.layout.goal != "classes":
        return request.block(pairs)
    pairs = equally_balanced(trials, pairs)
    return request.block(pairs, LEFT_OUT if overlap.exists else None)


def _middle(trials: Trials) -> int:
    """The first row of the second half, moved to where that parts no block and no class is lost."""
    middle, labels = len(trials) // 2, trials.targets
    blocks = Overlap.of(trials).blocks
    edges = [] if blocks is None else (np.flatnonzero(np.diff(blocks)) + 1).tolist()
    nearest = sorted(edges, key=lambda row: abs(row - middle))
    return next((row for row in nearest if set(labels[:row]) == set(labels[row:])), middle)


def _chronological(request: Request) -> Block:
    trials, protocol = request.trials, request.protocol
    block = hold_out(request, [np.arange(len(trials)) >= _middle(trials)])
    first, second = block.folds[0].train, block.folds[0].test
    half = replace(request, where=f"the first half of {request.where}")
    _require_trials(half, trials.targets[first], strict=False)
    inner = stratified_folds(trials, first, protocol.n_folds, request.seed, protocol.n_repeats)
    notes = request.block([], inner.change and f"in validation {inner.change}").notes
    folds = [Fold(first, second, validation) for _, validation in inner.pairs]
    return Block(trials, folds, _whole(trials), block.notes + notes)


def _each_session(request: Request) -> list[Array]:
    """A mask for each session, in the order of recording. Those of one day go together."""
    sessions = days_of(request.trials)
    if sessions.nunique() < 2:
        other = "within_session" if request.trials.layout.goal == "classes" else "blocked_kfold"
        raise UserError(
            f"{request.protocol.name} needs at least two sessions, but {request.where} has one.",
            f"Use protocol={other}, or add sessions.",
        )
    return [(sessions == name).to_numpy() for name in sessions.unique()]


def _cross_session(request: Request) -> Block:
    return hold_out(request, _each_session(request))


def _first_session(request: Request) -> Block:
    return hold_out(request, [~_each_session(request)[0]])


def _cross_subject(request: Request) -> Block:
    meta = request.trials.meta
    own = (meta["subject"] == request.subject).to_numpy()
    people = meta.get(PERSON, meta["subject"])
    block = hold_out(request, [people.isin(people[own]).to_numpy()])
    return replace(block, folds=[replace(block.folds[0], test=np.flatnonzero(own))])


_SHUFFLED = Splitter(_stratified, "session", ("n_folds", "n_repeats"), coordinates=False)
SPLITTERS = {
    "within_session": _SHUFFLED,
    "repeated_kfold": _SHUFFLED,
    "transfer": replace(_SHUFFLED, pool=True),
    "leave_one_out": Splitter(_leave_one_out, "session", coordinates=False),
    "blocked_kfold": Splitter(_blocked, "session", ("n_folds", "gap")),
    "chronological": Splitter(_chronological, "subject", _SHUFFLED.options, coordinates=False),
    "cross_session": Splitter(_cross_session, "subject"),
    "first_session": Splitter(_first_session, "subject"),
    "holdout": Splitter(holdout, "subject", ("test_sessions", "test_runs")),
    "self_paced": Splitter(
        last_run, "subject", ("n_folds", "test_sessions", "test_runs"), coordinates=False
    ),
    "cross_subject": Splitter(_cross_subject, "cohort"),
}
