"""Failures and notes, each said once however many subjects it concerns."""

from collections.abc import Iterator, Sequence

import pandas as pd

from rolandic.common.errors import listing
from rolandic.common.text import natural_key
from rolandic.report.parts import Part, Table
from rolandic.report.tables import without_constant
from rolandic.results.run_folder import Run
from rolandic.results.statistics.verdict import counted

_NUMBER = r"\d+(?:\.\d+)?"
_CONFOUND = "different runs|in one block"


def _stacked(runs: Sequence[Run], table: str) -> pd.DataFrame:
    found = [run.table(table).assign(run=run.name) for run in runs if len(run.table(table))]
    return pd.concat(found, ignore_index=True).fillna("").astype(str) if found else pd.DataFrame()


def _names(values: pd.Series) -> str:
    return listing(sorted(set(values) - {""}, key=natural_key), 30)


def _grouped(rows: pd.DataFrame, text: str) -> pd.DataFrame:
    """Return a row for each text. Texts that differ only in their numbers share one."""
    groups = rows.groupby(rows[text].str.replace(_NUMBER, "#", regex=True), sort=False)
    others = groups[text].nunique() - 1
    wording = groups[text].first() + others.map(lambda n: f" ({n} more like it)" if n else "")
    columns = {text: wording, "for subjects": groups["subject"].agg(_names)}
    for name, heading in (("pipeline", "models"), ("dataset", "datasets"), ("run", "runs")):
        if name in rows and (rows[name].nunique() > 1 or (text == "reason" and name == "pipeline")):
            columns[heading] = groups[name].agg(_names)
    return pd.DataFrame(columns)


def _tables(rows: pd.DataFrame, text: str, caption: str) -> Iterator[Table]:
    grouped = _grouped(rows, text)
    yield Table(grouped, caption)
    if len(grouped) < rows[text].nunique():
        names = [name for name in ("run", "dataset", "subject", text) if name in rows]
        each = without_constant(rows[names].drop_duplicates(), "run", "dataset")
        yield Table(each, f"Every {text} as it was written", folded=True)


def failure_parts(runs: Sequence[Run]) -> Iterator[Part]:
    if len(rows := _stacked(runs, "failures")):
        yield from _tables(rows, "reason", "The units that failed, and why")


def note_parts(runs: Sequence[Run]) -> Iterator[Part]:
    if len(rows := _stacked(runs, "notes")):
        yield from _tables(rows, "note", "What was noticed in the data and the fits")


def problem_warnings(runs: Sequence[Run]) -> Iterator[str]:
    """Yield what belongs beside the verdict: drift that can pass for a class, and failures."""
    if len(rows := _stacked(runs, "notes")):
        confounded = rows[rows["note"].str.contains(_CONFOUND)]
        for dataset, own in confounded.groupby("dataset", sort=False):
            subjects = counted(own["subject"].nunique(), "subject")
            yield f"{dataset}, {subjects}: {own['note'].iloc[0]}"
    if count := len(_stacked(runs, "failures")):
        text = "1 unit failed and has" if count == 1 else f"{count} units failed and have"
        yield f"{text} no score. The reasons are under Failures."
