"""Fit a model on a block's folds and collect its predictions on their test trials."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn

from rolandic.analysis.metrics import measure
from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError
from rolandic.data.overlap import Overlap
from rolandic.data.preprocessing.eyes import each_without_eyes, eye_groups, without_eyes
from rolandic.data.trials import Trials
from rolandic.evaluation.protocols import Block, Fold
from rolandic.models.config import ModelConfig
from rolandic.models.decoder import Decoder, Fit, Split, predict_rows
from rolandic.models.networks.devices import HOST
from rolandic.training.fit import FitContext


@dataclass(frozen=True)
class TestedFold:
    """One fit's predictions on the test trials of one session."""

    __test__ = False  # pytest would otherwise collect it because of its name

    number: int
    session: str
    train: Indices
    test: Indices
    fit: Fit
    predictions: Array  # (test, outputs) probabilities or coordinates
    eyes: Array | None = None  # the filter that removed eye artefacts for this fit, if any
    device: torch.device = HOST  # on which its networks score

    def scorer(self) -> nn.Module:
        return self.fit.decoder.scorer(self.device)


@dataclass(frozen=True)
class Scored:
    trials: Trials
    folds: list[TestedFold]
    shared: Any
    decoder: Decoder  # unfitted, but with its base
    with_eog: Trials | None = None  # where the folds differ in how they removed the eyes

    def seen_by(self, fold: TestedFold) -> tuple[Trials, Any]:
        """Return the trials as this fold's fit saw them, and their shared features, if any."""
        if self.with_eog is None:
            return self.trials, self.shared
        return without_eyes(self.with_eog, fold.eyes), None

    def by_session(self) -> dict[str, list[TestedFold]]:
        sessions: dict[str, list[TestedFold]] = {}
        for fold in self.folds:
            sessions.setdefault(fold.session, []).append(fold)
        return sessions

    def metrics(self, folds: Sequence[TestedFold]) -> dict[str, float]:
        """Return the mean of the folds' scores, as MOABB does, or the score of their trials pooled.

        Trials are pooled for a trajectory, and where a fold lacks a class and so has no AUC.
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
        # A test block with high values leaves a low training mean. That alone would make r
        # negative, so each fold's training mean is subtracted.
        means = [targets[fold.train].mean(axis=0, dtype=float) for fold in folds]
        level = np.repeat(means, [len(fold.test) for fold in folds], axis=0)
        centred = measure(truth - level, predictions - level, layout)
        defined = [name for name in found if name.split("_")[0] == "r" and np.isfinite(found[name])]
        return found | {name: centred[name] for name in defined}


def count_parameters(decoder: Decoder) -> float:
    """Return how many values a fitted decoder has learned, or NaN where it does not show them.

    A network counts by its trainable parameters, and any other model by the real numbers in its
    `state_dict`, which holds no fixed filter. Alignments and an ensemble's weights do not count.
    """
    count = sum(weight.numel() for weight in decoder.parameters() if weight.requires_grad)
    for part in decoder.decoders():
        if part.kind == "network" or len(part.decoders()) > 1:
            continue
        if not part.can_be_saved():  # it keeps what it learns elsewhere, as a pipeline does
            return np.nan
        stored = part.state_dict(keep_vars=True).values()
        tensors = [one for one in stored if torch.is_tensor(one) and not one.requires_grad]
        count += sum(one.numel() for one in tensors if one.is_floating_point())
    return count or np.nan


def check_training_sets(block: Block, decoder: Decoder) -> None:
    """Refuse folds that leave the model too few trials of some class."""
    trials, name = block.trials, decoder.config.name
    if trials.layout.goal != "classes":
        return
    for fold in _fitted_folds(block, decoder.config):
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


def _fitted_folds(block: Block, model: ModelConfig) -> list[Fold]:
    """Return the folds to fit. Without early stopping, validation folds collapse into one."""
    first = block.folds[0]
    if first.validation is not None and not model.stops_early:
        return [Fold(first.train, first.test)]
    return block.folds


def cross_validate(
    block: Block, context: FitContext, eyes_from: Sequence[Indices] | None = None
) -> Scored:
    """Fit the model on each fold's training rows, and only then predict its test rows.

    `eyes_from` gives each fold more rows than it trains on, in which to detect eye artefacts.
    """
    trials, folds = block.trials, _fitted_folds(block, context.model)
    if block.pool is not None and context.pool is not None:
        context = replace(context, pool=replace(context.pool, subjects=block.pool))
    groups = eye_groups(trials, eyes_from or [fold.train for fold in folds])
    tested, device = [], context.device
    for part, (eyes, indices) in enumerate(groups):
        own, decoder = without_eyes(trials, eyes), context.build(trials.layout)
        if block.chooses_on_test:
            decoder.choose_on([(fold.train, fold.test) for fold in folds])
        fitting = (
            context.part(str(part), logged=True, folds=indices) if len(groups) > 1 else context
        )
        splits = [split_of(block, folds[index], own, context.seed) for index in indices]
        fitted = fitting.fit(own, splits, decoder)
        fits = list(zip(indices, fitted.fits, strict=True))
        if folds[0].validation is not None:
            fits = [max(fits, key=lambda pair: pair[1].validation_score or 0.0)]
        for index, fit in fits:
            number, fold = block.first_number + index, folds[index]
            for session, rows in _test_rows_by_session(block, fold):
                used = _for_its_session(fit, own, rows) if block.shows_test_windows else fit
                predictions = predict_rows(used.decoder.scorer(device), own, rows, fitted.shared)
                _require_finite(predictions, context.model.name, number)
                tested.append(
                    TestedFold(number, session, fold.train, rows, used, predictions, eyes, device)
                )
    if len(groups) == 1:
        return Scored(own, tested, fitted.shared, decoder)

    # The tables that explain the fits show each trial as it was tested.
    tested.sort(key=lambda fold: fold.number)
    shown = each_without_eyes(trials, [(fold.eyes, fold.test) for fold in tested])
    decoder = context.build(trials.layout)
    splits = [split_of(block, fold, shown, context.seed) for fold in folds]
    with torch.no_grad():
        return Scored(shown, tested, decoder.prepare(shown, splits), decoder, trials)


def learning_curve(
    block: Block, context: FitContext, decoder: Decoder, sizes: Sequence[int], metric: str
) -> pd.DataFrame:
    """Score the block's own test folds after each number of trials that the model can take."""
    trials = block.trials
    smallest = decoder.min_trials_per_class * trials.layout.n_outputs
    # Folds that only differ in their validation part would repeat each other here.
    folds = block.folds[:1] if block.folds[0].validation is not None else block.folds
    orders = [_calibration_order(trials, fold.train, block.seed) for fold in folds]
    rows = []
    for size in sorted(set(sizes)):
        from_pool_alone = size == 0 and decoder.has_base
        if not (from_pool_alone or smallest <= size < min(map(len, orders))):
            continue
        smaller = [Fold(np.sort(o[:size]), f.test) for o, f in zip(orders, folds, strict=True)]
        # A few trials are too few to show that eye movements predict the class, but a model can
        # still use them. So the eyes are looked for in the whole training set.
        eyes_from = [fold.train for fold in folds] if size else None
        scored = cross_validate(replace(block, folds=smaller), context, eyes_from)
        for session, tested in scored.by_session().items():
            rows.append((session, size, scored.metrics(tested)[metric]))
    return pd.DataFrame(rows, columns=["session", "calibration_trials", "score"])


