"""Fit a model on a block's folds and collect its answers on their test trials."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.evaluation.metrics import measure
from rolandic.evaluation.splitters import Block, Fold
from rolandic.models.decoder import Decoder, Pool, Split
from rolandic.models.registry import build_decoder
from rolandic.training.fit import fit_decoders, predict_rows
from rolandic.training.job import Fit, FitJob, TrainerOptions


@dataclass(frozen=True)
class Contestant:
    """A model, with all that it needs to be fitted on any trials."""

    name: str
    config: Mapping[str, Any]
    seed: int = 0
    trainer: TrainerOptions = field(default_factory=TrainerOptions)
    pool: Pool | None = None
    optimistic: bool = False
    on_progress: Callable[[str], None] = lambda status: None
    checkpoint: Path | None = None

    def build(self, layout: Layout) -> Decoder:
        return build_decoder(self.name, self.config, layout)


@dataclass(frozen=True)
class TestedFold:
    """One fit's answers on the test trials of one session."""

    __test__ = False  # pytest goes by the name

    number: int
    session: str
    train: Indices
    test: Indices
    fit: Fit
    answers: Array  # (test, outputs) probabilities or coordinates


@dataclass(frozen=True)
class Scored:
    trials: Trials
    folds: list[TestedFold]
    shared: Any

    def by_session(self) -> dict[str, list[TestedFold]]:
        sessions: dict[str, list[TestedFold]] = {}
        for fold in self.folds:
            sessions.setdefault(fold.session, []).append(fold)
        return sessions

    def metrics(self, folds: Sequence[TestedFold]) -> dict[str, float]:
        """The folds' mean, as in MOABB; or of their trials pooled, where a fold is too narrow.

        A fold that lacks a class has no AUC, and a block in which an arm rests has no r.
        """
        layout = self.trials.layout
        truths = [self.trials.targets[fold.test] for fold in folds]
        if layout.goal == "coordinates" or any(len(set(t)) < layout.n_outputs for t in truths):
            answers = np.concatenate([fold.answers for fold in folds])
            return measure(np.concatenate(truths), answers, layout)
        each = [measure(t, fold.answers, layout) for t, fold in zip(truths, folds, strict=True)]
        return dict(pd.DataFrame(each).mean())


def check_training_sets(block: Block, decoder: Decoder, name: str) -> None:
    """Refuse folds that leave the model too few trials of some class."""
    trials = block.trials
    if trials.layout.goal != "classes":
        return
    for fold in block.folds:
        rows = fold.train if fold.validation is None else np.setdiff1d(fold.train, fold.validation)
        counts = np.bincount(trials.targets[rows], minlength=trials.layout.n_outputs)
        if counts.min() < decoder.min_trials_per_class:
            raise UserError(
                f"too few trials: a fold leaves {counts.min()} of "
                f"{trials.layout.outputs[counts.argmin()]} to train on, and {name} needs "
                f"{decoder.min_trials_per_class}.",
                "Add recordings, or choose a protocol that trains on more of them.",
            )


def cross_validate(block: Block, contestant: Contestant) -> Scored:
    """Fits see the training rows only; test rows are first touched after every fit has ended."""
    trials = block.trials
    splits = [
        Split(fold.train, _fold_seed(contestant.seed, fold), fold.validation)
        for fold in block.folds
    ]
    job = FitJob(
        lambda: contestant.build(trials.layout),
        trials,
        splits,
        contestant.trainer,
        contestant.pool,
        contestant.checkpoint,
        contestant.on_progress,
    )
    optimistic_on = [(fold.train, fold.test) for fold in block.folds]
    fitted = fit_decoders(job, optimistic_on if contestant.optimistic else None)

    numbers: Sequence[int] = range(len(splits))
    if block.folds[0].validation is not None:
        numbers = [int(np.argmax([fit.validation_score or 0.0 for fit in fitted.fits]))]
    tested = []
    for number in numbers:
        fold, fit = block.folds[number], fitted.fits[number]
        for session, rows in _test_rows_by_session(block, fold).items():
            answers = predict_rows(fit.decoder, trials, rows, fitted.shared)
            if not np.isfinite(answers).all():
                raise UserError(
                    f"{contestant.name} gave NaN or infinite scores in fold {number}.",
                    "Look for dead or saturated stretches with `rolandic inspect`.",
                )
            tested.append(TestedFold(number, session, fold.train, rows, fit, answers))
    return Scored(trials, tested, fitted.shared)


def _fold_seed(seed: int, fold: Fold) -> int:
    """From the fold's own rows, so that it is the same whichever folds are fitted beside it."""
    rows = fold.train if fold.validation is None else fold.validation
    return int(np.random.SeedSequence([seed, len(rows), int(rows @ rows)]).generate_state(1)[0])


def _test_rows_by_session(block: Block, fold: Fold) -> dict[str, Indices]:
    if block.session is not None:
        return {block.session: fold.test}
    sessions = block.trials.meta["session"].to_numpy()[fold.test]
    return {str(session): fold.test[sessions == session] for session in dict.fromkeys(sessions)}
