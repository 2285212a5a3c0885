"""Hydra's composition of a command's config."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from rolandic.common.errors import UserError, literal, unknown
from rolandic.common.text import escape_interpolations
from rolandic.workflows.presets import (
    CONFIGS,
    GROUPS,
    as_names,
    is_model_file,
    preset_files,
    read_model_file,
    unchosen_presets,
)

_ONE_OR_A_LIST = ("model", "task")


class Composer:
    """Hydra picks and merges the files. Values are set afterwards, so that they stay as typed."""

    def __init__(self, command: str, config_dir: Path | None = None) -> None:
        self.command = command
        self.folders = [CONFIGS, *([config_dir.absolute()] if config_dir else [])]
        self._composed: dict[tuple[str, ...], DictConfig] = {}

    def with_hydra_node(self, chosen: Mapping[str, Any], hydra: Sequence[str]) -> DictConfig:
        """The chosen groups' files merged, with Hydra's own settings."""
        choices = [self._choice(group, chosen[group]) for group in GROUPS if group in chosen]
        own_folders = ",".join(hydra_text(f"file://{folder}") for folder in self.folders[1:])
        arguments = (*choices, f"hydra.searchpath=[{own_folders}]", *hydra)
        if arguments not in self._composed:
            self._composed[arguments] = compose(
                self.command, list(arguments), return_hydra_config=True
            )
        return copy.deepcopy(self._composed[arguments])

    def config(self, chosen: Mapping[str, Any]) -> dict[str, Any]:
        """The resolved config as plain data. Unknown keys are left for the settings to refuse."""
        config = self.with_hydra_node(chosen, ())
        OmegaConf.set_struct(config, False)
        del config["hydra"]
        for name in unchosen_presets(config.get("model") or {}):
            del config.model[name]
        for name in as_names(chosen.get("model", [])):
            if is_model_file(name):
                config.merge_with({"model": escape_interpolations(read_model_file(Path(name)))})
        for key, value in chosen.items():
            if key not in GROUPS:
                OmegaConf.update(config, key, escape_interpolations(value), merge=False)
        plain: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        return dict(plain)

    def _choice(self, group: str, value: Any) -> str:
        if value is None and group == "experiment":
            return "~experiment"
        known = [name for folder in self.folders for name in preset_files(group, folder)]
        names = [name for name in as_names(value) if not (group == "model" and is_model_file(name))]
        for name in names:
            if name not in known:
                raise unknown(group, name, known)
        if group in _ONE_OR_A_LIST:
            return f"{group}={literal(names)}"
        if len(names) != 1:
            raise UserError(f"{group} takes one choice.", f"Sweep several with -m {group}=a,b.")
        return f"{group}={names[0]}"


def hydra_text(text: str) -> str:
    """Text as a value in Hydra's own override grammar."""
    return QuotedString(escape_interpolations(text), Quote.double).with_quotes()


@contextmanager
def composing(command: str, config_dir: Path | None = None) -> Iterator[Composer]:
    """Start Hydra on our configs and the user's, and put its errors in our words."""
    if config_dir is not None and not config_dir.is_dir():
        raise UserError(
            f"--config-dir {config_dir} is no folder.", "Give one with model/NAME.yaml."
        )
    try:
        with initialize_config_dir(str(CONFIGS), job_name="rolandic", version_base="1.3"):
            yield Composer(command, config_dir)
    except MissingMandatoryValue as error:
        raise UserError(f"{error.full_key} is not set.", f"Add {error.full_key}=...") from None
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        cause = " ".join(str(error).split("Config search path")[0].split()[:80])
        raise UserError(cause, f"`rolandic {command} --help` shows the options.") from None
