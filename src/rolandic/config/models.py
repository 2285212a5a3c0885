"""From the ways in which users name models (presets, files, MOABB's pipelines) to their configs."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rolandic.common.code_digest import users_code
from rolandic.common.errors import UserError, listing, override
from rolandic.common.settings import Layer, Origins
from rolandic.common.text import flattened
from rolandic.config.presets import (
    CONFIGS,
    check_config_size,
    is_config_file,
    preset,
    preset_files,
    read_config_file,
)
from rolandic.data.layout import Goal
from rolandic.data.task import Task
from rolandic.models.config import (
    FAMILIES,
    RETIRED_FAMILIES,
    ModelConfig,
    family_class,
)
from rolandic.models.networks.defaults import USUAL_STEP
from rolandic.models.own_config import found_beside, given_model, values_of
from rolandic.models.precedence import lacks_name, parse_model
from rolandic.models.recipe import Recipe

if TYPE_CHECKING:
    from rolandic.models.decoder import Decoder

log = logging.getLogger(__name__)

Values = dict[str, Any]
_DEEPEST_ENSEMBLE = 3


def models_from(
    config: Mapping[str, Any], origins: Origins, tasks: Sequence[Task]
) -> dict[str, ModelConfig]:
    """Return each chosen model's config by name, with the run's recipe and its goal's defaults."""
    entries = config.get("model") or {}
    models = {name: one for name, one in entries.items() if describes_a_model(one)}
    if not models:
        raise UserError(
            "no model is chosen, or its config has no `family` under the model's name.",
            "Add model=NAME; `rolandic list model` shows the names.",
        )
    for name, value in entries.items():
        if name in models:
            continue
        if isinstance(value, Mapping):
            raise UserError(
                f"model.{name} has options, but the chosen models are {listing(models)}.",
                f"Choose it with model={name}, or correct the name.",
            )
        raise UserError(
            f"unknown option 'model.{name}'.",
            f"A model's options sit under its name, as in model.{next(iter(models))}.{name}.",
        )
    run = run_recipe(config, origins)
    step = min(getattr(task, "step", USUAL_STEP) for task in tasks)
    first, *others = (
        {name: _parsed(name, values, run, origins, goal, step) for name, values in models.items()}
        for goal in {task.goal for task in tasks}
    )
    if differing := [name for other in others for name in first if other[name] != first[name]]:
        raise UserError(
            f"{differing[0]} has different defaults for classes and for coordinates, and the "
            "tasks include both.",
            "Sweep the tasks, as in -m task=left_right,trajectory.",
        )
    return first


def run_recipe(config: Mapping[str, Any], origins: Origins) -> Layer:
    """Return the `recipe.*` options, which are for every network of a run."""
    if not isinstance(values := config.get("recipe") or {}, Mapping):
        raise UserError("recipe is a group of options.", "Choose from it, as in recipe=cosine.")
    Recipe.parse({k: v for k, v in values.items() if not lacks_name(k, v)}, "recipe")
    return origins.layer("recipe", values)


def model_in_python(
    model: Any,
    options: Mapping[str, Any],
    recipe: Mapping[str, Any] | None = None,
    goal: Goal | None = None,
) -> ModelConfig:
    """Return the config of a model's name, config, torch module or class, with these options.

    It gets the defaults for its `goal`, if one is given.
    """
    if isinstance(model, str):
        name, values = model, preset("model", model)
    elif isinstance(model, Mapping):
        name, values = str(model.get("family", "torch_module")), dict(model)
    else:
        name, values = given_model(model)
    if not isinstance(options, Mapping):
        raise UserError("options must be a mapping.", 'Give one such as {"n_filters": 8}.')
    check_config_size([values, options], "the model's config")
    typed = {f"model.{name}.{key}": value for key, value in options.items()}
    typed |= {f"recipe.{key}": value for key, value in (recipe or {}).items()}
    filed = frozenset(key for key, _ in flattened(values, f"model.{name}."))
    origins = Origins(typed, overridden=filed)
    run = origins.layer("recipe", recipe or {})
    return _parsed(name, _merged(values, options), run, origins, goal)


