"""A run that is still going, or was interrupted, read from its plan and its finished units."""

import json
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pandas as pd

from rolandic.common.errors import UserError
from rolandic.common.storage import write_text
from rolandic.results.entries import Entry, StoredEntry, stored_tables
from rolandic.results.run_folder import FORMAT_VERSION, Run, UnitStore, open_run, write_run


def record_plan(store: UnitStore, run: Run, entries: Sequence[Entry] | None) -> str:
    """Record a run without its results, and return the record. Without entries, it has no work."""
    if entries is None:
        store.plan.unlink(missing_ok=True)
        return ""
    plan = {
        "format_version": FORMAT_VERSION,
        "config": run.config,
        "environment": run.environment,
        "tables": {name: table.to_dict("list") for name, table in run.tables.items()},
        "entries": [entry.stored()._asdict() for entry in entries],
    }
    write_text(store.plan, record := json.dumps(plan, default=str))
    return record


def forget_plan(store: UnitStore, record: str) -> None:
    """Remove the record, unless another command has put its own there meanwhile."""
    with suppress(FileNotFoundError):
        if store.plan.read_text("utf-8") == record:
            store.plan.unlink()


def open_latest(folder: Path) -> Run:
    """Open the folder's latest run, as far as it has got.

    An unfinished one has only the subjects that all of its settings have finished. Its
    environment then says how far it is, under `unfinished`.
    """
    store = UnitStore(folder)
    try:
        plan = json.loads(store.plan.read_text("utf-8"))
        if plan["format_version"] > FORMAT_VERSION:
            raise UserError(f"a newer rolandic wrote {folder}.", "Upgrade rolandic.")
        entries = [StoredEntry(**entry) for entry in plan["entries"]]
        tables = {name: pd.DataFrame(columns) for name, columns in plan["tables"].items()}
        config, environment = dict(plan["config"]), dict(plan["environment"])
    except (FileNotFoundError, NotADirectoryError):
        return open_run(folder)
    except (ValueError, KeyError, TypeError):
        raise UserError(
            f"{folder} is unfinished, and its plan is damaged.",
            "Run its benchmark again; finished units are reused.",
        ) from None

    ended = {entry.key: store.has_ended(entry.key) for entry in entries if entry.key}
    waiting = {_trials(entry) for entry in entries if entry.key and not ended[entry.key]}
    whole = [entry for entry in entries if _trials(entry) not in waiting]
    environment.setdefault("unfinished", _how_far(ended, whole, entries))
    run = Run(folder.resolve().name, stored_tables(whole, store) | tables, config, environment)
    # By way of its files, so that the tables have the same types as a finished run's.
    with tempfile.TemporaryDirectory() as scratch:
        write_run(Path(scratch), run)
        return replace(open_run(Path(scratch)), name=run.name)


def _trials(entry: StoredEntry) -> tuple[str, str, int]:
    """Return what the entries that are compared with one another have in common."""
    return entry.identity["dataset"], entry.identity["subject"], entry.identity["seed"]


def _how_far(
    ended: Mapping[str, bool], whole: Sequence[StoredEntry], entries: Sequence[StoredEntry]
) -> str:
    def subjects(some: Sequence[StoredEntry]) -> int:
        return len({_trials(entry)[:2] for entry in some if entry.key})

    units = f"{sum(ended.values())} of {len(ended)} units are done"
    if not subjects(whole):
        return f"{units}. No subject has been finished by all settings, so none are compared yet."
    return (
        f"{units}. The scores are from the {subjects(whole)} of {subjects(entries)} subjects "
        "that all settings have finished."
    )
