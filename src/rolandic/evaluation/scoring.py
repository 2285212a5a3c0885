"""Fit a model on a block's folds and collect its predictions on their test trials."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError
from rolandic.data.layout import Layout
from rolandic.data.preprocessing.eyes import each_without_eyes, eye_groups, without_eyes
from rolandic.data.splitting.overlap import Overlap
from rolandic.data.trials import Trials
from rolandic.evaluation.blocks import Block, Fold
from rolandic.evaluation.metrics import measure
from rolandic.models.decoder import ClosedFormDecoder, Decoder, Pool, Split
from rolandic.models.network import Network
from rolandic.models.registry import build_decoder
from rolandic.models.transfer.front_end import behind_front_end
from rolandic.training.fit import predict_rows
from rolandic.training.job import Fit, FitJob, TrainerOptions
from rolandic.training.logs import Logs
from rolandic.training.recipe.options import Recipe
from rolandic.transfer.carry_over import carried_over
from rolandic.transfer.fit import fit_models
from rolandic.transfer.saved_base import SavedBase


@dataclass(frozen=True)
class Pipeline:
    """A model, with all that it needs to be fitted on any trials."""

    name: str
    config: Mapping[str, Any]
    seed: int = 0
    trainer: TrainerOptions = field(default_factory=TrainerOptions)
    pool: Pool | None = None
    optimistic: bool = False
    on_progress: Callable[[str], None] = lambda status: None
    checkpoint: Path | None = None
    logs: Logs | None = None
    base: SavedBase | None = None  # every fit starts from it

    def build(self, layout: Layout) -> Decoder:
        if self.base is not None:
            return carried_over(self.base, layout)
        return build_decoder(self.name, self.config, layout)

    def job(self, trials: Trials, splits: Sequence[Split]) -> FitJob:
        build = partial(self.build, trials.layout)
        return FitJob(
            build,
            trials,
            splits,
            self.trainer,
            self.pool,
            self.checkpoint,
            self.on_progress,
            self.logs,
        )


@dataclass(frozen=True)
class TestedFold:
    """One fit's predictions on the test trials of one session."""

    __test__ = False  # pytest goes by the name

    number: int
    session: str
    train: Indices
    test: Indices
    fit: Fit
    predictions: Array  # (test, outputs) probabilities or coordinates
    eyes: Array | None = None  # the filter that removed them for this fit, if one did


@dataclass(frozen=True)
class Scored:
    trials: Trials
    folds: list[TestedFold]
    shared: Any
    with_eog: Trials | None = None  # where the folds differ in how they removed the eyes

    def seen_by(self, fold: TestedFold) -> tuple[Trials, Any]:
        """The trials as this fold's fit saw them, and the features that go with them, if any."""
        if self.with_eog is None:
            return self.trials, self.shared
        return without_eyes(self.with_eog, fold.eyes), None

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
        if layout.goal == "coordinates":
            return self._along_trajectory(folds)
        if any(len(set(t)) < layout.n_outputs for t in truths):
            predictions = np.concatenate([fold.predictions for fold in folds])
            return measure(np.concatenate(truths), predictions, layout)
        each = [measure(t, fold.predictions, layout) for t, fold in zip(truths, folds, strict=True)]
        return dict(pd.DataFrame(each).mean())

    def _along_trajectory(self, folds: Sequence[TestedFold]) -> dict[str, float]:
        targets, layout = self.trials.targets, self.trials.layout
        truth = np.concatenate([targets[fold.test] for fold in folds])
        predictions = np.concatenate([fold.predictions for fold in folds])
        found = measure(truth, predictions, layout)
        if len({fold.number for fold in folds}) == 1:
            return found
        # A block that lies high leaves a low training mean, which alone would make r negative.
        means = [targets[fold.train].mean(axis=0, dtype=float) for fold in folds]
        level = np.repeat(means, [len(fold.test) for fold in folds], axis=0)
        centred = measure(truth - level, predictions - level, layout)
        defined = [name for name in found if name.split("_")[0] == "r" and np.isfinite(found[name])]
        return found | {name: centred[name] for name in defined}


