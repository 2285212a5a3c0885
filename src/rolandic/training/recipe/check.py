"""Refusing a recipe that cannot work, before any data is loaded."""

import numpy as np
from torch import nn

from rolandic.common.errors import UserError
from rolandic.data.layout import Goal, Layout
from rolandic.models.recipe import Recipe
from rolandic.training.recipe.augmentation import (
    braindecode_transform,
    foreign_transforms,
    own_steps,
)
from rolandic.training.recipe.loss import build_loss
from rolandic.training.recipe.optimiser import stand_in_optimiser
from rolandic.training.recipe.schedule import Schedule

# Fast enough for any band that a transform may be given.
_ANY_LAYOUT = Layout(channels=("C3", "Cz", "C4"), sfreq=10_000, n_times=10_000, outputs=("a", "b"))


def check_recipe(recipe: Recipe, goal: Goal) -> None:
    """Build each part that the recipe chooses, on stand-ins."""
    recipe.require_goal(goal)
    if recipe.optimizer != Recipe().optimizer:
        stand_in_optimiser(recipe)
    Schedule(recipe, 100, 10)
    loss = build_loss(recipe, goal)
    if "mixup" in own_steps(recipe) and isinstance(loss, nn.MultiMarginLoss):
        raise UserError("mixup mixes labels, which MultiMarginLoss cannot take.", "Leave one out.")
    for choice in foreign_transforms(recipe):
        braindecode_transform(choice, _ANY_LAYOUT, np.random.RandomState(0))