def warn_of_unused(decoder: "Decoder") -> None:
    """Warn a Python caller about the options that this decoder's fit does not read."""
    config = decoder.config
    read = config.keys_read(pool=False, unused=decoder.unused_options())
    for key in sorted(config.keys_given() - read):
        log.warning("%s has no effect: with the other options as they are, nothing reads it.", key)


def check_recipes(model: ModelConfig, goal: Goal) -> None:
    """Refuse a recipe that cannot work, before any data is loaded."""
    for recipe in (one for leaf in model.leaves for one in (leaf.recipe, leaf.pretraining) if one):
        recipe.require_goal(goal)
        if recipe.names_library_parts:
            # Torch takes seconds to import, and a finished sweep should not wait for that.
            from rolandic.training.objective import check_recipe

            check_recipe(recipe, goal)


def checked(model: ModelConfig) -> ModelConfig:
    """Return the config with its family's defaults, and refuse a wrong option of the family.

    The check imports torch, so it is skipped for our own unchanged presets.
    """
    if all((leaf.family, leaf.options) in _shipped() for leaf in model.leaves) and (
        not model.members or not model.options
    ):
        return model
    from rolandic.models.registry import completed

    return completed(model)


def with_defaults(model: ModelConfig) -> ModelConfig:
    """Return the config with its family's defaults. Torch is imported only if some are missing."""

    def is_complete(leaf: ModelConfig) -> bool:
        known = [set(options) for family, options in _shipped() if family == leaf.family]
        return any(keys <= set(leaf.options) for keys in known) or "weights" in leaf.options

    return model if all(map(is_complete, model.leaves)) else checked(model)


@cache
def _shipped() -> list[tuple[str, Mapping[str, Any]]]:
    """Return the family and the options of each of our presets, which spell out all they have."""
    presets = [(name, preset("model", name)) for name in preset_files("model", [CONFIGS])]
    configs = [
        parse_model(name, values, goal="classes")
        for name, values in presets
        if "members" not in values
    ]
    return [(config.family, config.options) for config in configs]


def describes_a_model(content: Any) -> bool:
    return isinstance(content, Mapping) and ("family" in content or "_target_" in content)


def read_models(path: Path) -> dict[str, Any]:
    """Return a file's models by name. Their code and weights are looked for beside it."""
    content = read_config_file(path := path.expanduser())
    if describes_a_model(content):
        content = {path.stem: content}
    elif isinstance(content, dict) and isinstance(content.get("pipeline"), list):
        return {str(content.get("name") or path.stem): _moabb_pipeline(content, path)}
    if not isinstance(content, dict) or not all(isinstance(one, dict) for one in content.values()):
        raise UserError(
            f"{path} describes no model.", "Give it a `_target_` or a `family`, and their options."
        )
    return dict(found_beside(content, path.parent))


def from_files(files: Mapping[Path, Mapping[str, Any]], presets: Sequence[str]) -> dict[str, Any]:
    """Return the models of several files. A duplicate name is prefixed with its file or folder."""
    counts = Counter([*presets, *(name for models in files.values() for name in models)])
    named: dict[str, Any] = {}
    for file, models in files.items():
        for name, config in models.items():
            own = (
                name if counts[name] == 1 else free_name(after_its_file(name, file), counts, named)
            )
            named[own] = config
    return named


def after_its_file(name: str, file: Path) -> str:
    return f"{file.parent.name if file.stem == name else file.stem}_{name}".replace(".", "_")


def free_name(name: str, *taken: Mapping[str, Any]) -> str:
    names = (name, *(f"{name}_{number}" for number in range(2, sum(map(len, taken)) + 3)))
    return next(one for one in names if not any(one in some for some in taken))


