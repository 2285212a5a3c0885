"""Read and write the run folder: its tables, config, environment and finished units."""

import gzip
import json
import logging
import os
import re
import shutil
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from filelock import FileLock

from rolandic.common.csv_files import ends_within_a_row, read_csv, write_csv
from rolandic.common.errors import UserError
from rolandic.common.storage import first_bytes, require_free_names, write_bytes, write_text
from rolandic.common.text import escape_interpolations, unescape_interpolations
from rolandic.results.held_source import intact_files

FORMAT_VERSION = 2  # since 2, the folder keeps what repeats the run
_UNITS, REPORT, _EARLIER = "units", "report.html", "earlier"
_CONFIG, _ENVIRONMENT = "config.yaml", "environment.json"
# Every table that a unit writes starts with these columns.
IDENTITY = ("dataset", "task", "subject", "pipeline", "protocol", "seed")
_MOABB_COLUMNS = (
    *("score", "time", "samples", "subject", "session", "channels", "n_sessions"),
    *("dataset", "pipeline", "task", "protocol", "seed", "metric"),
)
# The first columns of the tables that every run has.
LEADING_COLUMNS = {
    "results": _MOABB_COLUMNS,
    "folds": (*_MOABB_COLUMNS, "fold", "train_trials", "test_trials", "epochs", "fit_seconds"),
    "predictions": (*IDENTITY, "session", "fold"),
    "failures": (*IDENTITY, "reason"),
}
_USUAL_TABLES = (*LEADING_COLUMNS, "notes", "curves")
_ROW = (*IDENTITY, "session")  # what a row of results stands for

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Run:
    """The tables of a run folder by name: `results` for results.csv, and so on."""

    name: str
    tables: Mapping[str, pd.DataFrame]
    config: Mapping[str, Any]
    environment: Mapping[str, Any]  # with `swept`, the options that are columns of the results

    def table(self, name: str) -> pd.DataFrame:
        """Return the table, or an empty one if the run has none."""
        return self.tables.get(name, pd.DataFrame())

    @property
    def results(self) -> pd.DataFrame:
        return self.table("results")

    @property
    def lacks(self) -> str | None:
        """The end of a sentence on what an earlier release's folder lacks, or None."""
        if self.environment.get("format_version", FORMAT_VERSION) > 1:
            return None
        return (
            "is from an earlier release, so it lacks the command, your source files and the "
            "data's digests."
        )


def open_run(folder: Path) -> Run:
    remedy = "Give the `out` folder of a `rolandic benchmark` that has started fitting."
    if not (folder / "results.csv").is_file():
        raise UserError(f"{folder} contains no results.csv.", remedy)
    try:
        environment = _stored_environment(folder)
        version = int(environment["format_version"])
        if version > FORMAT_VERSION:
            raise UserError(
                f"{folder} has run format {version}; this rolandic reads up to {FORMAT_VERSION}.",
                "Upgrade rolandic.",
            )
        config = yaml.safe_load((folder / _CONFIG).read_text("utf-8"))
        if not isinstance(config, dict):
            raise ValueError("its config.yaml contains no options.")
        tables = {name: read_csv(_table_file(folder, name)) for name in environment["tables"]}
        _require_every_row(folder, tables, environment)
    except (OSError, ValueError, KeyError, TypeError, yaml.YAMLError) as error:
        raise UserError(
            f"{folder} is not a whole run folder: {error}",
            "Run its benchmark again; finished units are reused.",
        ) from None
    if version == 1 and "started_in" not in environment:
        out = Path(str(config.get("out") or "runs/NAME"))
        back = [] if out.is_absolute() or ".." in out.parts else ["../" * len(out.parts)]
        environment = {**environment, "started_in": back}
    return Run(folder.resolve().name, tables, unescape_interpolations(config), environment)


