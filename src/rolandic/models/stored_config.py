"""The config of a saved model or a finished run, in the spelling of whichever release wrote it."""

from collections.abc import Mapping
from typing import Any

from rolandic.common.user_code import as_data_only
from rolandic.models.config import FAMILIES, ModelConfig, parse_model

# Only the training of the family `fbcnet_transfer` read these.
_RETIRED_OPTIONS = ("n_filters", "n_seeds", "epochs", "mirror", "learn_time", "filter_noise")
_NAMED = ("optimizer", "scheduler", "loss", "augment")


def stored_config(name: str, values: Mapping[str, Any]) -> ModelConfig:
    """Parse a stored config. A network that was passed from Python has none, and so no family."""
    with as_data_only():
        return parse_model(name, _migrated({"family": "torch_module", **values}))


def _migrated(config: Mapping[str, Any]) -> dict[str, Any]:
    family, config = config.get("family"), dict(config)
    if family == "fbcnet_transfer":
        return {key: value for key, value in config.items() if key not in _RETIRED_OPTIONS}
    if family == "ensemble" and isinstance(members := config.get("members"), list):
        return config | {"members": [_migrated(member) for member in members]}
    for stage in ("recipe", "pretraining"):
        if isinstance(config.get(stage), Mapping):
            config[stage] = _migrated_recipe(config[stage])
    return _migrated_recipe(config) if family in FAMILIES.built_in else config


def _migrated_recipe(recipe: Mapping[str, Any]) -> dict[str, Any]:
    """Earlier releases also took `max_epochs: auto`, `average: true` and `{SGD: {...}}`."""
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
