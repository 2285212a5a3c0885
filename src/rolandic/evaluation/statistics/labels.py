"""The results of several runs as one table, in which a `label` names each thing to compare."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from rolandic.evaluation.run import Run

POOL_MARK = " (uses other subjects)"
# What a table in MOABB's columns lacks.
_DEFAULTS = {
    **dict.fromkeys(("task", "session", "protocol", "seed", "variant"), ""),
    **dict.fromkeys(("simulated", "uses_pool"), False),
    **dict.fromkeys(("time", "n_classes", "accuracy", "chance_accuracy"), np.nan),
    "metric": "score",
}


def with_pool_marked(run: Run) -> Run:
    """The run with a mark, in every table, on the models that learn from other subjects."""
    if "uses_pool" not in run.results:
        return run
    pooled = run.results.loc[run.results["uses_pool"].eq(True), "pipeline"].unique()
    names = {"pipeline": {name: name + POOL_MARK for name in pooled}}
    return replace(run, tables={name: table.replace(names) for name, table in run.tables.items()})


def with_distinct_names(runs: Sequence[Run]) -> list[Run]:
    counts = Counter(run.name for run in runs)
    return [
        replace(run, name=f"{run.name} #{number}") if counts[run.name] > 1 else run
        for number, run in enumerate(runs, 1)
    ]


def _completed(run: Run) -> pd.DataFrame:
    rows = run.results
    rows = rows.assign(**{name: value for name, value in _DEFAULTS.items() if name not in rows})
    rows = rows.fillna({name: value for name, value in _DEFAULTS.items() if value == ""})
    rows = rows.astype(dict.fromkeys(("dataset", "task", "subject", "session", "pipeline"), str))
    model = rows.get("model", rows["pipeline"])
    # Without a record of the splits, only one run's rows are known to share them.
    split = rows.get("split", run.name + rows["seed"].astype(str))
    options = {name: str(values) for name, values in run.config.get("model", {}).items()}
    return rows.assign(
        run=run.name,
        model=model,
        split=split,
        options=[options.get(name, "") for name in model],
        source=[
            dataset.removesuffix(f":{task}")
            for dataset, task in zip(rows["dataset"], rows["task"], strict=True)
        ],
    )


def _told_apart(rows: pd.DataFrame, by: str, clash: pd.Series | bool = False) -> pd.Series:
    """The labels, with the value of `by` added where one label has several on the same data."""
    several = rows.groupby(["source", "task", "label"])[by].transform("nunique") > 1
    ambiguous = rows["label"].isin(rows.loc[several | clash, "label"])
    return rows["label"].mask(ambiguous, rows["label"] + " [" + rows[by] + "]")


def labelled_results(runs: Sequence[Run]) -> pd.DataFrame:
    """The scored rows, with `run`, `source` (the dataset without its task) and `label`.

    Runs share a label only where they score a model with the same options on different data.
    """
    tables = [_completed(run) for run in runs if len(run.results)]
    if not tables:
        return pd.DataFrame()
    rows = pd.concat(tables, ignore_index=True)
    rows = rows[np.isfinite(rows["score"].astype(float))]
    rows = rows.assign(label=rows["pipeline"])
    other_options = rows.groupby("label")["options"].transform("nunique") > 1
    rows = rows.assign(label=_told_apart(rows, "run", other_options))
    return rows.assign(label=_told_apart(rows, "protocol"))
