"""Choosing among candidate features, such as bands, by how they classify held-out trials."""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from rolandic.common.arrays import Indices
from rolandic.common.errors import UserError
from rolandic.common.threads import map_in_threads
from rolandic.data.folds import stratified_folds
from rolandic.data.trials import Trials
from rolandic.models.classifiers import FeatureClassifier
from rolandic.models.decoder import Split

Folds = Sequence[tuple[Indices, Indices]]
# Training sets -> the features (sets, candidates, all trials, features) that each set alone yields
Candidates = Callable[[Sequence[Indices]], Tensor]
INNER_FOLDS = 3
_FOLDS_AT_ONCE = 5


def targets_of(trials: Trials) -> Tensor:
    return torch.tensor(trials.targets, dtype=torch.int64)


def inner_folds(trials: Trials, split: Split) -> Folds:
    """Stratified folds of the training trials, whose two sides share no sample."""
    folds = stratified_folds(trials, split.train, INNER_FOLDS, split.seed % 2**32)
    classes = set(trials.targets[split.train])
    if folds.change and any(set(trials.targets[train]) != classes for train, _ in folds.pairs):
        raise UserError(
            "the training trials overlap too much to hold some out for the model's own choices.",
            "Shorten task.window, add recordings, or use a model that chooses nothing.",
        )
    return folds.pairs


def kappa(predicted: Tensor, truth: Tensor, n_classes: int) -> Tensor:
    """Cohen's kappa of each row of predictions: (..., trials), (trials,) -> (...)."""
    said, true = (nn.functional.one_hot(x, n_classes).double().mean(-2) for x in (predicted, truth))
    chance = said @ true
    return ((predicted == truth).double().mean(dim=-1) - chance) / (1 - chance).clamp_min(1e-12)


class HeldOut(NamedTuple):
    """Each candidate's logits for trials that it was not fitted on."""

    logits: Tensor  # (candidates, trials, classes)
    truth: Tensor  # (trials,)

    @property
    def accuracy(self) -> Tensor:
        return (self.logits.argmax(dim=-1) == self.truth).double().mean(dim=-1)

    @property
    def kappa(self) -> Tensor:
        return kappa(self.logits.argmax(dim=-1), self.truth, self.logits.shape[-1])

    def best(self, scores: Tensor) -> int:
        """The candidate with the highest score; among equals, the surest of the true classes."""
        sureness = self.logits.softmax(dim=-1)[:, np.arange(len(self.truth)), self.truth].mean(-1)
        return int(torch.where(scores >= scores.max() - 1e-12, sureness, -1).argmax())


def held_out(
    head: FeatureClassifier, candidates: Candidates, targets: Tensor, folds: Folds
) -> HeldOut:
    """Cross-validate a copy of `head` on every candidate, all at once."""

    def classify(start: int) -> Tensor:
        some, classifier, logits = folds[start : start + _FOLDS_AT_ONCE], copy.deepcopy(head), []
        for features, (train, test) in zip(candidates([t for t, _ in some]), some, strict=True):
            classifier.fit(features[:, train].double(), targets[train])
            logits.append(classifier(features[:, test].double()))
        return torch.cat(logits, dim=1)

    logits = map_in_threads(classify, range(0, len(folds), _FOLDS_AT_ONCE))
    return HeldOut(torch.cat(logits, dim=1), targets[np.concatenate([test for _, test in folds])])
