"""The main loss that a recipe names, and the weights of its classes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.common.user_code import load_factory
from rolandic.data.layout import Goal, Layout
from rolandic.models.own_config import parameters_of, takes_any_keyword
from rolandic.models.recipe import Recipe
from rolandic.training.augmentation import Augmentation
from rolandic.training.recipe_parts import made, resolve_name

# The first of each goal is its default.
_LOSSES: dict[Goal, tuple[type[nn.Module], ...]] = {
    "classes": (nn.CrossEntropyLoss, nn.MultiMarginLoss),
    "coordinates": (nn.MSELoss, nn.L1Loss, nn.HuberLoss, nn.SmoothL1Loss),
}
_OTHER_NAMES = {"mae": "L1Loss", "nll": "CrossEntropyLoss", "nllloss": "CrossEntropyLoss"}


def has_usual_loss(recipe: Recipe, goal: Goal) -> bool:
    """Whether it minimises the cross-entropy or the squared error, and nothing else."""
    loss = recipe.loss
    if recipe.terms or recipe.learns_from_terms_alone or (loss and (loss.target or loss.keywords)):
        return False
    return _torchs_loss(recipe, goal) is _LOSSES[goal][0]


def build_loss(recipe: Recipe, layout: Layout, weights: Array | None = None) -> nn.Module | None:
    """Return the main loss, from scores and targets to one number, unless the recipe has none."""
    if recipe.learns_from_terms_alone:
        return None
    keywords = dict(recipe.loss.keywords) if recipe.loss else {}
    if recipe.label_smoothing:
        keywords["label_smoothing"] = recipe.label_smoothing
    if weights is not None:
        keywords["weight"] = weights.tolist()
    if isinstance(keywords.get("weight"), list):  # torch takes the classes' weights as a tensor
        keywords["weight"] = torch.tensor(keywords["weight"], dtype=torch.float32)
    target = recipe.loss and recipe.loss.target
    kind = load_factory(target) if target else _torchs_loss(recipe, layout.goal)
    parameters, takes_any = parameters_of(kind), takes_any_keyword(kind)
    for key, keyword in (("class_weights", "weight"), ("label_smoothing", "label_smoothing")):
        if recipe.loss and getattr(recipe, key) and not (takes_any or keyword in parameters):
            raise UserError(
                f"recipe.{key} is passed to a loss as the keyword `{keyword}`, which "
                f"{recipe.loss.name} does not take.",
                f"Leave recipe.{key} out, or give the loss that keyword.",
            )
    return as_module(made("loss", kind, keywords, layout))


def as_module(loss: Callable[..., Any]) -> nn.Module:
    return loss if isinstance(loss, nn.Module) else _PlainFunction(loss)


class _PlainFunction(nn.Module):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self.function = function

    def forward(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def one_number(value: object) -> Tensor:
    """Return what a loss or a term has given as a tensor without dimensions."""
    if isinstance(value, int | float):
        return torch.tensor(float(value))
    if isinstance(value, Tensor) and value.numel() == 1:
        return value.reshape(()).float()
    given = f"the shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
    raise UserError(
        f"it must give one number, but gives {given}.", "Return one tensor, such as a mean."
    )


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
            "Give one weight for each class, or `balanced`.",
        )
    return np.array(recipe.class_weights)


def _torchs_loss(recipe: Recipe, goal: Goal) -> type[nn.Module]:
    choices = {kind.__name__: kind for kind in _LOSSES[goal]}
    if recipe.loss is None:
        return _LOSSES[goal][0]
    name = _OTHER_NAMES.get(recipe.loss.name.casefold(), recipe.loss.name)
    return choices[resolve_name(f"loss for {goal}", name, choices, "loss")]