def check_training_sets(block: Block, decoder: Decoder, name: str) -> None:
    """Refuse folds that leave the model too few trials of some class."""
    trials = block.trials
    if trials.layout.goal != "classes":
        return
    for fold in _fitted_folds(block, decoder):
        rows = fold.train
        if fold.validation is not None:
            rows = Overlap.among(trials, rows).apart(rows, fold.validation)
        counts = trials.class_counts(rows)
        if counts.min() < decoder.min_trials_per_class:
            raise UserError(
                f"too few trials: a fold leaves {counts.min()} of "
                f"{trials.layout.outputs[counts.argmin()]} to train on, and {name} needs "
                f"{decoder.min_trials_per_class}." + "".join(f" {note}" for note in block.notes),
                "Add recordings, or choose a protocol that trains on more of them.",
            )


def _fitted_folds(block: Block, decoder: Decoder) -> list[Fold]:
    """For a model that does not stop early, folds that differ in their validation are one fit."""
    first = block.folds[0]
    inner = behind_front_end(decoder)
    stops_early = isinstance(inner, Network) and Recipe.of(decoder.config).stopping != "none"
    if first.validation is not None and not stops_early:
        return [Fold(first.train, first.test)]
    return block.folds


def cross_validate(
    block: Block, pipeline: Pipeline, eyes_from: Sequence[Indices] | None = None
) -> Scored:
    """Fits see the training rows only; test rows are first touched after every fit has ended.

    `eyes_from` gives each fold more rows than it trains on, in which to look for the eyes.
    """
    trials = block.trials
    if block.folds[0].validation is not None:
        block = replace(block, folds=_fitted_folds(block, pipeline.build(trials.layout)))
    splits = [
        Split(fold.train, fold_seed(pipeline.seed, fold), fold.validation) for fold in block.folds
    ]
    optimistic_on = [(fold.train, fold.test) for fold in block.folds] * pipeline.optimistic
    groups = eye_groups(trials, eyes_from or [fold.train for fold in block.folds])
    tested, shared = [], None
    for part, (eyes, indices) in enumerate(groups):
        own = without_eyes(trials, eyes)
        job = pipeline.job(own, [splits[index] for index in indices])
        if part and job.checkpoint:
            job = replace(job, checkpoint=job.checkpoint.with_stem(f"{job.checkpoint.stem}-{part}"))
        fitted = fit_models(job, optimistic_on or None)
        fits, shared = list(zip(indices, fitted.fits, strict=True)), fitted.shared
        if block.folds[0].validation is not None:
            fits = [max(fits, key=lambda pair: pair[1].validation_score or 0.0)]
        for index, fit in fits:
            number, fold = block.first_number + index, block.folds[index]
            for session, rows in _test_rows_by_session(block, fold).items():
                predictions = predict_rows(fit.decoder, own, rows, shared)
                _require_finite(predictions, pipeline.name, number)
                tested.append(TestedFold(number, session, fold.train, rows, fit, predictions, eyes))
    if len(groups) == 1:
        return Scored(own, tested, shared)
    # The tables that explain the fits show each trial as it was tested.
    tested.sort(key=lambda fold: fold.number)
    shown = each_without_eyes(trials, [(fold.eyes, fold.test) for fold in tested])
    if isinstance(template := pipeline.build(trials.layout), ClosedFormDecoder):
        with torch.no_grad():
            shared = template.prepare(shown, splits)
    return Scored(shown, tested, shared, trials)


def _require_finite(predictions: Array, name: str, fold: int) -> None:
    if not np.isfinite(predictions).all():
        raise UserError(
            f"{name} gave NaN or infinite scores in fold {fold}.",
            "Look for dead or saturated stretches with `rolandic inspect`.",
        )


def fold_seed(seed: int, fold: Fold) -> int:
    """From the fold's own rows, so that it is the same whichever folds are fitted beside it."""
    rows = fold.train if fold.validation is None else fold.validation
    return int(np.random.SeedSequence([seed, len(rows), int(rows @ rows)]).generate_state(1)[0])


def _test_rows_by_session(block: Block, fold: Fold) -> dict[str, Indices]:
    if block.session is not None:
        return {block.session: fold.test}
    sessions = block.trials.meta["session"].to_numpy()[fold.test]
    return {str(session): fold.test[sessions == session] for session in dict.fromkeys(sessions)}
