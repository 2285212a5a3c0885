"""Gather what a run folder must keep, beside its results, so that the run can be repeated.

That is the command, each point's options as they were composed, the user's source files, and
digests of the data. `workflows/repeat.py` reads it.
"""

import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rolandic.common import frozen_code
from rolandic.common.code_digest import FITS, LIBRARIES, code_at, library_version, our_files
from rolandic.common.errors import UserError, literal
from rolandic.common.frozen_code import Code
from rolandic.common.settings import Origins
from rolandic.common.storage import digest, file_digest
from rolandic.common.text import shared_key
from rolandic.common.user_code import code_root, is_given, place_of
from rolandic.config.composer import Config
from rolandic.config.models import with_members_spelled
from rolandic.config.options import Benchmark
from rolandic.config.presets import CONFIGS, is_config_file
from rolandic.models.config import FAMILIES
from rolandic.models.own_config import CODE_KEYS, values_of, weight_files
from rolandic.results.held_source import HeldSource
from rolandic.workflows.participants import KeptParticipants

# These say where results are sent and where work is done, so a repeated run never inherits them.
NOT_REPEATED = ("out", "dry_run", "logger", "sweep")

_MAY_HOLD_A_PASSWORD = re.compile(r"[-+]*(logger\.|hydra\.(sweeper\.storage|launcher\.))")
_SETS_UP_A_SERVICE = re.compile(rb"\b(storage|setup|api_key|token|password)\s*:")


@dataclass(frozen=True)
class Invocation:
    """The command that started a run."""

    words: Sequence[str] = ()  # of the command line; a Python call has none
    search: Mapping[str, Any] | None = None  # its `space` as typed, and its sweeper's options
    tried: Sequence[Mapping[str, Any]] = ()  # the values in that space which may name code
    # Only if it repeats an earlier run:
    earlier_commands: Sequence[Sequence[str]] = ()
    source: Mapping[Path, str] = field(default_factory=dict)  # its source files, with their names
    participants: KeptParticipants | None = None  # where its table came from a file


@dataclass(frozen=True)
class RepeatRecord:
    """The source files, record and participants that a run folder keeps for repeating."""

    source: HeldSource
    environment: dict[str, Any]
    participants: KeptParticipants | None


def repeat_record_of(
    benchmarks: Sequence[Benchmark], out: Path, invocation: Invocation
) -> RepeatRecord:
    """Return the record for repeating these points, or a search from its starting point."""
    configs = [stored_options(one.config, NOT_REPEATED) for one in benchmarks]
    points = [
        {
            **stored,
            "swept": dict(one.swept),
            "unnamed": sorted(one.unnamed),
            "model_names": dict(one.model_names),
            "scored": [*one.models, *filter(None, [one.init and one.init.replaces])],
        }
        for one, stored in zip(benchmarks, configs, strict=True)
    ]
    code = _code(benchmarks, [*(one["config"] for one in configs), *invocation.tried])
    source = HeldSource.gather(code, _config_files(), invocation.source)
    words = invocation.words or [
        f"{key}={literal(value)}" for key, value in benchmarks[0].config.origins.typed.items()
    ]
    repeat = {
        "commands": [*invocation.earlier_commands, ["benchmark", *_without_secrets(words)]],
        "points": as_differences(points),
        "search": invocation.search,
        "source": source.as_json(),
        "libraries": _libraries(code),
        "our_code": our_files(*FITS),
        **describe_data(benchmarks),
    }
    # The first finds a project that has moved with its run, and the second one that has not.
    started_in = [os.path.relpath(Path.cwd(), out.resolve()), str(Path.cwd())]
    return RepeatRecord(
        source, {"repeat": repeat, "started_in": started_in}, invocation.participants
    )


def stored_options(config: Config, without: Collection[str]) -> dict[str, Any]:
    """Return a config and its origins as plain data that depends on no preset or config file."""
    values = {key: value for key, value in config.items() if key not in without}
    values["model"] = with_members_spelled(values["model"])
    origins = config.origins.without(*without)
    return {
        "config": _within_project(values),
        "typed": origins.typed,
        "files": sorted(origins.files),
        "written": origins.written,
        "overridden": sorted(origins.overridden),
    }


def origins_in(stored: Mapping[str, Any]) -> Origins:
    files, overridden = frozenset(stored["files"]), frozenset(stored["overridden"])
    return Origins(stored["typed"], files, stored["written"], overridden=overridden)