def write_run(out: Path, run: Run) -> Path | None:
    """Write the tables, config and environment, and remove tables that no longer apply.

    A former run that this one neither extends nor renews is kept. Returns its new folder.
    """
    require_own_folder(out, run.tables)
    former: list[str] = []
    with suppress(OSError, ValueError, KeyError, TypeError):
        former = list(_stored_environment(out)["tables"])
    source: list[Path] = []
    with suppress(OSError, ValueError, KeyError, TypeError):
        source = intact_files(out, _stored_environment(out)["repeat"]["source"])
    kept = _set_aside(out, former, source) if _would_lose_results(out, run) else None

    rows = {name: len(table) for name, table in run.tables.items()}
    environment = {"format_version": FORMAT_VERSION, **run.environment, "rows": rows}

    def record(tables: Iterable[str]) -> None:
        described = {**environment, "tables": list(dict.fromkeys(tables))}
        write_text(out / _ENVIRONMENT, json.dumps(described, indent=2, ensure_ascii=False))

    record([*former, *run.tables])  # first, so that after an interruption the files count as ours
    for name, table in run.tables.items():
        write_csv(_table_file(out, name), table)
    config = yaml.safe_dump(escape_interpolations(run.config), sort_keys=False, allow_unicode=True)
    write_text(out / _CONFIG, config)
    for name in set(former) - set(run.tables):
        _table_file(out, name).unlink(missing_ok=True)
    record(run.tables)
    own = run.environment.get("repeat", {}).get("source", {}).get("folder", "")
    for file in (out / one for one in source if not one.is_relative_to(own)):
        file.unlink(missing_ok=True)
        with suppress(OSError):  # the folder is not empty
            os.removedirs(file.parent)
    return kept


def require_own_folder(out: Path, tables: Iterable[str] = _USUAL_TABLES) -> None:
    """Refuse a folder whose files we would overwrite without having written them."""
    names = [*(_table_file(out, name).name for name in tables), _CONFIG, _ENVIRONMENT, REPORT]
    try:
        stored = _stored_environment(out)
        if stored["format_version"] > FORMAT_VERSION:
            raise UserError(f"a newer rolandic wrote {out}.", "Upgrade, or choose another out.")
        own = [file.name for file in _files(out, stored["tables"])]
    except (OSError, ValueError, KeyError, TypeError):
        # A run whose record is damaged can still be made whole from its units.
        is_damaged = (out / _ENVIRONMENT).exists() or (out / "folds.csv").exists()
        own = names if is_damaged and any((out / _UNITS).glob("*.json.gz")) else []
    if UnitStore(out).plan.exists() and is_report(out / REPORT):
        own = [*own, REPORT]  # drawn while the run was unfinished
    require_free_names(out, names, own)


def is_report(file: Path) -> bool:
    if not (
        file.is_file() and re.search(rb"<title>(Benchmark|Sweep|Comparison) ", first_bytes(file))
    ):
        return False
    return b"<footer>Made by rolandic " in file.read_bytes()


def report_inputs(folder: Path) -> list[Path]:
    """Return the files that a report is drawn from."""
    tables = _stored_environment(folder)["tables"]
    return [folder / _CONFIG, *(_table_file(folder, name) for name in tables)]


