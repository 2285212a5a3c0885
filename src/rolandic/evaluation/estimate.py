"""The cross-validated score stored with a saved model, and the protocols that estimate it.

A saved model is used on new subjects or new days, so the estimate holds out whole subjects or days
where the trials allow.
"""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from rolandic.analysis.metrics import chance_accuracy
from rolandic.common.arrays import Indices
from rolandic.common.errors import UserError
from rolandic.common.risks import how_to_accept
from rolandic.data.cohort import PERSON
from rolandic.data.datasets import dataset_of
from rolandic.data.folds import subject_folds
from rolandic.data.loader import TrialLoader
from rolandic.data.overlap import effective_trials
from rolandic.data.trials import Trials
from rolandic.evaluation.protocols import (
    BLOCKS_KEPT_WHOLE,
    Block,
    Fold,
    Protocol,
    Request,
    hold_out,
)
from rolandic.evaluation.scoring import check_training_sets, cross_validate
from rolandic.evaluation.splitters import BlockedKFold, CrossSession, Transfer, WithinSession
from rolandic.training.fit import FitContext

log = logging.getLogger(__name__)

_FOLDS_OF_A_BASE = 3  # unless the user chooses; each costs a pretraining
_ALL_SEEN = (
    "the model that it starts from was already trained on these recordings, so too few trials are "
    "left for a fair test."
)
_ADD_NEW_ONES = "Add a new recording to test on."


class NothingToTestOn(UserError):
    """Raised if the starting weights may have been trained on every available test trial."""


@dataclass(frozen=True)
class EstimateRequest:
    trials: Trials  # all that the saved model learns from
    context: FitContext
    loader: TrialLoader  # lets the estimate fit a cleaning for each of its folds
    unseen: Indices | None = None  # the rows that the starting weights do not know; None for all
    start_is_known: bool = True
    folds_are_chosen: bool = False  # by the user

    def testable_rows(self) -> Indices:
        """Return the rows that the starting weights have not learned from, or raise."""
        if not (self.start_is_known or "weights" in self.loader.accept):
            raise NothingToTestOn(
                "the model's starting weights are of unknown origin, and may have been trained on "
                "these trials.",
                how_to_accept("weights", self.loader.accept),
            )
        if self.unseen is not None and not len(self.unseen):
            raise NothingToTestOn(_ALL_SEEN, _ADD_NEW_ONES)
        return np.arange(len(self.trials)) if self.unseen is None else self.unseen


class Estimated(NamedTuple):
    method: str
    test_trials: int
    scores: dict[str, float]
    manifest_fields: Mapping[str, Any] = MappingProxyType({})  # what else the estimate has settled


class EstimateProtocol(Protocol):
    """A protocol that `train` uses for its estimate in place of the chosen one, if it suits."""

    @classmethod
    def suited(cls, chosen: Protocol, request: EstimateRequest) -> "Self | None":
        raise NotImplementedError

    def method(self, blocks: Sequence[Block]) -> str:
        """Describe the folds for the model card."""
        raise NotImplementedError

    @property
    def keys(self) -> set[str]:
        """The keys of the user's options that this protocol uses."""
        return {f"protocol.{name}" for name in self.reads}


