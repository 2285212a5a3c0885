"""Trials with their folds, and the guards that every protocol's folds pass."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError, listing
from rolandic.common.risks import how_to_accept
from rolandic.data.folds import Pair, TrainingPeriod
from rolandic.data.loader import TrialLoader
from rolandic.data.overlap import BLOCK, Overlap, lone_classes
from rolandic.data.trials import Trials

LEFT_OUT = "no trial that overlaps a tested one is trained on"
BLOCKS_KEPT_WHOLE = (
    "The classes go with runs or blocks of trials, so each of those stays on one side of a split."
)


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
    notes: tuple[str, ...] = ()  # how the folds differ from the protocol's usual ones
    first_number: int = 0  # of its folds
    pool: tuple[str, ...] | None = None  # all that is left of the pool, where it holds the tested
    chooses_on_test: bool = False  # a model makes its choices on the test folds, as some papers do


@dataclass(frozen=True)
class Request:
    """What a protocol is asked to split."""

    trials: Trials
    subject: str
    seed: int
    where: str  # how messages name these trials

    def block(self, pairs: Sequence[Pair], change: str | None = None) -> Block:
        """`change` says how overlapping trials have made these folds differ from the usual ones."""
        notes = [f"Some trials share samples, so {change}."] if change else []
        if change and BLOCK in self.trials.meta:
            notes = [BLOCKS_KEPT_WHOLE]
        return Block(self.trials, [Fold(*pair) for pair in pairs], notes=tuple(notes))


def testable(request: Request, accept: Sequence[str]) -> Request:
    """Refuse trials in which a class fills a single block, unless that risk is accepted."""
    trials = request.trials
    blocks = Overlap.of(trials).blocks
    if blocks is None or not (lone := lone_classes(blocks, trials.targets)):
        return request
    if "drift" not in accept:
        raise UserError(
            f"in {request.where}, all trials of {listing(trials.layout.outputs[k] for k in lone)} "
            "come from one run or block, so drift cannot be told from the class.",
            "Add recordings until each class has at least two runs or blocks. "
            + how_to_accept("drift", accept),
        )
    mixed = trials.remember(
        "without blocks", lambda: replace(trials, meta=trials.meta.drop(columns=BLOCK), _memo={})
    )
    return replace(request, trials=mixed.relabelled(trials.targets))


def days_of(trials: Trials) -> pd.Series:
    """Return what each trial is held out with: its day if several are known, or its session."""
    days = trials.meta.get("day")
    known = days is not None and days.notna().all() and days.nunique() > 1
    return days if known else trials.meta["session"]


def hold_out(request: Request, masks: Sequence[Array]) -> Block:
    """Return a fold for each mask of test trials, which trains on all that do not touch them."""
    overlap = Overlap.of(request.trials)
    whole = [(np.flatnonzero(~mask), np.flatnonzero(mask)) for mask in masks]
    pairs = [(overlap.apart(train, test), test) for train, test in whole]
    if not all(len(train) for train, _ in pairs):
        raise UserError(
            f"{request.where}: every training trial shares samples or a block with a test trial.",
            "Remove recordings that are copies of others, or shorten task.window.",
        )
    changed = any(len(a) != len(b) for (a, _), (b, _) in zip(whole, pairs, strict=True))
    return request.block(pairs, LEFT_OUT if changed else None)


def cleaned_in_training(block: Block, loader: TrialLoader) -> Iterator[Block]:
    """Yield the block for each test set, with ICA and EOG weights from its training period."""
    trials, subject = block.trials, str(block.trials.meta["subject"].iloc[0])
    validated = block.folds[0].validation is not None
    for number, folds in enumerate([block.folds] if validated else [[f] for f in block.folds]):
        period = TrainingPeriod.of(trials, folds[0].train, folds[0].test)
        cleaned = replace(loader, period=period).load(subject)
        yield replace(_moved(replace(block, folds=folds), cleaned), first_number=number)


def _moved(block: Block, cleaned: Trials) -> Block:
    """Return the same folds on `cleaned`, which lacks any trials that the cleaning has spent."""
    old, new = (
        pd.MultiIndex.from_frame(one.meta[["session", "run", "onset"]])
        for one in (block.trials, cleaned)
    )
    origins = old.get_indexer(new)
    if (origins < 0).any():
        cleaned, origins = cleaned.take(np.flatnonzero(origins >= 0)), origins[origins >= 0]

    def moved(rows: Indices) -> Indices:
        return np.flatnonzero(np.isin(origins, rows))

    folds = [
        Fold(moved(f.train), moved(f.test), None if f.validation is None else moved(f.validation))
        for f in block.folds
    ]
    if BLOCK not in block.trials.meta:  # drift was accepted
        cleaned = replace(cleaned, meta=cleaned.meta.drop(columns=BLOCK, errors="ignore"))
    return replace(
        block,
        trials=cleaned.relabelled(block.trials.targets[origins]),
        folds=[fold for fold in folds if fold.validation is None or len(fold.validation)],
    )
