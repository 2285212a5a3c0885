"""Reads the config of a saved model or a finished run, whichever release wrote it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from rolandic.common.user_code import as_data_only
from rolandic.data.layout import Layout
from rolandic.models.config import FAMILIES, ModelConfig
from rolandic.models.own_config import name_of, values_of
from rolandic.models.precedence import parse_model

# Only the training of the family `fbcnet_transfer` read these.
_RETIRED_OPTIONS = ("n_filters", "n_seeds", "epochs", "mirror", "learn_time", "filter_noise")
_NAMED = ("optimizer", "scheduler", "loss", "augment", "terms")
_STAGES = ("recipe", "pretraining")
_CODE = ("_target_", "class")  # a saved model keeps only the name of a user's class


def stored_config(name: str, values: Mapping[str, Any]) -> ModelConfig:
    """Parse a stored config. A network that was passed from Python has none, and so no family."""
    own = {"family": "torch_module", **values}
    earlier = [dict(one) for one in own.pop("earlier", ())]
    fits = [
        (Layout.parse(one.pop("layout"), "layout"), stored_config(name, one)) for one in earlier
    ]
    with as_data_only():
        return replace(parse_model(name, _migrated(own)), earlier=tuple(fits))


def without_code(recipe: Mapping[str, Any]) -> dict[str, Any]:
    """Return a config or recipe without the user's code in it, which nothing stored may run."""
    kept: dict[str, Any] = {}
    for key, value in recipe.items():
        if key in _STAGES and isinstance(value, Mapping):
            kept[key] = without_code(value)
        elif key in _NAMED and isinstance(value, list | tuple):
            kept[key] = [part for part in value if not any(values_of(part, *_CODE))]
        elif key not in _NAMED or not any(values_of(value, *_CODE)):
            kept[key] = value
    if "optimizer" in recipe.keys() - kept.keys():  # its rate and decay may not suit Adam
        return {key: value for key, value in kept.items() if key not in ("lr", "weight_decay")}
    return kept


def classes_named(config: Mapping[str, Any]) -> list[str]:
    """Return the user's classes and functions in a config's recipe, and in those of its members."""
    names = [name_of(code) for code in values_of(config.get("recipe"), *_CODE)]
    return names + [name for member in config.get("members", ()) for name in classes_named(member)]


def _migrated(config: Mapping[str, Any]) -> dict[str, Any]:
    family, config = config.get("family"), without_code(config)
    if family == "fbcnet_transfer":
        return {key: value for key, value in config.items() if key not in _RETIRED_OPTIONS}
    if family == "ensemble" and isinstance(members := config.get("members"), list):
        return config | {"members": [_migrated(member) for member in members]}
    for stage in _STAGES:
        if isinstance(config.get(stage), Mapping):
            config[stage] = migrated_recipe(config[stage])
    return migrated_recipe(config) if family in FAMILIES.built_in else config


def migrated_recipe(recipe: Mapping[str, Any]) -> dict[str, Any]:
    """Update old spellings: `max_epochs: auto`, `average: true` and `{SGD: {...}}`."""
    recipe = dict(recipe)
    for key in ("patience", "max_epochs", "refit_epochs"):
        if recipe.get(key) == "auto":
            del recipe[key]
    if recipe.get("average") is True:
        recipe["average"] = 0.25
    return recipe | {key: _with_name(recipe[key]) for key in _NAMED if key in recipe}


def _with_name(choice: Any) -> Any:
    if isinstance(choice, list):
        return [_with_name(one) for one in choice]
    if isinstance(choice, Mapping) and len(choice) == 1 and "name" not in choice:
        ((name, keywords),) = choice.items()
        return {"name": name, **(keywords or {})}
    return choice