def as_differences(stored: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Leave out of each later config the groups that are as in the first."""
    shared = stored[0]["config"] if stored else {}
    return [dict(one) for one in stored[:1]] + [
        {
            **one,
            "config": {k: v for k, v in one["config"].items() if k not in shared or shared[k] != v},
            "lacks": sorted(shared.keys() - one["config"].keys()),
        }
        for one in stored[1:]
    ]


def whole_config(first: Mapping[str, Any], one: Mapping[str, Any]) -> dict[str, Any]:
    """Return the config of one of those that `as_differences` gave."""
    whole = first["config"] | one["config"]
    return {key: value for key, value in whole.items() if key not in one.get("lacks", ())}


def describe_data(benchmarks: Sequence[Benchmark]) -> dict[str, Any]:
    """Return digests of each subject's files and of starting weights, independent of our code."""
    data: dict[str, dict[str, dict[str, None]]] = {}
    weights: dict[str, str] = {}
    loaders = {
        digest([one.source.as_json(), task.as_json(), one.dataset_names]): (one, one.loader(task))
        for one in benchmarks
        for task in one.tasks
    }
    for benchmark, loader in loaders.values():
        for subject in loader.source.chosen_subjects(loader.task):
            own, name = loader.at_home(subject)
            dataset = benchmark.dataset_names[loader.source.home(subject).key]
            with suppress(UserError):  # the subject's units say why
                found = own.source.fingerprint(name, own.task)
                data.setdefault(dataset, {}).setdefault(name, {})[found] = None
    for benchmark in benchmarks:
        for model in benchmark.models.values():
            for source in model.starting_weights:
                weights[file_digest(weight_files(source).tensors)] = model.name
        if benchmark.init:
            weights[benchmark.init.base.digest] = benchmark.init.base.config.name
    digests = {key: {name: list(own) for name, own in one.items()} for key, one in data.items()}
    return {"data": digests, "weights": weights}


def _code(benchmarks: Sequence[Benchmark], configs: Sequence[Any]) -> dict[str, Code]:
    """Return the code behind each file and module that the run names, as it was hashed."""
    code = {}
    for factory in dict.fromkeys(factories_in(configs)):
        if not is_given(factory):
            with suppress(UserError):  # what nothing reads need not exist
                code[place_of(factory)] = code_at(code_root(factory))
    return code | {name: code_at(name) for name in sorted(set(_modules(benchmarks)))}


def factories_in(options: Any, key: str = "") -> Iterator[str]:
    """Yield each `_target_`, also where a key is dotted or lists several to choose from."""
    if isinstance(options, Mapping):
        for name, value in options.items():
            yield from factories_in(value, str(name))
    elif isinstance(options, list | tuple):
        for item in options:
            yield from factories_in(item, key)
    elif isinstance(options, str) and names_code(key):
        yield options


def _modules(benchmarks: Sequence[Benchmark]) -> Iterator[str]:
    """Yield the modules that a run reaches through a plugin or one of MOABB's pipelines."""
    for benchmark in benchmarks:
        yield from (type(one).__module__ for one in benchmark.source.datasets.values())
        yield type(benchmark.protocol).__module__
        for leaf in (leaf for model in benchmark.models.values() for leaf in model.leaves):
            yield FAMILIES.module(leaf.family)
            if leaf.family == "moabb_pipeline":
                yield from values_of(leaf.options.get("pipeline"), "from")


def _libraries(code: Mapping[str, Code]) -> dict[str, str]:
    imported = (name for one in code.values() for name in one.libraries)
    # Those that the user's code imports go by their modules, and ours by their distributions.
    names = dict.fromkeys([*LIBRARIES, *(name for name in imported if name != "sklearn")])
    return {name: version for name in names if (version := library_version(name))}


def _config_files() -> dict[Path, bytes]:
    """Return the user's YAML files. They are kept only for reference: their values are stored."""
    return {
        file: content
        for file, content in frozen_code.current().contents.items()
        if is_config_file(file.name)
        and not (file.is_relative_to(CONFIGS) or _SETS_UP_A_SERVICE.search(content))
    }


def _without_secrets(words: Sequence[str]) -> list[str]:
    return [
        f"{word.partition('=')[0]}=..." if _MAY_HOLD_A_PASSWORD.match(word) else word
        for word in words
    ]


def _within_project(config: Any, key: str = "") -> Any:
    """Return the config with relative paths for the data under the working directory."""
    if isinstance(config, Mapping):
        return {name: _within_project(value, f"{key}.{name}") for name, value in config.items()}
    if isinstance(config, list):
        return [_within_project(item, key) for item in config]
    is_path = names_data(key) and isinstance(config, str)
    return config.removeprefix(f"{Path.cwd()}{os.sep}") if is_path else config


def names_code(key: str) -> bool:
    return key.rpartition(".")[2] in CODE_KEYS


def names_data(key: str) -> bool:
    """Return whether an option is the path of data or weights. Its key starts with a dot."""
    is_listed = shared_key(key[1:]) in ("dataset.root", "init", "participants")
    return is_listed or key.endswith(".weights")
