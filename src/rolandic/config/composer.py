"""A command's config, composed by Hydra for the command line and for Python alike."""

import copy
import re
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.utils import JobRuntime
from hydra.errors import HydraException
from hydra.types import RunMode
from hydra.version import VersionBase
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from rolandic.common.errors import UserError, literal, unknown
from rolandic.common.frozen_code import read_once
from rolandic.common.settings import Origins
from rolandic.common.text import escape_interpolations, flattened
from rolandic.config.datasets import DatasetChoice, dataset_keys, listed_in
from rolandic.config.models import describes_a_model, from_files, read_models
from rolandic.config.presets import (
    CONFIGS,
    GROUPS,
    as_names,
    check_config_size,
    config_folders,
    default_groups,
    is_config_file,
    preset_files,
    read_config_file,
    too_deep,
)
from rolandic.models.own_config import found_beside

_OBJECTS = ("callbacks", "logger")  # groups of `_target_` configs, which a file may hold too
_ONE_AT_A_TIME = threading.RLock()
_UNNESTED = re.compile(rb"\A(?!#\s*@package).*?^(_target_|family):", re.MULTILINE | re.DOTALL)
_ADD_HEADER = "Make `# @package _global_` the first line of the experiment's file."


class Config(dict[str, Any]):
    """A command's config as plain data, which also knows what the user has written."""

    def __init__(self, values: Mapping[str, Any], origins: Origins) -> None:
        super().__init__(values)
        self.origins = origins