class HeldOutSubjects(EstimateProtocol):
    """Several subjects are held out in turn."""

    reads = ("n_folds",)

    by_dataset: bool = False  # each fold holds out a whole one

    @classmethod
    def suited(cls, chosen: Protocol, request: EstimateRequest) -> Self | None:
        several = request.trials.meta["subject"].nunique() > 1
        return cls._like(chosen, request, chosen.n_folds) if several else None

    @classmethod
    def _like(cls, chosen: Protocol, request: EstimateRequest, n_folds: int) -> Self:
        source = request.loader.source.holding(request.trials.meta["subject"].unique())
        by_dataset = chosen.holds_out_datasets and len(source.datasets) > 1
        return cls(n_folds=n_folds, pool=_spans_people(chosen), by_dataset=by_dataset)

    def blocks(
        self, trials: Trials, subject: str, seed: int, loader: TrialLoader | None = None
    ) -> Iterator[Block]:
        subjects, folds = trials.meta["subject"], self._folds(trials)
        unused = [~subjects.isin(learned).to_numpy() for learned, _ in folds]
        block = hold_out(Request(trials, "", seed, "the chosen subjects"), unused)
        own = [
            replace(fold, test=np.flatnonzero(subjects.isin(tested)))
            for fold, (_, tested) in zip(block.folds, folds, strict=True)
        ]
        yield replace(block, folds=own, session="all")

    def method(self, blocks: Sequence[Block]) -> str:
        return f"{_counted(blocks)} of held-out {self._units}"

    @property
    def keys(self) -> set[str]:
        """The keys that it uses. It also fulfils a chosen protocol that spans subjects."""
        own = set() if self.by_dataset else super().keys
        return own | ({"protocol", "protocol.pool"} if self.pool else set())

    @property
    def _units(self) -> str:
        return "datasets" if self.by_dataset else "subjects"

    def _folds(self, trials: Trials) -> list[tuple[tuple[str, ...], Sequence[str]]]:
        """Return the subjects that each fold learns from, and those that it tests."""
        meta = trials.meta
        people = dict(zip(meta["subject"], meta.get(PERSON, meta["subject"]), strict=True))
        tests = subject_folds(list(people), self.n_folds)
        if self.by_dataset:
            tests = [list(names) for _, names in groupby(people, dataset_of)]
        folds = []
        for tested in tests:
            held_out = {people[name] for name in tested}
            if not (learned := tuple(name for name in people if people[name] not in held_out)):
                raise NothingToTestOn(
                    f"the held-out {self._units} would leave no other person to train on.",
                    "Add recordings of other people.",
                )
            folds.append((learned, tested))
        return folds


class BeforeCalibration(HeldOutSubjects):
    """Scores a base model on subjects who are not in its pool, without any calibration."""

    @classmethod
    def suited(cls, chosen: Protocol, request: EstimateRequest) -> Self | None:
        if request.context.pool is None:
            return None
        n_folds = chosen.n_folds if request.folds_are_chosen else _FOLDS_OF_A_BASE
        return cls._like(chosen, request, n_folds)

    def blocks(
        self, trials: Trials, subject: str, seed: int, loader: TrialLoader | None = None
    ) -> Iterator[Block]:
        own_rows = trials.meta.groupby("subject", sort=False).indices
        for pool, held_out in self._folds(trials):
            for own in (trials.take(own_rows[name]) for name in held_out):
                rows = np.arange(len(own))
                yield Block(own, [Fold(rows[:0], rows)], "all", pool=pool)

    def method(self, blocks: Sequence[Block]) -> str:
        n_folds = len({block.pool for block in blocks})
        return f"{n_folds} folds of held-out {self._units}, before any calibration"


class HeldOutDays(EstimateProtocol):
    """Holds out whole sessions, since folds that mix days overestimate a new day's score."""

    fewest: int = 2  # training trials of each class that the model needs

    @classmethod
    def suited(cls, chosen: Protocol, request: EstimateRequest) -> Self | None:
        trials, context = request.trials, request.context
        if chosen.scope == "subject" or trials.meta["session"].nunique() < 2:
            return None
        days = cls(fewest=context.build(trials.layout).min_trials_per_class)
        blocks = days.blocks(trials, _subject(trials), context.seed, request.loader)
        return days if any(blocks) else None

    def blocks(
        self, trials: Trials, subject: str, seed: int, loader: TrialLoader | None = None
    ) -> Iterator[Block]:
        """Yield the folds of cross_session that have enough of every class on both sides."""
        for block in CrossSession().blocks(trials, subject, seed, loader):
            if folds := [fold for fold in block.folds if self._can_test(block.trials, fold)]:
                yield replace(block, folds=folds)

    def method(self, blocks: Sequence[Block]) -> str:
        return f"{_counted(blocks)} of held-out sessions"

    def _can_test(self, trials: Trials, fold: Fold) -> bool:
        if trials.layout.goal != "classes":
            return True
        trained, tested = trials.class_counts(fold.train), trials.class_counts(fold.test)
        return bool(trained.min() >= self.fewest and tested.all())