def _moabb_pipeline(content: Values, path: Path) -> Values:
    """Return the config of one of MOABB's pipeline files, without importing what it names."""
    steps = content["pipeline"]
    if not steps or not all(isinstance(s, dict) and {"name", "from"} <= set(s) for s in steps):
        raise UserError(
            f"{path} has no steps in its pipeline, or one without `name` or `from`.",
            "Give each step a class as `name`, and its module as `from`.",
        )
    return {
        "family": "moabb_pipeline",
        "pipeline": steps,
        "paradigms": content.get("paradigms") or [],
        "param_grid": content.get("param_grid"),
    }


def _parsed(
    name: str,
    values: Mapping[str, Any],
    run: Layer,
    origins: Origins,
    goal: Goal | None,
    step: float = USUAL_STEP,
) -> ModelConfig:
    config = parse_model(name, _with_members(name, values), run, origins, goal=goal, step=step)
    for leaf in config.leaves:
        if leaf.family in RETIRED_FAMILIES:
            raise UserError(
                f"the family {leaf.family} only opens models that earlier releases saved.",
                f"Choose the preset of that name, with model={leaf.family}.",
            )
    return config


def with_members_spelled(models: Mapping[str, Any]) -> Values:
    """Return a config's models with the values of the presets and files that ensembles name."""
    return {
        name: _with_members(name, one) if one.get("family") == "ensemble" else one
        for name, one in models.items()
    }


def _with_members(name: str, config: Mapping[str, Any], depth: int = 0) -> Values:
    """Return the config with each of an ensemble's `members` as a config that has a `name`.

    A key that is a member's name holds options for that member.
    """
    if (family := config.get("family")) == "moabb_pipeline":
        return {**config, "code": users_code(*set(values_of(config.get("pipeline"), "from")))}
    if family != "ensemble":
        # A package's network that `uses_pool` is pretrained by a recipe, as ours are.
        kind = family_class(str(family)) if family and family not in FAMILIES.built_in else None
        if kind and kind.takes_recipe and kind.uses_pool:
            return {"pretrain": True, **config}
        return dict(config)
    given = config.get("members")
    if isinstance(given, Mapping):
        given = [given] if describes_a_model(given) else [{key: one} for key, one in given.items()]
    choices = [given] if isinstance(given, str) else given
    if not choices or not isinstance(choices, list | tuple) or depth > _DEEPEST_ENSEMBLE:
        raise UserError(
            f"model.{name}.members must list some models, and none of them may contain {name} "
            "itself.",
            f"Try: {override(f'model.{name}.members', ['eegnet_transfer', 'tangent_lr'])}",
        )
    own, members = dict(config), dict[str, Values]()
    for member, options in (found for choice in choices for found in _configs(name, choice)):
        free = free_name(member, members)
        if isinstance(own.get(free), Mapping):
            options = _merged(options, own.pop(free))
        members[free] = {"name": free, **_with_members(free, options, depth + 1)}
    return own | {"members": list(members.values())}


def _configs(ensemble: str, choice: Any) -> list[tuple[str, Values]]:
    """Return the models that a name, a model file, a config or `{NAME: options}` stands for."""
    if isinstance(choice, str | Path):
        if not is_config_file(str(choice)):
            return [(str(choice), preset("model", str(choice)))]
        if not Path(choice).expanduser().is_file():
            raise UserError(
                f"{ensemble} lists the member {choice}, but there is no file of that name.",
                "Correct its path.",
            )
        return list(read_models(Path(choice)).items())
    if describes_a_model(choice):
        options = dict(choice)
        return [(str(options.pop("name", options.get("family", "torch_module"))), options)]
    if isinstance(choice, Mapping) and all(isinstance(one, Mapping) for one in choice.values()):
        return [
            (name, dict(one) if describes_a_model(one) else _merged(preset("model", name), one))
            for name, one in choice.items()
        ]
    raise UserError(
        f"{ensemble}'s member {choice!r} describes no model.",
        "Give a model's name, a model file, or a config with a `family`.",
    )


def _merged(config: Mapping[str, Any], changes: Mapping[str, Any]) -> Values:
    merged = dict(config)
    for key, value in changes.items():
        nested = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = _merged(merged[key], value) if nested else value
    return merged
