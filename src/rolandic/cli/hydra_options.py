"""Hydra's own options, `hydra.*`: each one takes effect, or is refused with what to use instead.

Rolandic uses Hydra to compose configs and to launch jobs, but keeps its own folders and logs. So
only the launcher's options, the sweeper's and the name of the output folder have any meaning.
"""

import logging
import re
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, read_write

from rolandic.cli.overrides import HYDRA_FOLDERS, Overrides, parse_value
from rolandic.common.errors import UserError, missing_extra, override, unknown
from rolandic.common.text import escape_interpolations, flattened
from rolandic.config.composer import Composer

log = logging.getLogger(__name__)

SAMPLER = "hydra/sweeper/sampler"
_OF_A_SWEEP = re.compile(r"hydra[./](launcher|sweeper)\b")
_PARAMS = re.compile(r"hydra\.sweeper\.params\b")
_FILLED_IN_BY_HYDRA = ("hydra.runtime.", "hydra.overrides.", "hydra.job.override_dirname")
_REMEDIES = {
    "mode": "Sweep with -m.",
    "searchpath": "Name your own configs' folder with --config-dir.",
    "verbose|job_logging|hydra_logging": "ROLANDIC_DEBUG=1 shows more of the log.",
    "job.name": "Name a Slurm job with hydra.launcher.name.",
    "job.env_": "Set the variable in the shell, or for Slurm in hydra.launcher.setup.",
    "run|sweep|output|job.chdir": "All output goes to the folder that `out` names.",
}


def check_hydra_options(composer: Composer, overrides: Overrides) -> None:
    """Refuse the options that nothing would read, and take `out` from Hydra's names for it."""
    _forget_optuna_plugin()
    in_files = _set_in_files(composer, overrides)
    mode = in_files.pop("hydra.mode", None)
    overrides.multirun |= mode in (RunMode.MULTIRUN, "MULTIRUN")
    folders = {key: in_files.pop(key) for key in HYDRA_FOLDERS if key in in_files}
    _take_folder(composer, overrides, folders)
    for key in (*overrides.hydra, *in_files):
        if not _OF_A_SWEEP.match(key):
            found = (text for start, text in _REMEDIES.items() if re.match(start, key[6:]))
            raise UserError(f"{key} would have no effect.", f"Leave it out. {next(found, '')}")
    if composer.command == "benchmark" or (composer.command == "train" and overrides.multirun):
        return
    reason = f"this `{composer.command}` command uses no launcher or sweeper"
    if overrides.hydra:
        raise UserError(
            f"{next(iter(overrides.hydra))} would have no effect: {reason}.",
            "Leave it out. Only `rolandic benchmark` and `rolandic train -m` use such options.",
        )
    if in_files:  # an experiment may serve several commands
        log.info(f"The config's `hydra` options are not used: {reason}.")


def sweep_config(composer: Composer, overrides: Overrides) -> DictConfig:
    """Check the launcher and sweeper, add `params` to the sweep, and return Hydra's config."""
    config = composer.with_hydra_node(overrides.fixed, _own_words(overrides)).hydra
    _check_launcher(config.launcher, overrides)
    _check_sweeper(config.sweeper, overrides, composer.command)
    for key, text in _params(config.sweeper, overrides).items():
        if not overrides.multirun:
            raise UserError("hydra.sweeper.params is read only in a sweep.", "Add -m.")
        if key not in (*overrides.fixed, *overrides.swept):
            overrides.add(f"{key}={text}")
    return config


def uses_optuna(sweeper: DictConfig) -> bool:
    return "optuna" in sweeper._target_


def search_options(hydra: DictConfig) -> dict[str, Any]:
    """Return the options that decide which settings a search tries, by their keys."""
    sweeper: Any = OmegaConf.to_container(hydra.sweeper, resolve=True)
    return {
        "hydra/sweeper": "optuna",
        SAMPLER: hydra.runtime.choices[SAMPLER],
        **{f"hydra.sweeper.{name}": sweeper[name] for name in ("n_trials", "n_jobs")},
        **{f"hydra.sweeper.sampler.{name}": value for name, value in sweeper["sampler"].items()},
    }


def as_shown(composer: Composer, overrides: Overrides, *, resolve: bool) -> dict[str, Any]:
    """Return the part of Hydra's config that has a meaning here, as plain data."""
    config = composer.with_hydra_node(overrides.fixed, _own_words(overrides))
    folder = {"dir": overrides.fixed.get("out")}
    with read_write(config.hydra):
        config.hydra.sweep.dir = escape_interpolations(folder["dir"] or "OUT") + "/jobs"
    parts = {
        name: OmegaConf.to_container(config.hydra[name], resolve=resolve)
        for name in ("launcher", "sweeper")
    }
    return {"sweep" if overrides.multirun else "run": folder, **parts}


def _own_words(overrides: Overrides) -> list[str]:
    """Return the `hydra.*` arguments with ++, so that Hydra leaves unknown keys to our checks."""
    return [
        word if "/" in key or word.startswith("~") else f"++{word.lstrip('+')}"
        for key, word in overrides.hydra.items()
        if not _PARAMS.match(key)
    ]


