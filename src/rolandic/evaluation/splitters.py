"""The protocols that split by folds, halves, runs, sessions and subjects."""

from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.data.cohort import PERSON
from rolandic.data.datasets import dataset_of
from rolandic.data.folds import equally_balanced, stratified_folds
from rolandic.data.loader import TrialLoader
from rolandic.data.overlap import Overlap, single_class_groups
from rolandic.data.trials import Trials
from rolandic.evaluation.protocols import (
    LEFT_OUT,
    Block,
    Fold,
    Protocol,
    Request,
    Scope,
    days_of,
    hold_out,
    session_name,
    testable,
)

_CHOOSE = "Choose other test data with protocol.test_sessions or protocol.test_runs."


class WithinSession(Protocol):
    description = (
        "Each session's trials are shuffled into stratified folds, as in MOABB. The scores hold "
        "for that session only. Use chronological or cross_session to see how a model does at a "
        "later time."
    )
    reads = ("n_folds", "n_repeats")
    suits_trajectories = False

    name: str = "within_session"

    def split(self, request: Request, *, strict: bool = True) -> Block:
        """Return stratified folds. With `strict`, every fold must contain every class."""
        trials, seed = request.trials, request.seed
        _require_trials(request, self.n_folds, trials.targets, strict=strict)
        rows = np.arange(len(trials))
        pairs, change = stratified_folds(trials, rows, self.n_folds, seed, self.n_repeats)
        if change or np.bincount(trials.targets).min() < self.n_folds:
            pairs = equally_balanced(trials, pairs)
        return request.block(pairs, change)


class RepeatedKFold(WithinSession):
    description = (
        "Each session's trials are shuffled into stratified folds several times. The scores hold "
        "for that session only. Use chronological or cross_session to see how a model does at a "
        "later time."
    )

    name: str = "repeated_kfold"


class Transfer(WithinSession):
    description = (
        "Each session's trials are shuffled into stratified folds, as in within_session. A model "
        "may also learn from the other subjects' labelled trials, and models that do so are "
        "marked."
    )

    name: str = "transfer"
    pool: bool = True


class LeaveOneOut(Protocol):
    description = (
        "Each trial is scored by a model trained on the other trials of its session. One trial of "
        "each other class is also left out, so that the class balance does not reveal the test "
        "trial's class. The scores hold for that session only."
    )
    may_shuffle = False
    suits_trajectories = False
    tests_in_sequence = False

    name: str = "leave_one_out"

    def split(self, request: Request) -> Block:
        trials, rows = request.trials, np.arange(len(request.trials))
        overlap = Overlap.of(trials)
        if overlap.exists and (groups := single_class_groups(trials, rows)) is not None:
            trains = [rows[groups != group] for group in groups]
            change = (
                "each trial is tested by a model that was trained without its whole block of "
                "overlapping trials"
            )
        else:
            trains, change = [overlap.apart(rows, row) for row in rows[:, None]], LEFT_OUT
        pairs = equally_balanced(trials, list(zip(trains, rows[:, None], strict=True)))
        return request.block(pairs, change if overlap.exists else None)


class BlockedKFold(Protocol):
    description = (
        "Each session is cut into blocks that are contiguous in time. Each block is scored by a "
        "model trained on the rest of the session, except for a gap around the block."
    )
    reads = ("n_folds", "gap")
    may_shuffle = False
    tests_own_stretches = True

    name: str = "blocked_kfold"

    def split(self, request: Request) -> Block:
        trials, rows = request.trials, np.arange(len(request.trials))
        if len(trials) < 2 * self.n_folds:
            raise UserError(
                f"{request.where} has too few trials or windows for {self.n_folds} blocks: "
                f"{len(trials)}.",
                "Lower protocol.n_folds, or add recordings.",
            )
        overlap, gap = Overlap.of(trials), self.gap * trials.layout.sfreq - 0.5
        tests = np.array_split(rows, self.n_folds)
        pairs = [(overlap.apart(rows, test, gap), test) for test in tests]
        if min(len(train) for train, _ in pairs) < 2:
            raise UserError(
                f"{request.where} is too short: a gap of {self.gap:g} s leaves nothing "
                "to train on.",
                "Lower protocol.gap, or add recordings.",
            )
        if trials.layout.goal != "classes":
            return request.block(pairs)
        pairs = equally_balanced(trials, pairs)
        return request.block(pairs, LEFT_OUT if overlap.exists else None)


