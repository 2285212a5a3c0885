"""The defaults of networks for a new fit. Nothing here needs torch.

The defaults for classes suit a few dozen to a few hundred trials. Any value in a config takes
precedence over them. A default that only suits another default, such as the learning rate for an
optimiser, is dropped when the user replaces that other default.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

from rolandic.common.errors import UserError, literal
from rolandic.common.settings import Given, Layer, Origin, Origins, values_in
from rolandic.common.user_code import load_factory
from rolandic.models.own_config import has_own_steps
from rolandic.models.recipe import READ_WHOLE_WINDOWS, Recipe

_USUAL_RECIPE = {"scheduler": "cosine", "warmup": 0.1, "max_epochs": 80, "augment": ["recombine"]}
_OF_A_FAMILY: dict[str, dict[str, Any]] = {
    "fbcnet": {},  # it keeps the recipe of its study
    "eegnet": {
        "band": [8, 32],  # as for CSP
        "resample": 80,
        "kernel_length": "auto",
        "dropout": 0.4,
        "align": True,
        "steps_per_trial": 1.5,
        "recipe": {
            "optimizer": "AdamW",
            "lr": 0.02,
            "weight_decay": 0.1,  # ten times as much leaves no weights after 2,000 steps
            "scheduler": "cosine",
            "warmup": 0.1,
            "augment": [{"name": "recombine", "probability": 1}],
        },
    },
}
_RECIPES_FOR_STRETCHES = {
    "scalogram_net": {
        "optimizer": "AdamW",
        "lr": 0.005,
        "weight_decay": 0.3,
        "scheduler": "cosine",
        "warmup": 0.1,
        "max_steps": 600,
        "batch_size": 512,
    },
}
USUAL_STEP = 0.05  # seconds between the windows of a trajectory
_WHOLE_WINDOWS_IN_A_BATCH = 64
_SUIT_THEIR_PART = {
    "optimizer": ("lr", "weight_decay"),
    "scheduler": ("warmup", "max_epochs", "max_steps"),
}
_RATE_PER_HERTZ = 2.5  # of a band's upper edge


def class_defaults(
    family: str, group: str, own: Layer, keywords: Collection[str], origins: Origins
) -> Layer:
    """Return a network's defaults, unless its file or its own steps say how it is trained.

    The option `class_defaults` forces the defaults on or off. `keywords` are the options that go to
    the network's constructor.
    """
    values = values_in(own)
    if not isinstance(wanted := values.get("class_defaults"), bool | None):
        raise UserError(f"{group}.class_defaults is {literal(wanted)}.", "Give true or false.")
    if wanted is False or (not wanted and _file_has_recipe(group, own, keywords, origins)):
        return {}
    defaults = _OF_A_FAMILY.get(family, {"recipe": _USUAL_RECIPE})
    if defaults and isinstance(factory := values.get("_target_", values.get("factory")), str):
        # A subclass of ours has its own constructor, and may rely on the recording's rate.
        defaults = {"recipe": _USUAL_RECIPE}
        with suppress(UserError):  # building it says what is wrong
            defaults = {} if has_own_steps(load_factory(factory)) else defaults
    return {key: Given(value) for key, value in defaults.items()}


def trajectory_defaults(family: str) -> Layer:
    """Return the recipe of a network that trains on stretches of windows, if this is one."""
    recipe = _RECIPES_FOR_STRETCHES.get(family)
    return {"recipe": Given(recipe)} if recipe else {}


def with_tasks_step(family: str, own: Layer, step: float) -> Layer:
    """Return such a network's options with the task's step, unless the user has chosen another."""
    is_chosen = "step" in own and own["step"].origin is not Origin.DEFAULT
    return own if is_chosen or family not in _RECIPES_FOR_STRETCHES else own | {"step": Given(step)}


def over_defaults(own: Layer, defaults: Layer) -> Layer:
    """Return a model's options on top of its defaults."""
    if "band" in own and "resample" in defaults:
        # The rate suits the default band, and must not cut off the one that the user has chosen.
        defaults = dict(defaults)
        rate = defaults.pop("resample").value
        match own["band"].value:
            case [_, int() | float() as highest]:
                defaults["resample"] = Given(max(rate, _RATE_PER_HERTZ * highest))
    return defaults | own


def without_unsuited(recipe: Layer, defaults: Layer) -> Layer:
    """Return the recipe without the defaults that suit only a part that it replaces."""
    unsuited: set[str] = set()
    for part in defaults.keys() & _SUIT_THEIR_PART.keys():
        chosen = recipe[part].value
        if (chosen.get("name") if isinstance(chosen, Mapping) else chosen) != defaults[part].value:
            unsuited |= {k for k in _SUIT_THEIR_PART[part] if recipe.get(k) is defaults.get(k)}
    has_usual_size = "batch_size" in defaults and recipe["batch_size"] is defaults["batch_size"]
    if has_usual_size and any(recipe[key].value for key in READ_WHOLE_WINDOWS if key in recipe):
        # A window that is drawn by itself costs more, and is more informative, than a window in a
        # stretch of neighbours.
        recipe = recipe | {"batch_size": Given(_WHOLE_WINDOWS_IN_A_BATCH)}
    return {key: given for key, given in recipe.items() if key not in unsuited}


def _file_has_recipe(group: str, own: Layer, keywords: Collection[str], origins: Origins) -> bool:
    """Return whether the model's file sets a recipe key. Command-line keys do not count."""
    keys = {key: own[key] for key in Recipe.model_fields if key in own and key not in keywords}
    if isinstance(block := values_in(own).get("recipe"), Mapping):
        keys |= origins.layer(group, {f"recipe.{key}": value for key, value in block.items()})
    return any(
        given.origin is not Origin.COMMAND or f"{group}.{key}" in origins.overridden
        for key, given in keys.items()
    )