def _take_folder(composer: Composer, overrides: Overrides, in_files: Mapping[str, Any]) -> None:
    """Set `out` from Hydra's folder options. The command line takes precedence over files."""
    names, out = dict(overrides.folders), overrides.fixed.get("out")
    if not names and "out" not in overrides.fixed and in_files:
        names, out = dict(in_files), composer.with_hydra_node(overrides.fixed, ()).out
    if len(names) > 1:  # as in Hydra, one is for sweeps and the other for single runs
        del names[other := "hydra.run.dir" if overrides.multirun else "hydra.sweep.dir"]
        if other in overrides.folders:
            log.info(
                "note: %s is not used %s -m.", other, "with" if overrides.multirun else "without"
            )
    for key, text in names.items():
        folder = composer.interpolated(text, overrides.fixed) if "${" in text else text
        if out is not None and Path(out).expanduser().resolve() != Path(folder).resolve():
            raise UserError(
                f"out={out} and {key}={folder} disagree.",
                "Each names the output folder, so give only one.",
            )
        if "${now:" in text:
            log.info(
                "note: to resume this run, give %s in place of %s.", override("out", folder), key
            )
        overrides.fixed["out"] = out or folder


def _check_launcher(launcher: DictConfig, overrides: Overrides) -> None:
    if not is_dataclass(schema := OmegaConf.get_type(launcher)):
        return
    known = [field.name for field in fields(schema) if field.name != "_target_"]
    for name in (str(name) for name in launcher if name not in (*known, "_target_")):
        if not known:
            raise UserError(
                f"hydra.launcher.{name} would have no effect, since the jobs run in sequence.",
                "Choose hydra/launcher=joblib or hydra/launcher=submitit_slurm.",
            )
        # Submitit reads more keywords than Hydra lists, and checks those itself.
        is_added = overrides.hydra.get(f"hydra.launcher.{name}", "").startswith("+")
        if not (is_added and "submitit" in launcher._target_):
            raise unknown("option of hydra.launcher", name, known)
    if "joblib" in launcher._target_ and launcher.backend not in (None, "loky"):
        raise UserError("Hydra's joblib launcher always uses loky.", "Leave out its `backend`.")


def _check_sweeper(sweeper: DictConfig, overrides: Overrides, command: str) -> None:
    if uses_optuna(sweeper):
        if command != "benchmark":
            raise UserError(
                f"{command} cannot search, because it has no held-out trials on which to test the "
                "result.",
                "Search with `rolandic benchmark`, and then use `rolandic train --from ITS_OUT`.",
            )
        if find_spec("optuna") is None:
            raise missing_extra("optuna", "optuna")
        if not overrides.multirun:
            raise UserError("hydra/sweeper=optuna searches only in a sweep.", "Add -m.")
        if sweeper.direction != "maximize":
            raise UserError(
                f"hydra.sweeper.direction={sweeper.direction} would have no effect: a search "
                "always minimises RMSE and maximises every other metric.",
                "Leave it out, and choose the score with metric=NAME.",
            )
    elif not sweeper._target_.endswith("BasicSweeper"):
        raise unknown("hydra/sweeper", sweeper._target_, ("basic", "optuna"))
    else:
        for name, value in sweeper.items():
            if name not in ("_target_", "params") and value is not None:
                raise UserError(
                    f"hydra.sweeper.{name!s} would have no effect, since every combination runs.",
                    "Leave it out, or search with hydra/sweeper=optuna.",
                )


def _params(sweeper: DictConfig, overrides: Overrides) -> dict[str, Any]:
    """Return `hydra.sweeper.params` by dotted key, with the command line's on top of a file's.

    Those on the command line are read here, since Hydra cannot add them to its basic sweeper.
    """
    config: Any = OmegaConf.to_container(sweeper, resolve=True)
    params = dict(flattened(config["params"] or {}))
    for key, word in overrides.hydra.items():
        if not (match := _PARAMS.match(key)):
            continue
        value = parse_value(word.partition("=")[2])
        if option := key[match.end() + 1 :]:
            params[option] = value
        elif isinstance(value, dict):
            params.update(flattened(value))
        else:
            raise UserError(f"{word} is not a mapping.", "Write {KEY:'VALUES'}.")
    return params


def _set_in_files(composer: Composer, overrides: Overrides) -> dict[str, Any]:
    """Return the `hydra.*` values that the user's own config files change."""
    if len(composer.folders) == 1:  # our own configs set none, so composing twice is unnecessary
        return {}

    def values(chosen: Mapping[str, Any]) -> dict[str, Any]:
        tree: Any = OmegaConf.to_container(composer.with_hydra_node(chosen, ()).hydra)
        return dict(flattened(tree, "hydra."))

    changed, usual = values(overrides.fixed), values({})
    return {
        key: value
        for key, value in changed.items()
        if value != usual.get(key) and not key.startswith(_FILLED_IN_BY_HYDRA)
    }


def _forget_optuna_plugin() -> None:
    """Drop hydra-optuna-sweeper's schemas, which Hydra would apply to our files of the same names.

    The store has no method that removes an entry.
    """
    sweepers = ConfigStore.instance().repo["hydra"]["sweeper"]
    for name in ("optuna.yaml", "sampler"):
        sweepers.pop(name, None)