def _calibration_order(trials: Trials, train: Indices, seed: int) -> Indices:
    """Return the rows with alternating classes, so that every prefix is balanced.

    A trajectory stays in its order.
    """
    if trials.layout.goal != "classes":
        return train
    drawn = np.random.default_rng(seed).permutation(train)
    labels = pd.Series(trials.targets[drawn])
    return drawn[np.argsort(labels.groupby(labels).cumcount().to_numpy(), kind="stable")]


def _for_its_session(fit: Fit, trials: Trials, rows: Indices) -> Fit:
    """Return the fit as it is aligned for these test rows, if they are all of one session."""
    sessions = trials.meta.iloc[rows][["subject", "session"]].astype(str).drop_duplicates()
    if len(sessions) > 1:
        return fit
    return replace(fit, decoder=fit.decoder.for_session(*sessions.iloc[0]))


def _require_finite(predictions: Array, name: str, fold: int) -> None:
    if not np.isfinite(predictions).all():
        raise UserError(
            f"{name} gave NaN or infinite scores in fold {fold}.",
            "Look for dead or saturated stretches with `rolandic inspect`.",
        )


def split_of(block: Block, fold: Fold, trials: Trials, seed: int) -> Split:
    """Return the split for a fold's fit. Test windows can reach a fit only through here."""
    unlabelled = trials.unlabelled(fold.test) if block.shows_test_windows else None
    return Split(fold.train, fold_seed(seed, fold), fold.validation, unlabelled)


def fold_seed(seed: int, fold: Fold) -> int:
    """Derive a seed from the fold's own rows, so that it does not depend on other folds."""
    rows = fold.train if fold.validation is None else fold.validation
    return int(np.random.SeedSequence([seed, len(rows), int(rows @ rows)]).generate_state(1)[0])


def _test_rows_by_session(block: Block, fold: Fold) -> list[tuple[str, Indices]]:
    """Return each tested session with its rows. A held-out dataset has several people's."""
    if block.session is not None:
        return [(block.session, fold.test)]
    tested = block.trials.meta.iloc[fold.test]
    sessions = tested.groupby(["subject", "session"], sort=False).ngroup().to_numpy()
    each = (fold.test[sessions == number] for number in range(sessions.max() + 1))
    return [(str(block.trials.meta["session"].iloc[rows[0]]), rows) for rows in each]