class Chronological(Protocol):
    description = (
        "Every model is trained on the first half of a subject's trials and tested once on the "
        "second half. A network is trained on several folds of the first half, and the fit with "
        "the best validation score is tested."
    )
    reads = ("n_folds", "n_repeats")
    suits_trajectories = False
    gives_validation = True
    has_search_data = True

    name: str = "chronological"

    @property
    def scope(self) -> Scope:
        return "subject"

    def split(self, request: Request) -> Block:
        trials = request.trials
        block = hold_out(request, [np.arange(len(trials)) >= _middle(trials)])
        first, second = block.folds[0].train, block.folds[0].test
        half = replace(request, where=f"the first half of {request.where}")
        _require_trials(half, self.n_folds, trials.targets[first], strict=False)
        inner = stratified_folds(trials, first, self.n_folds, request.seed, self.n_repeats)
        notes = request.block([], inner.change and f"in validation {inner.change}").notes
        folds = [Fold(first, second, validation) for _, validation in inner.pairs]
        return Block(trials, folds, session_name(trials), block.notes + notes)

    def search_block(
        self, trials: Trials, subject: str, seed: int, loader: TrialLoader | None = None
    ) -> Block:
        """Cross-validate inside the first half."""
        (outer,) = self.blocks(trials, subject, seed, loader)
        half = outer.trials.take(outer.folds[0].train)
        request = Request(half, subject, outer.seed, f"the first half of subject {subject}")
        shuffled = WithinSession(n_folds=self.n_folds, n_repeats=self.n_repeats)
        inner = shuffled.split(testable(request, loader.accept if loader else ()), strict=False)
        return replace(inner, session=outer.session, seed=outer.seed)


class CrossSession(Protocol):
    description = (
        "Each session is scored by a model trained on the subject's other sessions. Sessions of "
        "the same day are held out together."
    )
    may_shuffle = False

    name: str = "cross_session"

    @property
    def scope(self) -> Scope:
        return "subject"

    def split(self, request: Request) -> Block:
        return hold_out(request, self._each_session(request))

    def _each_session(self, request: Request) -> list[Array]:
        """Return a mask for each session, in their order. Those of one day go together."""
        sessions = days_of(request.trials)
        if sessions.nunique() < 2:
            other = "within_session" if request.trials.layout.goal == "classes" else "blocked_kfold"
            raise UserError(
                f"{self.name} needs at least two sessions, but {request.where} has one.",
                f"Use protocol={other}, or add sessions.",
            )
        return [(sessions == name).to_numpy() for name in sessions.unique()]


class FirstSession(CrossSession):
    description = (
        "A model is trained on the subject's first session and tested on each later session."
    )
    carries_one_model = True

    name: str = "first_session"

    def split(self, request: Request) -> Block:
        return hold_out(request, [~self._each_session(request)[0]])


class CrossSubject(Protocol):
    description = "Each subject is scored by a model trained on the other subjects only."
    may_shuffle = False

    name: str = "cross_subject"

    @model_validator(mode="after")
    def _has_no_pool(self) -> Self:
        if self.pool:
            raise ValueError(
                f"pool=true needs a protocol that splits one subject's trials, and {self.name} "
                "already trains on the other subjects"
            )
        return self

    @property
    def scope(self) -> Scope:
        return "cohort"

    def split(self, request: Request) -> Block:
        meta = request.trials.meta
        own = self._tested(meta["subject"], request.subject)
        people = meta.get(PERSON, meta["subject"])
        block = hold_out(request, [people.isin(people[own]).to_numpy()])
        return replace(block, folds=[replace(block.folds[0], test=np.flatnonzero(own))])

    def _tested(self, subjects: pd.Series, subject: str) -> Array:
        return np.asarray(subjects == subject)


class CrossDataset(CrossSubject):
    description = (
        "Each dataset's subjects are scored by one model that was trained on the other datasets "
        "only."
    )
    holds_out_datasets = True

    name: str = "cross_dataset"

    def split(self, request: Request) -> Block:
        meta = request.trials.meta
        people = meta.get(PERSON, meta["subject"])
        if people.isin(people[self._tested(meta["subject"], request.subject)]).all():
            raise UserError(
                f"once {dataset_of(request.subject)} is held out, nobody is left to learn from: "
                "every chosen subject of the other datasets is also in that dataset.",
                "Choose subjects from several datasets, and different people in each.",
            )
        return super().split(request)

    def _tested(self, subjects: pd.Series, subject: str) -> Array:
        return np.asarray(subjects.map(dataset_of) == dataset_of(subject))


