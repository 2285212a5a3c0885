"""A command's config from the shipped presets, for Python callers: the same result, no Hydra."""

from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import yaml

from rolandic.common.errors import UserError
from rolandic.workflows.presets import (
    CONFIGS,
    GROUPS,
    as_names,
    is_model_file,
    read_model_file,
    read_preset,
    unchosen_presets,
)

# Their files may hold any option, and may choose from the other groups.
_GLOBAL = ("experiment", "dataset")


def compose_config(command: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """`options` are the command line's: a group's choice, or a value under its dotted key."""
    config = yaml.safe_load((CONFIGS / f"{command}.yaml").read_text("utf-8"))
    defaults = _choices(config.pop("defaults"))
    choices = {group: options[group] for group in GROUPS if group in options}
    for group in (*_GLOBAL, "task"):
        for name in as_names(choices.get(group, defaults.get(group)) or []):
            choices = _choices(read_preset(group, name).get("defaults", [])) | choices
    for group, choice in (defaults | choices).items():
        for name in as_names(choice) if choice is not None else []:
            _merge(config, _content(group, name))
    for name in unchosen_presets(config.get("model", {})):
        del config["model"][name]
    for key, value in options.items():
        if key not in GROUPS:
            *parents, last = key.split(".")
            node = config
            for parent in parents:
                node[parent] = node[parent] if isinstance(node.get(parent), dict) else {}
                node = node[parent]
            node[last] = _plain(value)
    if unset := [key for key, value in config["dataset"].items() if value == "???"]:
        raise UserError(f"dataset.{unset[0]} is not set.", "Add it to the options.")
    return dict(config)


def _choices(defaults: list[Any]) -> dict[str, Any]:
    entries = [entry for entry in defaults if isinstance(entry, dict)]
    return {
        key.removeprefix("override /").partition("@")[0]: choice
        for entry in entries
        for key, choice in entry.items()
    }


def _content(group: str, name: str) -> dict[str, Any]:
    if group == "model" and is_model_file(name):
        return {group: read_model_file(Path(name))}
    content = read_preset(group, name)
    content.pop("defaults", None)
    return content if group in _GLOBAL or group in content else {group: content}


def _merge(into: dict[str, Any], more: Mapping[str, Any]) -> None:
    for key, value in more.items():
        if isinstance(value, dict) and isinstance(into.get(key), dict):
            _merge(into[key], value)
        else:
            into[key] = value


def _plain(value: Any) -> Any:
    """Paths, tuples, ranges and NumPy values as the plain data that a config holds."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range | np.ndarray):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    return str(value) if isinstance(value, PurePath) else value
