"""A run's table of participants, from the user's file or from each dataset's own."""

import logging
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from rolandic.common.errors import UserError, listing
from rolandic.common.text import same_name
from rolandic.config.options import Benchmark
from rolandic.data.formats.tables.table import read_participants
from rolandic.data.source import Source
from rolandic.results.entries import Entry
from rolandic.results.statistics.participants import asked_for

log = logging.getLogger(__name__)


def participants_table(
    benchmarks: Sequence[Benchmark], entries: Sequence[Entry], kept: pd.DataFrame | None = None
) -> pd.DataFrame | None:
    """Return the questionnaires with `subject` as in the results, and `dataset` if it varies.

    `kept` is the table of a run that is repeated, which stands for the file that it came from.
    """
    if kept is not None:
        names = {entry.identity["subject"] for entry in entries}
        rows = kept[kept["subject"].isin(names)] if len(kept) else kept
        return rows if len(rows) else None
    subjects: dict[str, dict[str, None]] = {}
    sources: dict[str, Source] = {}
    for entry in entries:
        benchmark = benchmarks[entry.points[0]]
        dataset = benchmark.dataset_names[entry.dataset_key]
        sources.setdefault(dataset, benchmark.source.datasets[entry.dataset_key])
        subjects.setdefault(dataset, {})[entry.identity["subject"]] = None
    if path := benchmarks[0].options.participants:
        tables = _from_file(path, {dataset: list(own) for dataset, own in subjects.items()})
    else:
        tables = {
            dataset: _rows_of(asked_for(own, named=False), list(subjects[dataset]))
            for dataset, source in sources.items()
            if (own := source.participants()) is not None
        }
    found = {name: one for name, one in tables.items() if len(one) and (path or one.shape[1] > 1)}
    if not found:
        return None
    table = pd.concat(found, names=["dataset"]).reset_index("dataset")
    return table if len(subjects) > 1 else table.drop(columns="dataset")


def _from_file(path: str, subjects: dict[str, list[str]]) -> dict[str, pd.DataFrame]:
    """A row for a subject of one among several datasets may name them as DATASET/SUBJECT."""
    table = asked_for(read_participants(Path(path).expanduser()), named=True)
    tables, missing = {}, []
    for dataset, names in subjects.items():
        plain = table["subject"].str.removeprefix(f"{dataset}/")
        own = ~plain.str.startswith(tuple(f"{other}/" for other in subjects))
        tables[dataset] = _rows_of(table.assign(subject=plain)[own], names)
        prefix = f"{dataset}/" if len(subjects) > 1 else ""
        missing += [prefix + name for name in names if name not in set(tables[dataset]["subject"])]
    used = pd.concat(tables.values())
    if used.empty:
        raise UserError(
            f"{path} lists {listing(table['subject'])}, but the run's subjects are "
            f"{listing(missing)}.",
            "Name them the same in its subject column.",
        )
    rows = pd.Index([row for one in tables.values() for row in one.index.unique()])
    for row in rows[rows.duplicated()]:
        name = table.at[row, "subject"]
        raise UserError(
            f"{path} lists subject {name}, but several datasets have a subject of that name.",
            f"Name the dataset too in its subject column, as in {next(iter(subjects))}/{name}.",
        )
    if missing:
        log.warning("%s has no single row for subject %s.", path, listing(missing))
    return tables


def _rows_of(table: pd.DataFrame, subjects: Sequence[str]) -> pd.DataFrame:
    """Return the row of each subject who has just one, under their name in the results."""
    listed, rows = [str(name) for name in table["subject"]], {}
    for subject in subjects:
        exact = [row for row, name in enumerate(listed) if name == subject]
        loose = [
            row
            for row, name in enumerate(listed)
            if same_name(name, subject) or same_name(subject, name)
        ]
        if len(found := exact or loose) == 1:
            rows[subject] = found[0]
    return table.iloc[list(rows.values())].assign(subject=list(rows))