class Composer:
    """Composes configs. Hydra merges the files, and values are set afterwards, exactly as typed."""

    def __init__(self, command: str, config_dir: Path | None = None) -> None:
        self.command = command
        self.folders = [*config_folders(), *([config_dir.absolute()] if config_dir else [])]
        self._default_groups = default_groups(command)
        self._composed: dict[tuple[str, ...], DictConfig] = {}

    def with_hydra_node(self, chosen: Mapping[str, Any], hydra: Sequence[str]) -> DictConfig:
        """Return the chosen groups' files merged, with Hydra's own settings."""
        chosen = self._with_listed_datasets(chosen)
        choices = [self._choice(group, chosen[group]) for group in GROUPS if group in chosen]
        own_folders = ",".join(hydra_text(f"file://{folder}") for folder in self.folders[1:])
        arguments = (*choices, f"hydra.searchpath=[{own_folders}]", *hydra)
        if arguments not in self._composed:
            self._composed[arguments] = compose(
                self.command, list(arguments), return_hydra_config=True
            )
            self._read_own_presets(arguments)
        return copy.deepcopy(self._composed[arguments])

    def config(self, chosen: Mapping[str, Any], start: Config | None = None) -> Config:
        """Return the merged config. Unknown keys are refused later, when the options are parsed.

        `start` replaces the defaults, except in the groups that `chosen` selects. A key that begins
        with ~ deletes an option.
        """
        chosen = _without_dataset_name(self._with_listed_datasets(chosen), start)
        deleted = {key[1:]: value for key, value in chosen.items() if key.startswith("~")}
        chosen = {key: value for key, value in chosen.items() if not key.startswith("~")}
        config, own_models = self._merged_files(chosen)
        typed = dict(chosen)
        if chosen.get("recipe"):  # Hydra has merged any experiment's `recipe` over this choice
            alone = self.with_hydra_node({"recipe": chosen["recipe"]}, ()).recipe
            typed["recipe"] = OmegaConf.to_container(alone)
            config.recipe = {**config.recipe, **alone}
        replaced = GROUPS.keys() & chosen.keys()
        for key, value in (start or {}).items():
            if key not in replaced:
                config[key] = escape_interpolations(value)
        for key, value in deleted.items():
            _delete(config, key, value)
        filed: Any = OmegaConf.to_container(config)
        retyped = start.origins.typed if start else {}  # these stand in `start`, but in no file
        overridden = frozenset(k for k, _ in flattened(filed) if k in chosen and k not in retyped)
        for key, value in chosen.items():
            if key not in GROUPS:
                _make_room_for_keywords(config, key)
                OmegaConf.update(config, key, escape_interpolations(value), merge=False)
        plain: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        if "select" in plain:
            raise UserError("select is an option of one model.", "Write model.NAME.select={...}.")
        # An ensemble's members are mostly presets, whose values the user has not written.
        files_of = [
            name for name in own_models if "members" not in (plain.get("model") or {}).get(name, ())
        ]
        groups = frozenset({"recipe", *(f"model.{name}" for name in files_of)})
        written = Origins(written=self._written(chosen)).without(*deleted).written
        origins = Origins(typed, groups, written, overridden=overridden)
        if start is not None:
            origins = origins.on_top_of(start.origins.without(*replaced, *deleted))
        return Config(plain, origins)

    def interpolated(self, text: str, chosen: Mapping[str, Any]) -> str:
        """Return the text with each `${...}` filled in, as Hydra does for its own options."""
        config = self.with_hydra_node(chosen, ())
        OmegaConf.set_struct(config, False)
        typed = sorted(f"{key}={literal(value)}" for key, value in chosen.items())
        config.hydra.job.override_dirname = escape_interpolations(",".join(typed))
        job = self.config(chosen)
        # Hydra records no choice that is a list, as those of `model` always are here.
        config.hydra.runtime.choices.model = "_".join(job.get("model") or ())
        # Hydra's own resolver works only within a job, but its config is at hand.
        filled = {"out": text.replace("${hydra:", "${hydra.")}
        config.merge_with(escape_interpolations(dict(job)), filled)
        return str(config.out)

    def _read_own_presets(self, arguments: Sequence[str]) -> None:
        """Read the user's files that Hydra has merged, so that a run folder keeps them too."""
        if len(self.folders) == 1:
            return
        loader = GlobalHydra.instance().config_loader()
        merged = loader.compute_defaults_list(self.command, list(arguments), RunMode.RUN).defaults
        names = {f"{one.config_path}".removesuffix(".yaml") for one in merged}
        for file in (folder / f"{name}.yaml" for folder in self.folders[1:] for name in names):
            if file.is_file():
                read_once(file)

    def _merged_files(self, chosen: Mapping[str, Any]) -> tuple[DictConfig, set[str]]:
        """Return the merged presets and files, and the names of the user's own models."""
        config = self.with_hydra_node(chosen, ())
        OmegaConf.set_struct(config, False)
        del config["hydra"]
        if "dataset" in chosen:
            config.dataset = self._datasets(chosen)
        if config.get("experiment"):  # where Hydra puts the keys of a file without that header
            raise UserError("The experiment's options would have no effect.", _ADD_HEADER)
        for name, options in list((config.get("model") or {}).items()):
            # An experiment has options for all its models, also those that the user has left out.
            if name in preset_files("model") and not describes_a_model(options):
                del config.model[name]
        files = {name: self._model_file(name) for name in as_names(chosen.get("model", []))}
        read = {file.expanduser().resolve(): read_models(file) for file in files.values() if file}
        models = from_files(read, [name for name, file in files.items() if not file])
        config.merge_with({"model": escape_interpolations(models)} if models else {})
        for group in _OBJECTS:
            for name in filter(is_config_file, as_names(chosen.get(group))):
                config.merge_with({group: escape_interpolations(_read_objects(Path(name)))})
        if _is_own_protocol(chosen.get("protocol")):
            config.protocol = escape_interpolations(_own_protocol(chosen["protocol"]))
        added = preset_files("model", self.folders).keys() - preset_files("model")
        return config, {*models, *added}

    def _with_listed_datasets(self, chosen: Mapping[str, Any]) -> Mapping[str, Any]:
        """Add the datasets that an experiment lists, since Hydra would merge them into one."""
        file = preset_files("experiment", self.folders).get(str(chosen.get("experiment")))
        listed = listed_in(read_config_file(file)) if file else []
        return {"dataset": listed, **chosen} if listed else chosen

    def _datasets(self, chosen: Mapping[str, Any]) -> Any:
        """Return the options of the chosen dataset, or those of each of several under its key."""
        nodes, keys = {}, dataset_keys(chosen["dataset"])
        for key, name in keys.items():
            choice = DatasetChoice.read(name, key, self.folders)
            start = self.with_hydra_node({**chosen, "dataset": name}, ()).dataset
            options: Any = {} if choice.is_whole else OmegaConf.to_container(start)
            # An experiment's options are for all of the datasets, unless they stand under a key.
            named = {one: options.pop(one) for one in keys if isinstance(options.get(one), dict)}
            nodes[key] = options | escape_interpolations(choice.options) | named.get(key, {})
        return nodes if len(nodes) > 1 else nodes[key]

    def _written(self, chosen: Mapping[str, Any]) -> dict[str, Any]:
        """Return the values in the user's own experiment that the command leaves as they are."""
        name = chosen.get("experiment")
        file = preset_files("experiment", self.folders).get(str(name))
        if file is None or name in preset_files("experiment"):
            return {}
        values = flattened(read_config_file(file) or {})
        return {
            k: v for k, v in values if k not in chosen and not k.startswith(("defaults", "hydra"))
        }

    def _model_file(self, name: str) -> Path | None:
        """Return a user's file, or a preset that does not nest its options under its name."""
        if is_config_file(name):
            return Path(name)
        file = preset_files("model", self.folders).get(name)
        return file if file and _UNNESTED.search(file.read_bytes()) else None

    def _choice(self, group: str, value: Any) -> str:
        if value is None and group == "experiment":
            return "~experiment"
        if value is None and group == "recipe":
            return "~recipe"
        if group == "protocol" and _is_own_protocol(value):
            value = "within_session"  # which is replaced once the files are merged
        if group == "dataset" and (keys := dataset_keys(value)):
            # The first of several chooses the task and the other groups, if it chooses any.
            key, name = next(iter(keys.items()))
            value = DatasetChoice.read(name, key, self.folders).preset
        known, files = preset_files(group, self.folders), group in ("model", *_OBJECTS)
        names = [name for name in as_names(value) if not (files and is_config_file(name))]
        names = [name for name in names if not (group == "model" and self._model_file(name))]
        for name in names:
            if name not in known:
                raise unknown(group, name, known)
        key = group if group in self._default_groups else f"+{group}"
        if GROUPS[group] == "several":
            return f"{key}={literal(names)}"
        if len(names) != 1:
            raise UserError(f"{group} takes one choice.", f"Sweep several with -m {group}=a,b.")
        return f"{key}={names[0]}"


