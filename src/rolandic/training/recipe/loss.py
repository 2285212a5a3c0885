"""The loss that a recipe names, and how well scores fit their targets."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.data.layout import Goal, Layout
from rolandic.models.recipe import Recipe
from rolandic.training.recipe.lookup import built, spelled

# The first of each goal is its default.
_LOSSES: dict[Goal, tuple[type[nn.Module], ...]] = {
    "classes": (nn.CrossEntropyLoss, nn.MultiMarginLoss),
    "coordinates": (nn.MSELoss, nn.L1Loss, nn.HuberLoss, nn.SmoothL1Loss),
}
_OTHER_NAMES = {"mae": "L1Loss", "nll": "CrossEntropyLoss", "nllloss": "CrossEntropyLoss"}


def loss_class(recipe: Recipe, goal: Goal) -> type[nn.Module]:
    choices = {kind.__name__: kind for kind in _LOSSES[goal]}
    if recipe.loss is None:
        return _LOSSES[goal][0]
    name = _OTHER_NAMES.get(recipe.loss.name.casefold(), recipe.loss.name)
    return choices[spelled(f"loss for {goal}", name, choices, "loss")]


def has_usual_loss(recipe: Recipe, goal: Goal) -> bool:
    return loss_class(recipe, goal) is _LOSSES[goal][0] and not (
        recipe.loss and recipe.loss.keywords
    )


def build_loss(recipe: Recipe, goal: Goal, weights: Array | None = None) -> nn.Module:
    kind, keywords = loss_class(recipe, goal), dict(recipe.loss.keywords if recipe.loss else {})
    if keywords.get("reduction") == "none":
        raise UserError("recipe.loss must give one number.", "Leave its `reduction` out.")
    if recipe.label_smoothing:
        keywords["label_smoothing"] = recipe.label_smoothing
    if weights is not None:
        keywords["weight"] = torch.tensor(weights, dtype=torch.float32)
    loss: nn.Module = built("loss", kind, keywords)
    return loss


def class_weights(recipe: Recipe, layout: Layout, labels: Array) -> Array | None:
    """A weight for each class; balanced ones come from these training labels."""
    if recipe.class_weights is None:
        return None
    if recipe.class_weights == "balanced":
        counts = np.bincount(labels, minlength=layout.n_outputs)
        return np.asarray(len(labels) / (layout.n_outputs * counts.clip(min=1)))
    if len(recipe.class_weights) != layout.n_outputs:
        raise UserError(
            f"recipe.class_weights has {len(recipe.class_weights)} weights for the classes "
            f"{listing(layout.outputs)}.",
            "Give one for each, or `balanced`.",
        )
    return np.array(recipe.class_weights)


class Performance(NamedTuple):
    loss: float
    accuracy: float  # NaN for coordinates
    score: float = math.nan  # what early stopping watches; higher is better


def require_finite(values: Array | float) -> None:
    if not np.isfinite(values).all():
        raise UserError(
            "training diverged: the network's loss is no longer a finite number.",
            "Lower recipe.lr, and check with `rolandic inspect` that the data is sound.",
        )


def guessing_loss(layout: Layout) -> float:
    """The cross-entropy of equal probabilities, or the squared error of standardised targets."""
    return math.log(layout.n_outputs) if layout.goal == "classes" else 1.0


def is_exploded(loss: float, layout: Layout) -> bool:
    return loss > 10 * guessing_loss(layout)


def performance(scores: Array, targets: Array, weights: Array | None = None) -> Performance:
    """The plain cross-entropy or squared error, which compares across recipes.

    With class weights, the score is the accuracy in which each trial counts by its class's.
    """
    require_finite(scores)
    scores, n_trials = scores.astype(float), len(targets)
    if targets.ndim == 2:
        error = float(np.mean((scores - targets) ** 2))
        return Performance(error, math.nan, -error)
    losses = np.logaddexp.reduce(scores, axis=1) - scores[np.arange(n_trials), targets]
    right = scores.argmax(axis=1) == targets
    accuracy = np.count_nonzero(right) / n_trials
    score = accuracy if weights is None else round(np.average(right, weights=weights[targets]), 9)
    return Performance(float(losses.sum()) / n_trials, float(accuracy), float(score))
