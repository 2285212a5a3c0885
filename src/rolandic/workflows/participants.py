"""A run's table of participants, from the user's file or from each dataset's own."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import pandas as pd

from rolandic.common.errors import UserError, listing
from rolandic.common.text import same_name
from rolandic.config.options import Benchmark
from rolandic.data.formats.tables.table import read_participants
from rolandic.data.source import Source
from rolandic.results.entries import Entry
from rolandic.results.run_folder import Run
from rolandic.results.statistics.participants import asked_for

log = logging.getLogger(__name__)

_WHO = ["dataset", "task", "subject"]


@dataclass(frozen=True)
class KeptParticipants:
    """A repeated run's participants table, which replaces the file for that run's subjects."""

    table: pd.DataFrame
    subjects: set[tuple[str, str]]  # that run's (dataset, subject) pairs, even those without a row

    @classmethod
    def of(cls, run: Run) -> Self:
        units = (run.table(name).reindex(columns=_WHO) for name in ("results", "failures"))
        subjects = {
            (dataset.removesuffix(f":{task}"), subject)
            for one in units
            for dataset, task, subject in one.astype(str).itertuples(index=False)
        }
        table = run.table("participants")
        return cls(table if len(table) else pd.DataFrame(columns=["subject"]), subjects)

    def tables(self, path: str, subjects: dict[str, list[str]]) -> dict[str, pd.DataFrame]:
        """Return each dataset's kept rows, and the file's for the subjects who are new."""
        is_alone = len(subjects) == 1 and "dataset" not in self.table  # its name may then change
        tables, new = {}, {}
        for dataset, names in subjects.items():
            known = {name for own, name in self.subjects if is_alone or own == dataset}
            rows = self.table[self.table["subject"].isin(names)]
            if "dataset" in rows:
                rows = rows[rows["dataset"] == dataset].drop(columns="dataset")
            elif not (is_alone or known):  # they are another dataset's
                rows = rows[:0]
            tables[dataset], new[dataset] = rows, sorted(set(names) - {*rows["subject"], *known})
        if not (lacking := [name for own in new.values() for name in own]):
            return tables
        if not Path(path).expanduser().is_file():
            raise UserError(
                f"the first run kept no questionnaire of subject {listing(lacking)}, and {path} no "
                "longer exists.",
                "Say where it is now, with participants=FILE, or add participants=null.",
            )
        return {
            dataset: pd.concat([tables[dataset], rows[rows["subject"].isin(new[dataset])]])
            for dataset, rows in _from_file(path, subjects).items()
        }


def participants_table(
    benchmarks: Sequence[Benchmark], entries: Sequence[Entry], kept: KeptParticipants | None = None
) -> pd.DataFrame | None:
    """Return the questionnaires with `subject` as in the results, and `dataset` if it varies."""
    subjects: dict[str, dict[str, None]] = {}
    sources: dict[str, Source] = {}
    for entry in entries:
        benchmark = benchmarks[entry.points[0]]
        dataset = benchmark.dataset_names[entry.dataset_key]
        sources.setdefault(dataset, benchmark.source.datasets[entry.dataset_key])
        subjects.setdefault(dataset, {})[entry.identity["subject"]] = None
    if path := benchmarks[0].options.participants:
        read = kept.tables if kept else _from_file
        tables = read(path, {dataset: list(own) for dataset, own in subjects.items()})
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
    """Return each dataset's rows of the file. A row may name its subject as DATASET/SUBJECT."""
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
            "Use the run's subject names in the file's subject column.",
        )
    rows = pd.Index([row for one in tables.values() for row in one.index.unique()])
    if rows.has_duplicates:
        name = table.at[rows[rows.duplicated()][0], "subject"]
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
