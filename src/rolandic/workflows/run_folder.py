"""Merge finished units into the files of a run folder."""

import json
import platform
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from rolandic import __version__
from rolandic.common.csv_files import write_csv
from rolandic.common.errors import UserError
from rolandic.common.storage import write_text
from rolandic.common.text import escape_interpolations
from rolandic.common.threads import available_cores
from rolandic.evaluation.run import FORMAT_VERSION, IDENTITY, Run
from rolandic.evaluation.store import UnitStore
from rolandic.workflows.planning import Entry

_MOABB_COLUMNS = (
    *("score", "time", "samples", "subject", "session", "channels", "n_sessions"),
    *("dataset", "pipeline", "task", "protocol", "seed", "metric"),
)
_ALWAYS_WRITTEN = {
    "results": _MOABB_COLUMNS,
    "folds": (*_MOABB_COLUMNS, "fold", "train_trials", "test_trials", "epochs", "fit_seconds"),
    "predictions": (*IDENTITY, "session", "fold"),
    "failures": (*IDENTITY, "reason"),
}
_LIBRARIES = (
    *("torch", "pytorch-lightning", "numpy", "scipy", "numba", "scikit-learn"),
    *("mne", "moabb", "braindecode", "hydra-core"),
)
_UNFINISHED = "its job ended before it finished. Run the same command again to resume."


def require_own_folder(out: Path) -> None:
    """Refuse a folder whose files we would overwrite without having written them."""
    if out.exists() and not out.is_dir():
        raise UserError(f"out is {out}, which is a file.", "Give out a folder.")
    if UnitStore(out).folder.is_dir():
        with suppress(OSError, ValueError, KeyError, TypeError):
            if _stored_environment(out)["format_version"] > FORMAT_VERSION:
                raise UserError(f"a newer rolandic wrote {out}.", "Upgrade, or choose another out.")
        return
    ours = [f"{name}.csv" for name in (*_ALWAYS_WRITTEN, "participants", "notes")]
    for name in (*ours, "config.yaml", "report.html"):
        if (out / name).exists():
            raise UserError(
                f"{out} holds a {name} that no benchmark wrote there.",
                "Choose another out, so that it is not overwritten.",
            )


def merged_tables(entries: Sequence[Entry], store: UnitStore) -> dict[str, pd.DataFrame]:
    """Each table of the entries' units, labelled and stacked. Those with no result are failures."""
    parts: dict[str, list[pd.DataFrame]] = {name: [] for name in _ALWAYS_WRITTEN}
    for entry in entries:
        tables = store.load(entry.unit.key) if entry.unit and not entry.error else None
        if tables is None:
            reason = entry.error or (entry.unit and store.failure(entry.unit.key)) or _UNFINISHED
            tables = {"failures": pd.DataFrame({"reason": [" ".join(str(reason).split())]})}
        for name, table in tables.items():
            if len(table):
                traits = entry.traits if name in ("results", "folds") else {}
                labels = pd.DataFrame({**entry.identity, **traits}, index=table.index)
                table = table.drop(columns=labels.columns, errors="ignore")
                parts.setdefault(name, []).append(pd.concat([labels, table], axis="columns"))
    return {name: _stack(name, found) for name, found in parts.items()}


def _stack(name: str, parts: list[pd.DataFrame]) -> pd.DataFrame:
    leading = list(_ALWAYS_WRITTEN.get(name, IDENTITY))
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
                entry.unit.subject, entry.unit.data_key
            )
    return {
        "format_version": FORMAT_VERSION,
        "versions": versions,
        "hardware": {
            "system": platform.platform(),
            "processor": _processor(),
            "cores": available_cores(),
        },
        "data_fingerprints": data,
        "swept": list(swept),
    }


def _processor() -> str:
    with suppress(OSError):
        if named := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return named[1]
    return platform.processor() or platform.machine()


def _stored_environment(out: Path) -> Mapping[str, Any]:
    return dict(json.loads((out / "environment.json").read_text("utf-8")))


def write_run(out: Path, run: Run) -> None:
    """Write the tables, config and environment, and remove tables that no longer apply."""
    outdated: set[str] = set()
    with suppress(OSError, ValueError, KeyError, TypeError):
        outdated = set(_stored_environment(out)["tables"]) - set(run.tables)
    for name, table in run.tables.items():
        write_csv(out / f"{name}.csv", table)
    config = yaml.safe_dump(escape_interpolations(run.config), sort_keys=False, allow_unicode=True)
    write_text(out / "config.yaml", config)
    environment = {**run.environment, "tables": list(run.tables)}
    write_text(out / "environment.json", json.dumps(environment, indent=2, ensure_ascii=False))
    for name in outdated:
        (out / f"{Path(name).name}.csv").unlink(missing_ok=True)
