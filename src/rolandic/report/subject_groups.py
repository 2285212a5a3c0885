"""The rows of a trajectory run, a subject at a time."""

from collections.abc import Iterator

import pandas as pd

from rolandic.evaluation.variants import FIRST_SESSION, Variant
from rolandic.report.parts import Paragraph

_MOST_DRAWN = 4


def axis_names(results: pd.DataFrame) -> list[str]:
    """Return the names of the coordinates that these rows score."""
    scored = results.dropna(axis="columns", how="all")
    return [name.removeprefix("rmse_") for name in scored if name.startswith("rmse_")]


def without_first_session_control(table: pd.DataFrame) -> pd.DataFrame:
    if table.empty:
        return table
    return table[table["pipeline"].map(Variant.of_pipeline) != FIRST_SESSION]


def by_subject(table: pd.DataFrame, *others: str) -> list[tuple[str, pd.DataFrame]]:
    """Return each subject's rows under a name, split further by dataset and by `others`."""
    keys = [key for key in ("dataset", *others) if table[key].nunique() > 1]
    return [
        (", ".join([f"subject {subject}", *map(str, rest)]), rows)
        for (subject, *rest), rows in table.groupby(["subject", *keys], sort=False)
    ]


def drawn(groups: list[tuple[str, pd.DataFrame]]) -> list[tuple[str, pd.DataFrame]]:
    return groups[:_MOST_DRAWN]


def not_drawn(groups: list[tuple[str, pd.DataFrame]], table: str) -> Iterator[Paragraph]:
    if len(groups) > _MOST_DRAWN:
        yield Paragraph(f"The first {_MOST_DRAWN} of {len(groups)} are drawn; {table}.csv has all.")


def rows_like(table: pd.DataFrame, row: pd.Series, keys: list[str]) -> pd.DataFrame:
    """Return the rows of the table that agree with `row` in the columns `keys`."""
    return table if table.empty else table[(table[keys] == row[keys]).all(axis="columns")]
