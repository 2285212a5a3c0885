"""The participants table of a run."""

import logging
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from rolandic.common.errors import UserError, listing
from rolandic.common.text import same_name
from rolandic.config.options import Benchmark
from rolandic.data.formats.tables.table import read_participants
from rolandic.results.statistics.participants import asked_for

log = logging.getLogger(__name__)


def participants_table(benchmark: Benchmark, subjects: Sequence[str]) -> pd.DataFrame | None:
    """The user's table or the dataset's questionnaires, with `subject` as in the results."""
    path = benchmark.options.participants
    table = read_participants(Path(path).expanduser()) if path else benchmark.source.participants()
    if table is None:
        return None
    table = asked_for(table, named=bool(path))
    if not path and len(table.columns) == 1:
        return None
    listed = [str(name) for name in table["subject"]]
    rows = {}
    for subject in dict.fromkeys(subjects):
        exact = [row for row, name in enumerate(listed) if name == subject]
        loose = [
            r
            for r, name in enumerate(listed)
            if same_name(name, subject) or same_name(subject, name)
        ]
        if len(found := exact or loose) == 1:
            rows[subject] = found[0]
    missing = [subject for subject in dict.fromkeys(subjects) if subject not in rows]
    if path and not rows:
        raise UserError(
            f"{path} lists {listing(listed)}, but the run's subjects are {listing(missing)}.",
            "Name them the same in its subject column.",
        )
    if path and missing:
        log.warning("%s has no single row for subject %s.", path, listing(missing))
    return table.iloc[list(rows.values())].assign(subject=list(rows)) if rows else None
