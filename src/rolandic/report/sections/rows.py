"""Select the rows of a run that a section shows: without controls, and by subject."""

from collections.abc import Callable, Iterable

import pandas as pd

from rolandic.evaluation.variants import FIRST_SESSION, VARIANTS, Variant
from rolandic.report.page import Paragraph, Part
from rolandic.results.run_folder import Run

MOST_CURVES = 7
_MOST_DRAWN = 4


def without_controls(run: Run, table: str) -> pd.DataFrame:
    """Return a table of the run without the controls, which see another signal."""
    rows, results = run.table(table), run.results
    if rows.empty:
        return rows
    others = [variant.name for variant in VARIANTS if variant.has_own_trials]
    controls = results.loc[results["variant"].isin(others), "pipeline"]
    return rows[~rows["pipeline"].isin(controls)]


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


def drawn(
    groups: list[tuple[str, pd.DataFrame]],
    parts_of: Callable[[str, pd.DataFrame], Iterable[Part]],
    table: str,
) -> list[Part]:
    """Return the parts of the first groups, and a note if the others are only in the table."""
    parts = [part for name, rows in groups[:_MOST_DRAWN] for part in parts_of(name, rows)]
    if len(groups) > _MOST_DRAWN:
        text = f"The first {_MOST_DRAWN} of {len(groups)} are drawn; {table}.csv has all."
        parts.append(Paragraph(text))
    return parts


def rows_like(table: pd.DataFrame, row: pd.Series, keys: list[str]) -> pd.DataFrame:
    """Return the rows of the table that agree with `row` in the columns `keys`."""
    return table if table.empty else table[(table[keys] == row[keys]).all(axis="columns")]
