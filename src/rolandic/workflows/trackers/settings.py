"""Group a sweep's entries into wandb runs, and give each run its name and id."""

import os
import re
import secrets
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import yaml

from rolandic.common.disclosure import is_private, stand_ins, without_names, without_private_options
from rolandic.common.settings import Settings
from rolandic.common.storage import digest, write_text
from rolandic.config.datasets import chooses_data
from rolandic.config.options import Benchmark
from rolandic.evaluation.variants import PLAIN, Variant
from rolandic.results.entries import Entry
from rolandic.results.run_folder import IDENTITY

# Only a network reads these groups.
_FOR_NETWORKS = ("recipe", "trainer", "callbacks")
# These change no result, and a logger's options may hold a password.
_NO_PART_OF_A_RESULT = ("logger", "dry_run", "overwrite", "sweep")
# These columns tell settings apart that have the same pipeline.
_NAMING = ("dataset", "task", "seed")


@dataclass(frozen=True)
class ModelSetting:
    """One model with one setting, on all its subjects. Its name and config are safe to share."""

    entries: tuple[Entry, ...]
    name: str
    config: Mapping[str, Any]

    @property
    def variant(self) -> Variant:
        return Variant.named(self.entries[0].traits["variant"])


class RunIndex(Settings):
    """The record from which a later command finds the folder's runs and subject numbers."""

    subjects: tuple[str, ...] = ()  # wandb knows them by their place here, counted from 1
    ids: Mapping[str, str] = {}  # of the runs, by the `mark` of each entry that they hold

    @classmethod
    def read(cls, file: Path) -> "RunIndex":
        try:
            return cls.model_validate_json(file.read_bytes())
        except (OSError, ValueError):
            return cls()


def mark(entry: Entry) -> str:
    """Return a key of the entry's result, which stays the same when a sweep grows around it."""
    return digest([entry.traits["model"], entry.traits["variant"], entry.unit and entry.unit.key])


def assign_ids(
    file: Path, index: RunIndex, settings: Sequence[ModelSetting], place: object
) -> list[str]:
    """Return each setting's run id, and record it in the file.

    A setting that shares a result with an earlier run of the same `place` resumes that run.
    """
    known, ids = dict(index.ids), dict[str, None]()
    for setting in settings:
        marks = [digest([place, mark(entry)]) for entry in setting.entries if entry.unit]
        if any(known.get(one) in ids for one in marks):  # two settings have the same results
            marks = [digest([one, setting.name]) for one in marks]
        free = (known[one] for one in marks if one in known and known[one] not in ids)
        ids[run_id := next(free, new_id())] = None
        known |= dict.fromkeys(marks, run_id)
    write_text(file, index.changed(ids=known).model_dump_json())
    return list(ids)


def new_id() -> str:
    """Return a random id, since wandb never takes that of a deleted run again."""
    return secrets.token_hex(6)


def model_settings(
    benchmarks: Sequence[Benchmark], entries: Sequence[Entry], subjects: Sequence[str]
) -> list[ModelSetting]:
    """Group the entries by all that tells them apart, except the subject."""
    groups: dict[tuple[Any, ...], list[Entry]] = {}
    for entry in entries:
        key = tuple(entry.identity[column] for column in IDENTITY if column != "subject")
        groups.setdefault(key, []).append(entry)
    numbers = stand_ins(entry.identity for entry in entries)
    folders = stand_ins(benchmark.swept for benchmark in benchmarks)
    varied = [one for one in _NAMING if len({entry.identity[one] for entry in entries}) > 1]
    settings = []
    for own in groups.values():
        if planned := next((entry for entry in own if entry.unit), None):
            identity = _public_identity(planned, numbers)
            identity["dataset"] = _public_dataset(benchmarks[planned.points[0]], planned, folders)
            name = " ".join([identity["pipeline"], *(f"{one}={identity[one]}" for one in varied)])
            config = _config(benchmarks[planned.points[0]], planned, identity)
            settings.append(ModelSetting(tuple(own), *without_names([name, config], subjects)))
    return settings


def agents_setting(settings: Sequence[ModelSetting]) -> tuple[ModelSetting, list[ModelSetting]]:
    """Return the setting that `wandb agent` optimises, with all its seeds, and the others.

    That is the first of those that read the most of the agent's parameters.
    """
    parameters: set[str] = set()
    with suppress(OSError, KeyError, TypeError, yaml.YAMLError):
        text = Path(os.environ["WANDB_SWEEP_PARAM_PATH"]).read_text("utf-8")
        parameters = set(yaml.safe_load(text))

    def rank(setting: ModelSetting) -> tuple[bool, int]:
        reads = setting.entries[0].reads
        return setting.variant is PLAIN, len(reads & parameters if parameters else reads)

    def without_seed(setting: ModelSetting) -> list[str]:
        return [setting.entries[0].identity[one] for one in ("dataset", "task", "pipeline")]

    chosen = max(settings, key=rank)
    seeds = [one for one in settings if without_seed(one) == without_seed(chosen)]
    others = [one for one in settings if without_seed(one) != without_seed(chosen)]
    entries = tuple(entry for one in seeds for entry in one.entries)
    return replace(chosen, entries=entries, name=re.sub(r" seed=\d+$", "", chosen.name)), others


def public_config(config: Mapping[str, Any], *, trains_a_network: bool) -> dict[str, Any]:
    """Return the options that a model's result depends on, less those that name files or people."""
    unread = (*_NO_PART_OF_A_RESULT, *(() if trains_a_network else _FOR_NETWORKS))
    return without_private_options({k: v for k, v in config.items() if k not in unread})


def _config(benchmark: Benchmark, entry: Entry, identity: Mapping[str, Any]) -> dict[str, Any]:
    assert entry.unit is not None
    model, resolved = entry.unit.model, benchmark.resolved
    own = {
        "model": {model.name: resolved["model"][model.name]},
        "task": entry.unit.loader.task.as_json(),
        "protocol": entry.unit.protocol.as_json(),
    }
    config = public_config(resolved | own, trains_a_network=model.takes_recipe)
    config |= {"pipeline": identity["pipeline"], "variant": entry.traits["variant"]}
    config |= {"model_name": entry.traits["model"], "dataset_name": identity["dataset"]}
    # Each swept key is also stored as it was typed, as in wandb's own sweeps.
    for key in benchmark.swept.keys() & identity.keys():
        is_group = isinstance(config.get(key), Mapping)
        config[f"{key}_choice" if is_group else key] = identity[key]
    return config


def _public_dataset(
    benchmark: Benchmark, entry: Entry, numbers: Mapping[tuple[str, str], str]
) -> str:
    """Return the entry's dataset, with a number in the place of a folder that has named it."""
    shown, own = (
        one[entry.dataset_key] for one in (benchmark.dataset_names, benchmark.source.names)
    )
    roots = [(k, str(v)) for k, v in benchmark.swept.items() if chooses_data(k) and is_private(k)]
    dataset: str = entry.identity["dataset"]
    if shown == own or not roots:
        return dataset
    return own + "".join(numbers[root] for root in roots) + dataset.removeprefix(shown)


def _public_identity(entry: Entry, numbers: Mapping[tuple[str, str], str]) -> dict[str, Any]:
    identity = dict(entry.identity)
    for key in filter(is_private, entry.identity):
        value = str(entry.identity[key])
        identity[key] = numbers[key, value]
        in_name = rf"(?<={re.escape(key.rpartition('.')[2])}=){re.escape(value)}(?=,|$)"
        identity["pipeline"] = re.sub(in_name, identity[key], identity["pipeline"])
    return identity
