"""Inner folds of a fit's training trials, and how well candidates do on them.

Every choice that a model makes by cross-validation goes through here: `select`, a CSP model's
band, delay and segment, and an ensemble's weights. No inner fold holds a test trial.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor, nn

from rolandic.analysis.metrics import headline_metric, measure
from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError
from rolandic.data.cohort import PERSON
from rolandic.data.folds import Pair, stratified_folds, subject_folds
from rolandic.data.overlap import Overlap
from rolandic.data.trials import Trials
from rolandic.models.decoder import Decoder, Split, Trainer, score_rows
from rolandic.models.selection.grid import INNER_FOLDS

Folds = Sequence[Pair]


def inner_folds(trials: Trials, rows: Indices, seed: int, fewest: int = 1) -> list[Pair]:
    """Return folds of these rows without overlap between their sides, or none if too few.

    If there are several subjects, the folds hold out whole subjects. Otherwise they hold out
    stratified trials, or blocks of a trajectory. Each fold must leave `fewest` trials of every
    class to train on.
    """
    rows, has_classes = np.sort(rows), trials.layout.goal == "classes"
    people = trials.meta.get(PERSON, trials.meta["subject"]).iloc[rows]

    def if_enough(folds: list[Pair]) -> list[Pair]:
        counts = (trials.class_counts(own).min() if has_classes else len(own) for own, _ in folds)
        return folds if min(counts) >= fewest else []

    if people.nunique() > 1:
        groups = subject_folds(list(people.unique()), INNER_FOLDS)
        masks = (people.isin(group).to_numpy() for group in groups)
        if folds := if_enough([(rows[~tested], rows[tested]) for tested in masks]):
            return folds
    if (trials.class_counts(rows).min() if has_classes else len(rows)) < INNER_FOLDS:
        return []
    if has_classes:
        return if_enough(stratified_folds(trials, rows, INNER_FOLDS, seed % 2**32).pairs)
    overlap, blocks = Overlap.among(trials, rows), np.array_split(rows, INNER_FOLDS)
    return if_enough([(overlap.apart(np.setdiff1d(rows, one), one), one) for one in blocks])


def folds_to_choose_on(trials: Trials, rows: Indices, seed: int, fewest: int = 1) -> list[Pair]:
    """Return the inner folds, or raise an error if the trials do not allow any."""
    if folds := inner_folds(trials, rows, seed, fewest):
        return folds
    raise UserError(
        "the training trials are too few, or overlap too much, for the inner cross-validation "
        "with which the model chooses its hyperparameters.",
        "Shorten task.window, add recordings, or use a model with fixed hyperparameters.",
    )


def held_out_rows(folds: Folds) -> Indices:
    return np.concatenate([test for _, test in folds])


def held_out_scores(
    decoder: Decoder,
    trials: Trials,
    splits: Sequence[Split],
    folds: Sequence[Folds],
    trainer: Trainer,
) -> list[list[Array]]:
    """Return, for each fold of each split, the held-out trials' scores from a fit on the others."""
    inner = [
        Split(train, split.seed + 1 + number, None, split.unlabelled and trials.unlabelled(test))
        for split, own in zip(splits, folds, strict=True)
        for number, (train, test) in enumerate(own)
    ]
    fitted = decoder.fit_splits(trials, inner, trainer)
    decoders = (fit.decoder.scorer(trainer.device) for fit in fitted.fits)

    def scores(rows: Indices) -> Array:
        return score_rows(next(decoders), trials, rows, fitted.shared).double().numpy()

    return [[scores(test) for _, test in own] for own in folds]


def skill(scores: Sequence[Array], folds: Folds, trials: Trials) -> float:
    """Return the folds' mean ROC AUC for two classes, accuracy for more, or r for coordinates."""
    layout, truths = trials.layout, [trials.targets[test] for _, test in folds]
    if not all(np.isfinite(own).all() for own in scores):
        return np.nan
    if layout.goal == "classes":
        scores = [softmax(own, axis=1) for own in scores]
        if any(len(set(truth)) < layout.n_outputs for truth in truths):
            scores, truths = [np.concatenate(scores)], [np.concatenate(truths)]
    each = (measure(*pair, layout) for pair in zip(truths, scores, strict=True))
    return float(np.mean([metrics[headline_metric(None, layout)] for metrics in each]))


def kappa(predicted: Tensor, truth: Tensor, n_classes: int) -> Tensor:
    """Return Cohen's kappa of each row of predictions: (..., trials), (trials,) -> (...)."""
    said, true = (nn.functional.one_hot(x, n_classes).double().mean(-2) for x in (predicted, truth))
    chance = said @ true
    return ((predicted == truth).double().mean(dim=-1) - chance) / (1 - chance).clamp_min(1e-12)


def best_of(scores: Array | Tensor, sureness: Tensor | None = None) -> int:
    """Return the best candidate's index. A tie goes to the most confident, or else the first."""
    known = torch.as_tensor(scores).nan_to_num(-torch.inf)
    is_best = known >= known.max() - 1e-12
    return int(torch.where(is_best, 0 if sureness is None else sureness, -1).argmax())


class HeldOut(NamedTuple):
    """The held-out logits of several candidates."""

    logits: Tensor  # (candidates, trials, classes)
    truth: Tensor  # (trials,)

    @property
    def accuracy(self) -> Tensor:
        return (self.logits.argmax(dim=-1) == self.truth).double().mean(dim=-1)

    @property
    def kappa(self) -> Tensor:
        return kappa(self.logits.argmax(dim=-1), self.truth, self.logits.shape[-1])

    def best(self, scores: Tensor) -> int:
        """Return the best candidate. The mean probability of the true class breaks a tie."""
        of_the_truth = self.logits.softmax(dim=-1)[:, np.arange(len(self.truth)), self.truth]
        return best_of(scores, of_the_truth.mean(dim=-1))
