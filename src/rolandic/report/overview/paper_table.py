"""Build a paper's main table of models by datasets, with a self-contained caption."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rolandic.evaluation.protocols import Protocol
from rolandic.report.names import with_protocols_in_words
from rolandic.report.page import Table, joined
from rolandic.results.run_folder import Run
from rolandic.results.statistics.caveats import caveats_on_scores
from rolandic.results.statistics.cohorts import Cohort
from rolandic.results.statistics.differences import ALPHA
from rolandic.results.statistics.main_table import limits, main_table
from rolandic.results.statistics.verdict import counted

_MARKS = {-1: "*", 1: "†"}
_MEANINGS = {-1: "worse", 1: "better"}
_NO_SCORE = "\u2013"


def paper_table(
    runs: Sequence[Run], cohorts: Sequence[Cohort], warnings: Sequence[str]
) -> Iterator[Table]:
    """Yield the table, if any model has a score. Its caption ends with the `warnings`."""
    cells, test = main_table(cohorts)
    if cells.empty:
        return
    shown = [cohort for cohort in cohorts if cohort.contenders]
    cells = cells.assign(most=cells.groupby("dataset")["n"].transform("max"))
    texts = cells.assign(text=[_text(cell) for cell in cells.to_dict("records")])
    models, datasets = (pd.Index(cells[name].unique()) for name in ("model", "dataset"))
    grid = texts.pivot_table("text", "model", "dataset", "first").loc[models, datasets]
    if cells["metric"].nunique() > 1:
        grid = grid.rename(columns={one.name: f"{one.name} ({one.metric_name})" for one in shown})
    best = cells[cells["best"] & cells["dataset"].duplicated(keep=False)]
    bold = zip(
        models.get_indexer(best["model"]), datasets.get_indexer(best["dataset"]), strict=True
    )
    caption = [
        _what(cells, shown),
        *_protocols(runs, shown),
        *_seeds(cells, shown),
        *_chance(shown),
        *([_bold(shown)] if len(best) else []),
        *_tests(cells, test),
        *limits(shown),
        *caveats_on_scores(shown),
        *warnings,
    ]
    simulated = {one.name: one.rows["simulated"].any() for one in shown}
    yield Table(
        grid.fillna(_NO_SCORE).reset_index(allow_duplicates=True),
        " ".join(caption),
        name="scores",
        bold={(int(row), int(column) + 1) for row, column in bold},
        numbers=cells.drop(columns="most").assign(simulated=cells["dataset"].map(simulated)),
    )


def _text(cell: Mapping[Any, Any]) -> str:
    """Return a cell such as `0.712 ± 0.081 (0.012)*`."""
    # An RMSE is in the targets' units, which may be very large or small.
    size = abs(cell["mean"]) if cell["metric"] == "RMSE" else 0
    decimals = max(0, 2 - int(np.floor(np.log10(size)))) if size else 3
    text = f"{cell['mean']:z.{decimals}f}"
    if pd.notna(cell["sd"]):
        text += f" ± {cell['sd']:.{decimals}f}"
    if pd.notna(cell["seed_sd"]):
        text += f" ({cell['seed_sd']:.{decimals}f})"
    if cell["significant"]:
        text += _MARKS.get(cell["direction"], "")
    return text if cell["n"] == cell["most"] else f"{text} [n = {cell['n']}]"


def _by_dataset(values: Mapping[str, str]) -> str:
    """Return the value that all datasets share, or else each with its datasets."""
    datasets: dict[str, list[str]] = {}
    for name, value in values.items():
        datasets.setdefault(value, []).append(name)
    if len(datasets) == 1:
        return next(iter(datasets))
    return joined([f"{value} ({', '.join(names)})" for value, names in datasets.items()])


def _what(cells: pd.DataFrame, cohorts: Sequence[Cohort]) -> str:
    metrics = " or ".join(cells["metric"].unique())
    most = cells.groupby("dataset")["n"].max()
    units = _by_dataset({one.name: _units(one, int(most[one.name])) for one in cohorts})
    spread = " ± standard deviation (SD)" if cells["sd"].notna().any() else ""
    text = f"Scores ({metrics}): mean{spread} over {units}."
    if (cells["n"] < cells["most"]).any():
        text += " Where a model was scored on fewer, n gives the number."
    return text


def _units(cohort: Cohort, count: int) -> str:
    return counted(count, cohort.unit) + ("" if cohort.unit == "subject" else " of 1 subject")


def _protocols(runs: Sequence[Run], cohorts: Sequence[Cohort]) -> Iterator[str]:
    rows = pd.concat(one.rows[one.rows["variant"] == ""] for one in cohorts)
    for name, own in rows.groupby("protocol", sort=False):
        whose = ""
        if rows["protocol"].nunique() > 1:
            by = "source" if rows.groupby("source")["protocol"].nunique().max() == 1 else "label"
            whose = f" of {', '.join(own[by].unique())}"
        if name:
            # Its first sentence says how the trials are split, and the rest is advice.
            how = Protocol.named(name).description.partition(". ")[0].removesuffix(".")
            title = f"Protocol{whose}: {with_protocols_in_words(name)}{_folds(runs, own)}"
            yield ". ".join(filter(None, [title, with_protocols_in_words(how)])) + "."


def _folds(runs: Sequence[Run], rows: pd.DataFrame) -> str:
    """Return the number of folds behind each of these scores, if that is one number."""
    keys = ["dataset", "pipeline", "protocol", "subject", "session", "seed"]
    counts = {
        count
        for folds in (run.table("folds") for run in runs if run.name in set(rows["run"]))
        if set(keys) <= set(folds)
        for count in folds[folds["pipeline"].isin(rows["pipeline"])].groupby(keys).size()
    }
    return f" with {counts.pop()} folds" if len(counts) == 1 and 1 not in counts else ""


def _seeds(cells: pd.DataFrame, cohorts: Sequence[Cohort]) -> Iterator[str]:
    if cells["seed_sd"].notna().any():
        counts = {one.name: one.rows.groupby("label")["seeds"].nunique().max() for one in cohorts}
        seeds = _by_dataset({name: counted(count, "seed") for name, count in counts.items()})
        yield (
            f"Scores are first averaged over {seeds}. The SD of the mean score over seeds is in "
            "parentheses."
        )


def _chance(cohorts: Sequence[Cohort]) -> Iterator[str]:
    if not any(np.isnan(one.chance) for one in cohorts):
        yield f"Chance is {_by_dataset({one.name: f'{one.chance:.2f}' for one in cohorts})}."


def _bold(cohorts: Sequence[Cohort]) -> str:
    text = "The best mean of each dataset is in bold."
    if matched := [
        one
        for one in cohorts
        if not np.allclose(one.standing, one.scores[one.contenders].mean(), atol=0)
    ]:
        where = f" on {', '.join(one.name for one in matched)}" if len(cohorts) > 1 else ""
        units = " or ".join(sorted({f"{one.unit}s" for one in matched}))
        text = (
            f"The best model of each dataset is in bold, judged{where} by the mean over only the "
            f"{units} and splits that all models have."
        )
    return text


def _tests(cells: pd.DataFrame, test: str) -> Iterator[str]:
    if not test:
        return
    yield test
    tested = cells[cells["p"].notna()]
    against = _by_dataset(dict(zip(tested["dataset"], tested["against"], strict=True)))
    marks = [
        f"{mark} marks a model that is significantly {_MEANINGS[direction]}"
        for direction, mark in _MARKS.items()
        if (cells["significant"] & (cells["direction"] == direction)).any()
    ]
    if marks:
        yield f"{', and '.join(marks)} than {against}, at p < {ALPHA}."
    else:
        yield f"No model differs significantly from {against}, at p < {ALPHA}."