class Holdout(Protocol):
    description = (
        "A model is tested once on the held-out sessions or runs, after training on the rest of "
        "the subject's trials."
    )
    reads: ClassVar[tuple[str, ...]] = ("test_sessions", "test_runs")
    may_shuffle = False

    name: str = "holdout"

    @property
    def scope(self) -> Scope:
        return "subject"

    def split(self, request: Request) -> Block:
        trials, notes = request.trials, []
        if self.test_sessions or self.test_runs:
            tested = np.ones(len(trials), bool)
            for column, names in (("session", self.test_sessions), ("run", self.test_runs)):
                if names:
                    tested[tested] = _named(trials.meta.loc[tested, column], names, request.where)
        else:
            tested, what = _latest(trials)
            notes.append(
                f"protocol=holdout tests on {what}. To test on something else, set "
                "protocol.test_sessions or protocol.test_runs."
            )
        for part, rows in (("train", ~tested), ("test", tested)):
            if lacking := _lacking(trials, rows):
                raise UserError(f"{request.where} is left with {lacking} to {part} on.", _CHOOSE)
        block = hold_out(request, [tested])
        return replace(block, notes=(*notes, *block.notes))


def _require_trials(request: Request, n_folds: int, labels: Array, *, strict: bool) -> None:
    layout = request.trials.layout
    counts = np.bincount(labels, minlength=layout.n_outputs)
    if strict and not counts.all():
        raise UserError(
            f"{request.where} has no trial of {layout.outputs[counts.argmin()]}.",
            "Leave that session out with dataset.sessions. If each class has sessions of its own, "
            "use protocol=holdout, which tests on whole sessions.",
        )
    if (enough := counts.min() if strict else counts.max()) < n_folds:
        found = listing(
            f"{n} in class {name}" for name, n in zip(layout.outputs, counts, strict=True)
        )
        fewer = f"Set protocol.n_folds={enough}, or add" if enough >= 2 else "Add"
        raise UserError(
            f"{request.where} has too few trials for {n_folds} folds: {found}.",
            f"{fewer} recordings.",
        )


def _middle(trials: Trials) -> int:
    """Return the first row of the second half, moved so that no block is cut or class lost."""
    middle, labels = len(trials) // 2, trials.targets
    blocks = Overlap.of(trials).blocks
    edges = [] if blocks is None else (np.flatnonzero(np.diff(blocks)) + 1).tolist()
    nearest = sorted(edges, key=lambda row: abs(row - middle))
    return next((row for row in nearest if set(labels[:row]) == set(labels[row:])), middle)


def _named(column: pd.Series, names: tuple[str, ...], where: str) -> Array:
    """Return a mask of the named rows. Leading zeros are ignored, since `02` is parsed as 2."""
    present, chosen = [str(name) for name in column.unique()], []
    for name in names:
        alike = [one for one in present if one.isdigit() and one.lstrip("0") == name.lstrip("0")]
        if name not in present and not alike:
            raise UserError(
                f"{where} has no {column.name} '{name}' to test on. It has {listing(present)}.",
                f"Correct protocol.test_{column.name}s.",
            )
        chosen += [name] if name in present else alike
    return np.asarray(column.astype(str).isin(chosen))


def _latest(trials: Trials) -> tuple[Array, str]:
    """Return the fewest last days, sessions or else runs that leave every class on both sides."""
    meta, days = trials.meta, days_of(trials)
    by_day = [("day", [days])] if days.nunique() < meta["session"].nunique() else []
    for noun, columns in (*by_day, ("session", ["session"]), ("run", ["session", "run"])):
        numbers = meta.groupby(columns, sort=False).ngroup().to_numpy()
        for count in range(1, numbers.max() + 1):
            tested = numbers > numbers.max() - count
            if not (_lacking(trials, tested) or _lacking(trials, ~tested)):
                return tested, f"the last {count} {noun}s" if count > 1 else f"the last {noun}"
    return np.arange(len(trials)) >= 2 * len(trials) // 3, "the last third of the trials"


def _lacking(trials: Trials, rows: Array) -> str | None:
    layout = trials.layout
    if not rows.any():
        return "nothing"
    if layout.goal == "classes":
        counts = trials.class_counts(rows)
        return None if counts.all() else f"no trial of {layout.outputs[counts.argmin()]}"
    return None
