"""The optimiser that a recipe names."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, optim

from rolandic.common.errors import UserError
from rolandic.models.recipe import Recipe
from rolandic.training.recipe.lookup import built, spelled, subclasses_in

_OPTIMISERS = subclasses_in(optim, optim.Optimizer)


def optimiser_name(recipe: Recipe) -> str:
    return spelled("optimizer", recipe.optimizer.name, _OPTIMISERS)


def build_optimiser(recipe: Recipe, parameters: Iterable[Tensor]) -> optim.Optimizer:
    for key in {"lr", "weight_decay"} & set(recipe.optimizer.keywords):
        raise UserError(f"{key} is among recipe.optimizer's keywords.", f"Set recipe.{key}.")
    keywords: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in recipe.optimizer.keywords.items()
    }
    keywords["lr"] = recipe.lr
    if recipe.weight_decay is not None:
        keywords["weight_decay"] = recipe.weight_decay
    optimiser: optim.Optimizer = built(
        "optimizer", _OPTIMISERS[optimiser_name(recipe)], keywords, list(parameters)
    )
    return optimiser


def stand_in_optimiser(recipe: Recipe) -> optim.Optimizer:
    """The optimiser after one step on a weight of its own, which shows that it can work."""
    weight = torch.ones(2, requires_grad=True)
    optimiser = build_optimiser(recipe, [weight])

    def closure() -> Any:
        (loss := weight.square().sum()).backward()
        return loss

    try:
        with torch.enable_grad():
            optimiser.step(closure)
    except (RuntimeError, ValueError, AssertionError) as error:
        raise UserError(
            f"recipe.optimizer: {optimiser_name(recipe)} cannot train a network: {error}",
            "Choose another, such as AdamW.",
        ) from None
    return optimiser