def _without_dataset_name(chosen: Mapping[str, Any], start: Config | None) -> Mapping[str, Any]:
    """Let `dataset.NAME.KEY` stand for `dataset.KEY` where NAME is the only dataset."""
    typed = {**(start.origins.typed if start else {}), **chosen}
    if len(names := list(dataset_keys(typed.get("dataset")))) != 1:
        return chosen
    prefix = re.compile(rf"^(~?dataset\.){re.escape(names[0])}\.")
    return {prefix.sub(r"\1", key): value for key, value in chosen.items()}


def _read_objects(path: Path) -> dict[str, Any]:
    content = read_config_file(path)
    if not isinstance(content, dict):
        raise UserError(
            f"{path} does not describe a callback or a logger.",
            "Give it a `_target_` and its keywords.",
        )
    objects = {path.stem: content} if "_target_" in content else content
    return dict(found_beside(objects, path.expanduser().parent))


def _is_own_protocol(choice: Any) -> bool:
    return isinstance(choice, Mapping) or (isinstance(choice, str) and is_config_file(choice))


def _own_protocol(choice: Mapping[str, Any] | str) -> Mapping[str, Any]:
    """Return the `protocol.*` options in a file or a mapping. A `_target_` is a splitter."""
    if isinstance(choice, str):
        path = Path(choice).expanduser()
        if not isinstance(choice := found_beside(read_config_file(path), path.parent), Mapping):
            raise UserError(f"{path} describes no protocol.", "Give it a splitter's `_target_`.")
    return {"name": "splitter", "splitter": choice} if "_target_" in choice else choice