@dataclass(frozen=True)
class UnitStore:
    """Stores each finished unit's tables in a run folder, under the unit's key."""

    out: Path

    @property
    def folder(self) -> Path:
        return self.out / _UNITS

    @property
    def plan(self) -> Path:
        """The file that describes a run until the run is finished."""
        return self.folder / "plan.json"

    def path(self, key: str) -> Path:
        return self.folder / f"{key}.json.gz"

    def progress(self, key: str) -> Path:
        """Return the folder from which an interrupted unit resumes. Saving the unit removes it."""
        return self.folder / f"{key}.progress"

    def is_done(self, key: str) -> bool:
        return self._content(key) is not None

    def save(self, key: str, tables: Mapping[str, pd.DataFrame]) -> None:
        columns = {name: table.to_dict("list") for name, table in tables.items()}
        content = {"format_version": FORMAT_VERSION, "key": key, "tables": columns}
        text = json.dumps(content, default=_plain)
        write_bytes(self.path(key), gzip.compress(text.encode(), compresslevel=1))
        shutil.rmtree(self.progress(key), ignore_errors=True)

    def take_over(self, other: "UnitStore", key: str, data_key: str) -> None:
        """Copy a finished unit from another run, with its subject's fingerprint and saved folds."""
        if self.is_done(key) or not (other._holds(other.path(key)) and other.is_done(key)):
            return
        folds = filter(other._holds, other.out.glob(f"folds/*-{key[:8]}/*/*"))
        for file in (*folds, *filter(other._holds, [other.marks(data_key)]), other.path(key)):
            write_bytes(self.out / file.relative_to(other.out), file.read_bytes())
        self._borrowed.touch()

    @property
    def has_taken_over(self) -> bool:
        return self._borrowed.exists()

    def marks(self, data_key: str) -> Path:
        """Return the file with the signal fingerprint that identifies a subject under any name."""
        return self.folder / "subjects" / f"{data_key}.json"

    def load(self, key: str) -> dict[str, pd.DataFrame] | None:
        if (content := self._content(key)) is None:
            return None
        tables = json.loads(content)["tables"]
        return {name: pd.DataFrame(columns) for name, columns in tables.items()}

    def record_failure(self, key: str, reason: str) -> None:
        write_text(self.folder / f"{key}.failed", reason)

    def failure(self, key: str) -> str | None:
        with suppress(OSError, ValueError):
            return (self.folder / f"{key}.failed").read_text("utf-8")
        return None

    def has_ended(self, key: str) -> bool:
        return self.failure(key) is not None or self.is_done(key)

    def forget_failure(self, key: str) -> None:
        (self.folder / f"{key}.failed").unlink(missing_ok=True)

    @contextmanager
    def claim(self, name: str) -> Iterator[None]:
        """Lock this piece of work against other processes. The lock ends if its process dies."""
        (self.folder / "locks").mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.folder / "locks" / name)
        # Some cluster file systems have no locks. Work may then be done twice, but safely.
        with suppress(NotImplementedError):
            lock.acquire()
        try:
            yield
        finally:
            lock.release()

    @property
    def _borrowed(self) -> Path:
        return self.folder / "borrowed"

    def _holds(self, file: Path) -> bool:
        """Return whether the file is inside the run folder, and is not a link out of it."""
        return file.is_file() and file.resolve().is_relative_to(self.out.resolve())

    def _content(self, key: str) -> bytes | None:
        try:
            content = gzip.decompress(self.path(key).read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (gzip.BadGzipFile, EOFError, zlib.error):
            content = b""
        if key.encode() not in content[:100]:
            log.debug("%s is damaged, so its unit will run again.", self.path(key))
            return None
        return content


def _table_file(folder: Path, name: str) -> Path:
    return folder / f"{Path(name).name}.csv"


def _require_every_row(
    folder: Path, tables: Mapping[str, pd.DataFrame], environment: Mapping[str, Any]
) -> None:
    """Raise a ValueError for a table that was cut short, such as by a copy that broke off."""
    counts = dict(environment.get("rows", {}))
    if not counts and set(_ROW) <= set(folds := tables.get("folds", pd.DataFrame())):
        # Folders from before the rows were counted: each result has its folds.
        counts["results"] = len(folds.drop_duplicates(list(_ROW)))
    for name, table in tables.items():
        file = _table_file(folder, name)
        if len(table) < counts.get(name, 0):
            raise ValueError(f"{file.name} has {len(table)} of its {counts[name]} rows.")
        if ends_within_a_row(file, len(table.columns)):
            raise ValueError(f"{file.name} ends in the middle of a row.")


def _files(out: Path, tables: Iterable[str]) -> list[Path]:
    return [out / _ENVIRONMENT, out / _CONFIG, out / REPORT, *(_table_file(out, t) for t in tables)]


def _stored_environment(out: Path) -> Mapping[str, Any]:
    return dict(json.loads((out / _ENVIRONMENT).read_text("utf-8")))


def _would_lose_results(out: Path, run: Run) -> bool:
    """Return whether `run` lacks some earlier units and is not a repeat of the earlier command."""
    if not _table_file(out, "results").is_file():
        return False
    with suppress(OSError, ValueError, KeyError, TypeError):
        if set(_stored_environment(out)["units"]) <= set(run.environment["units"]):
            return False
    with suppress(OSError, ValueError, TypeError, AttributeError, yaml.YAMLError):
        config = unescape_interpolations(yaml.safe_load((out / _CONFIG).read_text("utf-8")))
        former, new = (
            set(map(tuple, table.reindex(columns=[*_ROW, "split"]).map(str).to_numpy()))
            for table in (read_csv(_table_file(out, "results")), run.results)
        )
        return not (former <= new and _config_text(config) == _config_text(run.config))
    return True


def _config_text(config: Mapping[str, Any]) -> str:
    """Return the config as text, without the options that change no result."""
    ignored = ("out", "logger", "reference", "names")
    options = {key: value for key, value in config.items() if key not in ignored}
    return json.dumps(options, sort_keys=True, default=str)


def _set_aside(out: Path, tables: Iterable[str], source: Iterable[Path]) -> Path:
    """Copy the run into the first free folder under `earlier`."""
    folder = next(path for n in count(1) if not (path := out / _EARLIER / str(n)).exists())
    folder.mkdir(parents=True)
    for file in filter(Path.is_file, _files(out, {*tables, *LEADING_COLUMNS})):
        shutil.copy2(file, folder)
    for file in source:
        write_bytes(folder / file, (out / file).read_bytes())
    if (out / "physiology").is_dir():
        shutil.copytree(out / "physiology", folder / "physiology")
    return folder


def _plain(value: object) -> object:
    """Convert a NumPy scalar, or a missing value of pandas, for JSON."""
    return value.item() if hasattr(value, "item") else None
