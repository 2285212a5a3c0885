"""Define a run's entries, and build its tables and its record of the environment from them."""

import platform
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from rolandic import __version__
from rolandic.common.errors import UserError
from rolandic.common.threads import available_cores
from rolandic.evaluation.variants import Variant
from rolandic.results.epochs import epoch_limit
from rolandic.results.run_folder import IDENTITY, LEADING_COLUMNS, UnitStore

if TYPE_CHECKING:
    from rolandic.evaluation.unit import Unit

UNFINISHED = "its job ended before it finished. Run the same command again to resume."

_LIBRARIES = (
    *("torch", "pytorch-lightning", "numpy", "scipy", "numba", "scikit-learn"),
    *("mne", "moabb", "braindecode", "hydra-core"),
)


class StoredEntry(NamedTuple):
    """The plain data of an entry that is needed to build its table rows."""

    identity: Mapping[str, Any]
    traits: Mapping[str, Any]
    key: str | None  # of its unit; None where that cannot run
    error: str | None
    epoch_limit: int | None


@dataclass(frozen=True)
class Entry:
    """A unit's place in a run. Two entries may share a unit."""

    identity: Mapping[str, Any]  # the IDENTITY columns, then the swept options
    traits: Mapping[str, Any]  # more columns of results.csv and folds.csv
    unit: "Unit | None"  # None where the subject's data cannot be found
    error: UserError | None = None
    points: tuple[int, ...] = ()  # the benchmarks of the sweep that ask for it
    reads: frozenset[str] = frozenset()  # the user's keys that its result depends on
    dataset_key: str = ""  # where the run joins several datasets

    @property
    def subject(self) -> str:
        """The subject's name among all those of the run, such as lab/1."""
        return "/".join(filter(None, [self.dataset_key, self.identity["subject"]]))

    @property
    def pipeline(self) -> tuple[str, str]:
        """The dataset and pipeline, which the entries of all subjects and seeds share."""
        return self.identity["dataset"], self.identity["pipeline"]

    @property
    def title(self) -> str:
        return "{dataset} subject {subject} {pipeline} seed {seed}".format_map(self.identity)

    def stored(self) -> StoredEntry:
        if (unit := self.unit) is None or self.error:
            return StoredEntry(self.identity, self.traits, None, str(self.error), None)
        limit = epoch_limit(unit.model, unit.trainer.max_epochs, unit.loader.task.goal)
        return StoredEntry(self.identity, self.traits, unit.key, None, limit)


def keys_read_by(entries: Sequence[Entry]) -> set[str]:
    return {key for entry in entries for key in entry.reads}


def merged_tables(entries: Sequence[Entry], store: UnitStore) -> dict[str, pd.DataFrame]:
    return stored_tables([entry.stored() for entry in entries], store)


def stored_tables(entries: Sequence[StoredEntry], store: UnitStore) -> dict[str, pd.DataFrame]:
    """Label and stack the tables of the entries' units. A unit without a result is a failure."""
    parts: dict[str, list[pd.DataFrame]] = {name: [] for name in LEADING_COLUMNS}
    for entry in entries:
        tables = store.load(entry.key) if entry.key else None
        if tables is not None:
            variant = Variant.named(entry.traits.get("variant"))
            own = variant.name if variant.shares_fits else ""
            names = ((*name.rpartition(":"), table) for name, table in tables.items())
            tables = {name: table for part, _, name, table in names if part == own}
            if "curves" in tables:
                tables["folds"]["epoch_limit"] = entry.epoch_limit
        else:
            reason = entry.error or (entry.key and store.failure(entry.key)) or UNFINISHED
            tables = {"failures": pd.DataFrame({"reason": [" ".join(str(reason).split())]})}
        for name, table in tables.items():
            if len(table):
                traits = entry.traits if name in ("results", "folds") else {}
                labels = pd.DataFrame({**entry.identity, **traits}, index=table.index)
                table = table.drop(columns=labels.columns, errors="ignore")
                parts.setdefault(name, []).append(pd.concat([labels, table], axis="columns"))
    return {name: _stack(name, found) for name, found in parts.items()}


def _stack(name: str, parts: list[pd.DataFrame]) -> pd.DataFrame:
    leading = list(LEADING_COLUMNS.get(name, IDENTITY))
    if not parts:
        return pd.DataFrame(columns=leading)
    table = pd.concat(parts, ignore_index=True)
    return table[leading + [column for column in table if column not in leading]]


def describe_environment(entries: Sequence[Entry], swept: Sequence[str]) -> dict[str, Any]:
    versions = {"rolandic": __version__, "python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[library] = metadata.version(library)
    data: dict[str, dict[str, str]] = {}
    for entry in entries:
        if entry.unit is not None:
            data.setdefault(entry.identity["dataset"], {}).setdefault(
                entry.identity["subject"], entry.unit.data_key
            )
    return {
        "versions": versions,
        "hardware": {
            "system": platform.platform(),
            "processor": processor(),
            "cores": available_cores(),
        },
        "data_fingerprints": data,
        "swept": list(swept),
    }


def processor() -> str:
    with suppress(OSError):
        if named := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return named[1]
    return platform.processor() or platform.machine()
