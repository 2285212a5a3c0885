"""The config groups, and the model files that users give in place of a preset."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import yaml

from rolandic.common.errors import UserError
from rolandic.common.presets import CONFIGS, preset_files
from rolandic.common.presets import config_folders as config_folders
from rolandic.common.presets import preset as preset
from rolandic.models.own_config import found_beside

# Each is a folder of configs. A new group takes a line here.
GROUPS: dict[str, Literal["one", "several"]] = {
    "dataset": "one",
    "task": "several",
    "preprocess": "one",
    "model": "several",
    "protocol": "one",
    "recipe": "one",
    "trainer": "one",
    "callbacks": "several",
    "logger": "several",
    "experiment": "one",
}


def default_groups(command: str) -> list[str]:
    """The groups in the `defaults` of a command's own config."""
    named = {group for entry in _defaults(command) for group in entry}
    return [group for group in GROUPS if group in named]


def default_choices(command: str, group: str) -> list[str]:
    """What a command's own config chooses from a group."""
    return [name for entry in _defaults(command) for name in as_names(entry.get(group))]


def _defaults(command: str) -> list[dict[str, Any]]:
    defaults = yaml.safe_load((CONFIGS / f"{command}.yaml").read_text("utf-8"))["defaults"]
    return [entry for entry in defaults if isinstance(entry, dict)]


def is_model_file(choice: str) -> bool:
    return choice.lower().endswith((".yaml", ".yml"))


def as_names(choice: Any) -> list[str]:
    """One choice from a group, or several, as a list."""
    if choice is None:
        return []
    return [str(name) for name in (choice if isinstance(choice, list | tuple) else [choice])]


def summary(path: Path) -> str:
    """A config's first comment."""
    lines = path.read_text("utf-8").splitlines()
    comments = (line.lstrip("# ") for line in lines if line.startswith("#"))
    return next((comment for comment in comments if not comment.startswith("@package")), "")


def unchosen_presets(models: Mapping[str, Any]) -> list[str]:
    """The shipped models that an experiment has options for, but that the user has left out."""
    return [
        name
        for name in preset_files("model")
        if name in models and not describes_a_model(models[name])
    ]


def describes_a_model(content: Any) -> bool:
    return isinstance(content, Mapping) and ("family" in content or "_target_" in content)


def read_model_file(path: Path) -> dict[str, Any]:
    """A user's model config, by name. Its code and weights are looked for beside it."""
    path = path.expanduser()
    try:
        content = yaml.safe_load(path.read_text("utf-8-sig"))
    except (yaml.YAMLError, ValueError) as error:
        raise UserError(f"{path} is not valid YAML: {error}", "Correct that file.") from None
    models = {path.stem: content} if describes_a_model(content) else content
    if not isinstance(models, dict) or not all(isinstance(one, dict) for one in models.values()):
        raise UserError(
            f"{path} describes no model.", "Give it a `_target_` or a `family`, and their options."
        )
    return dict(found_beside(models, path.parent))