def _delete(config: DictConfig, key: str, expected: Any) -> None:
    """Delete an option, so that its default applies. `~key=value` does so only if it has that."""
    if GROUPS.get(key) == "several" and expected is not None:
        key, expected = f"{key}.{expected}", None
    if key in GROUPS:
        config[key] = {}
        return
    parent, _, name = key.rpartition(".")
    owner = OmegaConf.select(config, parent)
    if not isinstance(owner, DictConfig) or name not in owner:
        raise UserError(
            f"~{key} has nothing to delete, since no chosen config sets {key}.",
            "Leave it out, or correct the name. `--cfg job` shows the options.",
        )
    if expected is not None and owner[name] != expected:
        raise UserError(f"{key} is {owner[name]}, and not {literal(expected)}.", f"Write ~{key}.")
    del owner[name]


def _make_room_for_keywords(config: DictConfig, key: str) -> None:
    """Turn `optimizer: NAME` into a mapping, so that `optimizer.momentum` can be set."""
    parent = key.rpartition(".")[0]
    named = re.search(r"\.(optimizer|scheduler|loss|(terms|augment)\.\d+)$", parent)
    if named and isinstance(name := OmegaConf.select(config, parent), str):
        OmegaConf.update(config, parent, {"name": name}, merge=False)


def compose_config(
    command: str, options: Mapping[str, Any], config_dir: Path | None = None
) -> Config:
    """Compose a command's config from options, each a group's choice or a dotted key's value."""
    with composing(command, config_dir) as composer:
        return composer.config(plain_options(options))


def plain_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options of a Python call as the command line would give them."""
    for key, value in options.items():
        check_config_size(value, key)
    return dict(as_plain_data(options))


def as_plain_data(value: Any) -> Any:
    """Return paths, ranges, NumPy values and a caller's own config nodes as plain data."""
    if isinstance(value, Mapping):
        return {str(key): as_plain_data(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return as_plain_data(value.tolist())
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        items = sorted(value, key=str) if isinstance(value, set | frozenset) else value
        return [as_plain_data(item) for item in items]
    return str(value) if isinstance(value, PurePath) else value


def hydra_text(text: str) -> str:
    """Return text as a value in Hydra's own override grammar."""
    return QuotedString(escape_interpolations(text), Quote.double).with_quotes()


@contextmanager
def composing(command: str, config_dir: Path | None = None) -> Iterator[Composer]:
    """Start Hydra on our configs and the user's, and put its errors in our words."""
    if config_dir is not None and not config_dir.is_dir():
        raise UserError(
            f"--config-dir {config_dir} is not a folder.",
            "Give a folder with files such as model/NAME.yaml.",
        )
    try:
        with _borrowed_hydra():
            yield Composer(command, config_dir)
    except RecursionError:
        raise too_deep("one of the configs") from None
    except MissingMandatoryValue as error:
        raise UserError(f"{error.full_key} is not set.", f"Add {error.full_key}=...") from None
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        cause = " ".join(str(error).split("Config search path")[0].split()[:80])
        see_help = f"`rolandic {command} --help` shows the options."
        raise UserError(cause, _ADD_HEADER if "@experiment" in cause else see_help) from None


@contextmanager
def _borrowed_hydra() -> Iterator[None]:
    """Give us Hydra's global state within the block, and restore the caller's afterwards."""
    with _ONE_AT_A_TIME:
        state, version, job = GlobalHydra.instance(), VersionBase.instance(), JobRuntime()
        theirs = state.hydra, version.version_base, job.get("name")
        state.clear()
        try:
            # As a context manager, this would put a copy in the place of the caller's objects.
            initialize_config_dir(str(CONFIGS), job_name="rolandic", version_base="1.3")
            yield
        finally:
            state.hydra, version.version_base, name = theirs
            job.set("name", name)