class WithinSubject(EstimateProtocol):
    """One subject's trials are split by the chosen protocol, or by one that suits them."""

    used: Protocol
    is_as_chosen: bool

    @classmethod
    def suited(cls, chosen: Protocol, request: EstimateRequest) -> Self:
        trials, used = request.trials, chosen
        classes = trials.layout.goal == "classes"
        if chosen.scope == "cohort" or (type(chosen) in (WithinSession, Transfer)):
            folds = chosen.model_dump(include={"n_folds", "n_repeats", "gap", "seed"})
            used = WithinSession(**folds) if classes else BlockedKFold(**folds)
        if classes:
            rarest = int(np.bincount(trials.targets).min())
            used = used.changed(n_folds=min(used.n_folds, max(2, rarest)))
        return cls(used=used, is_as_chosen=type(used) is type(chosen))

    def blocks(
        self, trials: Trials, subject: str, seed: int, loader: TrialLoader | None = None
    ) -> Iterator[Block]:
        if self.used.scope == "session" and (meta := trials.meta)["session"].nunique() > 1:
            # No session can be tested by itself, so all count as one, in which each is a run.
            runs = meta.groupby(["session", "run"], sort=False).ngroup().astype(str)
            trials = replace(trials, meta=meta.assign(session="all", run=runs))
        return self.used.blocks(trials, subject, seed, loader)

    def method(self, blocks: Sequence[Block]) -> str:
        name = self.used.name
        if type(self.used) is WithinSession:
            name = "stratified, without overlap" if blocks[0].notes else "stratified and shuffled"
            name = "of whole runs or blocks" if BLOCKS_KEPT_WHOLE in blocks[0].notes else name
        return f"{_counted(blocks)}, {name}"

    @property
    def keys(self) -> set[str]:
        return self.used.keys_read() - (set() if self.is_as_chosen else {"protocol"})


# The first that suits is used, and the last one always does.
ESTIMATES = (BeforeCalibration, HeldOutSubjects, HeldOutDays, WithinSubject)


def estimating_protocol(chosen: Protocol, request: EstimateRequest) -> EstimateProtocol:
    return next(filter(None, (kind.suited(chosen, request) for kind in ESTIMATES)))


def estimate_score(chosen: Protocol, request: EstimateRequest) -> Estimated:
    """Score the model on trials that neither its fits nor its starting weights have seen."""
    rows = request.testable_rows()
    if request.unseen is None:
        return _cross_validated(chosen, request)
    try:
        found = _cross_validated(chosen, replace(request, trials=request.trials.take(rows)))
    except UserError:  # too few are left for any split
        raise NothingToTestOn(_ALL_SEEN, _ADD_NEW_ONES) from None
    return found._replace(method=f"{found.method}, on what the starting weights had not seen")


def _cross_validated(chosen: Protocol, request: EstimateRequest) -> Estimated:
    trials, context = request.trials, request.context
    protocol = estimating_protocol(chosen, request)
    blocks = list(protocol.blocks(trials, _subject(trials), context.seed, request.loader))
    for note in dict.fromkeys(note for block in blocks for note in block.notes):
        log.warning(note)
    each, truths, n_effective = [], [], 0
    for block in blocks:
        if block.pool is None:
            check_training_sets(block, context.build(trials.layout))
        scored = cross_validate(block, context)
        each.append(scored.metrics(scored.folds))
        tested = np.unique(np.concatenate([fold.test for fold in scored.folds]))
        truths.append(block.trials.targets[tested])
        n_effective += effective_trials(block.trials, tested)
    scores, truth = pd.DataFrame(each).mean().to_dict(), np.concatenate(truths)
    if trials.layout.goal == "classes":
        scores["chance_accuracy"] = chance_accuracy(truth, n_effective)
    defined = {str(name): float(score) for name, score in scores.items() if math.isfinite(score)}
    return Estimated(protocol.method(blocks), len(truth), defined)


def _spans_people(protocol: Protocol) -> bool:
    return protocol.pool or protocol.scope == "cohort"


def _subject(trials: Trials) -> str:
    return str(trials.meta["subject"].iloc[0])


def _counted(blocks: Sequence[Block]) -> str:
    n_folds = sum(len(block.folds) for block in blocks)
    return "1 fold" if n_folds == 1 else f"{n_folds} folds"
