"""The config groups and their presets, and the reading of a user's own config files."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import yaml

from rolandic.common.errors import UserError, unknown
from rolandic.common.frozen_code import read_once
from rolandic.common.shipped import shipped_folder
from rolandic.common.user_code import installed, package_folder

CONFIGS = shipped_folder("configs")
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

# Both lie far beyond real use, and well within what Hydra can work through.
MOST_LEVELS, _MOST_VALUES = 20, 100_000


class _Loader(yaml.SafeLoader):
    """MOABB's pipeline files also hold tuples."""


_Loader.add_constructor(
    "tag:yaml.org,2002:python/tuple",
    lambda loader, node: loader.construct_sequence(node),  # type: ignore[arg-type]
)


def config_folders() -> list[Path]:
    """Return our config folder, then those of installed packages. The first takes precedence."""
    folders = (package_folder(package) for _, package in installed("rolandic.configs"))
    return [CONFIGS, *filter(None, folders)]


def preset_files(group: str, folders: Sequence[Path] = ()) -> dict[str, Path]:
    """Return a group's configs by name, in these folders or else in all."""
    files: dict[str, Path] = {}
    for folder in folders or config_folders():
        for path in sorted((folder / group).glob("*.yaml")):
            files.setdefault(path.stem, path)
    return files


def preset(group: str, name: str) -> dict[str, Any]:
    """Return a preset's options, without the name or group that they are nested under."""
    if name not in (files := preset_files(group)):
        raise unknown(group, name, files)
    content: Any = yaml.safe_load(files[name].read_text("utf-8")) or {}
    return dict(content.get(name if group in ("model", "task") else group, content))


def default_groups(command: str) -> list[str]:
    """Return the groups in the `defaults` of a command's own config."""
    named = {group for entry in _defaults(command) for group in entry}
    return [group for group in GROUPS if group in named]


def default_choices(command: str, group: str) -> list[str]:
    """Return what a command's own config chooses from a group."""
    return [name for entry in _defaults(command) for name in as_names(entry.get(group))]


def _defaults(command: str) -> list[dict[str, Any]]:
    defaults = yaml.safe_load((CONFIGS / f"{command}.yaml").read_text("utf-8"))["defaults"]
    return [entry for entry in defaults if isinstance(entry, dict)]


def is_config_file(choice: str) -> bool:
    return choice.lower().endswith((".yaml", ".yml"))


def as_names(choice: Any) -> list[str]:
    """Return one choice from a group, or several, as a list."""
    if choice is None:
        return []
    return [str(name) for name in (choice if isinstance(choice, list | tuple) else [choice])]


def summary(path: Path) -> str:
    """Return a config's first comment."""
    lines = path.read_text("utf-8").splitlines()
    comments = (line.lstrip("# ") for line in lines if line.startswith("#"))
    return next((comment for comment in comments if not comment.startswith("@package")), "")


def read_config_file(path: Path) -> Any:
    """Return the content of a user's YAML file."""
    try:
        content = yaml.load(read_once(path.expanduser()).decode("utf-8-sig"), _Loader)
    except RecursionError:
        raise too_deep(str(path)) from None
    except (yaml.YAMLError, ValueError) as error:
        raise UserError(f"{path} is not valid YAML: {error}", "Correct that file.") from None
    check_config_size(content, str(path))
    return content


def check_config_size(content: Any, where: str) -> None:
    """Refuse a config that is too deep or too large, which YAML's aliases make in a few lines."""
    waiting, count = [(content, 0)], 0
    while waiting:
        value, depth = waiting.pop()
        if depth > MOST_LEVELS:
            raise too_deep(where)
        if isinstance(value, Mapping | list | tuple | range):
            if (count := count + len(value)) > _MOST_VALUES:
                raise UserError(f"{where} contains over {_MOST_VALUES:,} values.", "Shorten it.")
            items = value.values() if isinstance(value, Mapping) else value
            waiting += [(item, depth + 1) for item in items]


def too_deep(where: str) -> UserError:
    return UserError(
        f"{where} is nested more than {MOST_LEVELS} levels deep.",
        "No option needs that. Put quotes around a value that is meant as text.",
    )
