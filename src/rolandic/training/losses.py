"""The main loss that a recipe names, and the weights of its classes."""

import numpy as np
import torch
from torch import nn

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.data.layout import Goal, Layout
from rolandic.models.recipe import Recipe
from rolandic.training.augmentation import Augmentation
from rolandic.training.recipe_parts import built, resolve_name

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
    return choices[resolve_name(f"loss for {goal}", name, choices, "loss")]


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
    """Return a weight for each class. Balanced ones even out these labels, once augmented."""
    if recipe.class_weights is None:
        return None
    if recipe.class_weights == "balanced":
        counts = Augmentation(recipe, layout, layout.n_times, [0]).class_counts(labels)
        return np.asarray(len(labels) / (layout.n_outputs * counts.clip(min=1)))
    if len(recipe.class_weights) != layout.n_outputs:
        raise UserError(
            f"recipe.class_weights has {len(recipe.class_weights)} weights for the classes "
            f"{listing(layout.outputs)}.",
            "Give one for each, or `balanced`.",
        )
    return np.array(recipe.class_weights)
