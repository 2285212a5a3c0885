"""The shipped configs, read without Hydra."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from rolandic.common.errors import UserError, unknown

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the configs inside the package; a checkout keeps them at its top.
CONFIGS = (
    _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parents[1] / "configs"
)
GROUPS = ("dataset", "task", "preprocess", "model", "protocol", "trainer", "logger", "experiment")


def preset_files(group: str, folder: Path = CONFIGS) -> dict[str, Path]:
    return {path.stem: path for path in sorted((folder / group).glob("*.yaml"))}


def read_preset(group: str, name: str) -> dict[str, Any]:
    """A config file as it is written."""
    files = preset_files(group)
    if name not in files:
        raise unknown(group, name, files)
    return dict(yaml.safe_load(files[name].read_text("utf-8")) or {})


def preset(group: str, name: str) -> dict[str, Any]:
    """A preset's own options, without the name or group that they are nested under."""
    content = read_preset(group, name)
    return dict(content.get(name if group in ("model", "task") else group, content))


def is_model_file(choice: str) -> bool:
    return choice.endswith((".yaml", ".yml"))


def as_names(choice: Any) -> list[str]:
    """One choice from a group, or several, as a list."""
    return [str(name) for name in (choice if isinstance(choice, list | tuple) else [choice])]


def summary(path: Path) -> str:
    """A config's first comment."""
    lines = path.read_text("utf-8").splitlines()
    comments = (line.lstrip("# ") for line in lines if line.startswith("#"))
    return next((comment for comment in comments if not comment.startswith("@package")), "")


def unchosen_presets(models: Mapping[str, Any]) -> list[str]:
    """The shipped models that an experiment has options for, but that the user has left out."""
    return [name for name in preset_files("model") if "family" not in models.get(name, ["family"])]


def read_model_file(path: Path) -> dict[str, Any]:
    """A user's model config, by name. A `factory` file is looked for beside it."""
    path = path.expanduser()
    try:
        content = yaml.safe_load(path.read_text("utf-8-sig"))
    except (yaml.YAMLError, ValueError) as error:
        raise UserError(f"{path} is not valid YAML: {error}", "Correct that file.") from None
    models = {path.stem: content} if isinstance(content, dict) and "family" in content else content
    if not isinstance(models, dict) or not all(isinstance(one, dict) for one in models.values()):
        raise UserError(
            f"{path} describes no model.", "Give it a `family` and that family's options."
        )
    for config in models.values():
        file, _, name = str(config.get("factory")).rpartition(":")
        if file.endswith(".py") and (path.parent / file).is_file():
            config["factory"] = f"{(path.parent / file).absolute()}:{name}"
    return models
