"""Scores that may be compared: those of one dataset, task and metric."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from rolandic.common.arrays import Array
from rolandic.common.text import natural_key
from rolandic.results.run_folder import Run
from rolandic.results.statistics.differences import mean_of
from rolandic.results.statistics.labels import labelled_results
from rolandic.results.statistics.scales import bounds_of, metric_name

SCORE = ["mean", "95 % low", "95 % high"]
# Two scores are a pair only where all of these are equal.
_CELL = ["source", "task", "subject", "session", "protocol", "split"]


def unit_of(rows: pd.DataFrame) -> str:
    """Return the unit of a test. Folds and seeds share their trials, so they are never units."""
    return "subject" if rows["subject"].nunique() > 1 else "session"


class Cohort:
    """Rows of `labelled_results` with one metric, averaged over seeds to a score for each unit."""

    def __init__(self, name: str, rows: pd.DataFrame) -> None:
        self.name = name
        self.rows = rows
        self.unit = unit_of(rows)
        self.source: str = rows["source"].iloc[0]
        self.metric: str = rows["metric"].iloc[0]
        self.metric_name = metric_name(self.metric)
        self.bounds = bounds_of(self.metric)
        self.sign = -1 if self.metric.startswith("rmse") else 1  # times a score: more is better

    def by_unit(self, column: str, unit: str | None = None) -> pd.DataFrame:
        """Return the means of a column as a table (units, labels)."""
        means = self.rows.groupby([unit or self.unit, "label"], sort=False)[column].mean()
        return means.unstack().loc[lambda table: sorted(table.index, key=natural_key)]

    @cached_property
    def scores(self) -> pd.DataFrame:
        return self.by_unit("score")

    def means(self, labels: Sequence[str]) -> pd.DataFrame:
        """Return each label's mean score and its interval, in the columns `SCORE`."""
        found = [mean_of(self._columns[label], self.bounds) for label in labels]
        return pd.DataFrame(found, labels, SCORE)

    @cached_property
    def _cells(self) -> pd.DataFrame:
        return self.rows.groupby([*_CELL, "label"], sort=False)["score"].mean().unstack()

    @cached_property
    def _coverage(self) -> dict[str, bytes]:
        present = self._cells.notna().to_numpy().T
        return dict(zip(self._cells.columns, map(np.ndarray.tobytes, present), strict=True))

    def same_splits(self, labels: Sequence[str]) -> bool:
        return len({self._coverage[label] for label in labels}) <= 1

    def matched(self, labels: Sequence[str]) -> pd.DataFrame:
        """Return the scores (units, labels) from only the splits that all of the labels have."""
        if self.same_splits(labels):
            return self.scores[list(labels)].dropna()
        return self._cells[list(labels)].dropna().groupby(self.unit).mean()

    @cached_property
    def _columns(self) -> dict[str, Array]:
        return dict(zip(self.scores.columns, self.scores.to_numpy().T, strict=True))

    def pairs(self, first: str, second: str) -> Array:
        """Return `matched` for two labels as an array (2, units), fast enough for large sweeps."""
        if not self.same_splits([first, second]):
            return self.matched([first, second]).to_numpy().T
        both = np.stack([self._columns[first], self._columns[second]])
        return both[:, ~np.isnan(both[0])]

    @cached_property
    def entries(self) -> pd.DataFrame:
        """What each label stands for, best first, with the variants last."""
        facts = self.rows.drop_duplicates("label").set_index("label")
        contenders = facts.index[facts["variant"] == ""]
        means = self.scores.mean()
        # A model must not lead just because it failed on the hard subjects.
        if len(shared := self.matched(list(contenders))) > 1:
            means.update(shared.mean())
        order = facts.assign(last=facts["variant"] != "", behind=-self.sign * means)
        return facts.loc[order.sort_values(["last", "behind"], kind="stable").index]

    @cached_property
    def contenders(self) -> list[str]:
        """The labels that can win, best first: no control and no optimistic variant."""
        return list(self.entries.index[self.entries["variant"] == ""])

    @cached_property
    def kinds(self) -> dict[str, str]:
        """Whether each contender is a network, classical or mixed, best first; "" if unknown."""
        return dict(self.entries.loc[self.contenders, "kind"])

    @cached_property
    def chance(self) -> float:
        """What guessing scores on average, in this metric; NaN where that is not known."""
        return float(self.rows.groupby(self.unit)["chance"].mean().mean())

    def ranks(self) -> pd.DataFrame:
        """Rank the contenders in each unit, on their shared splits. 1 is best, and ties share."""
        return (self.sign * self.matched(self.contenders)).rank(axis=1, ascending=False)


def cohorts_of(runs: Sequence[Run]) -> list[Cohort]:
    rows = labelled_results(runs)
    if rows.empty:
        return []
    tasks = rows.groupby("source")["task"].nunique()
    metrics = rows.groupby(["source", "task"])["metric"].nunique()
    cohorts = []
    for (source, task, metric), part in rows.groupby(["source", "task", "metric"], sort=False):
        name = f"{source}:{task}" if tasks[source] > 1 else source
        cohorts.append(Cohort(f"{name} ({metric})" if metrics[source, task] > 1 else name, part))
    return cohorts


def same_subjects(cohorts: Sequence[Cohort]) -> list[list[Cohort]]:
    """Group the cohorts that are the tasks of one dataset, under one metric."""
    groups: dict[tuple[str, str], list[Cohort]] = {}
    for cohort in cohorts:
        groups.setdefault((cohort.source, cohort.metric), []).append(cohort)
    return list(groups.values())


def over_tasks(cohorts: Sequence[Cohort]) -> list[Cohort]:
    """Merge a dataset's tasks where they have the same models, so that a subject counts once."""
    merged = []
    for tasks in same_subjects(cohorts):
        if len(tasks) > 1 and len({frozenset(task.contenders) for task in tasks}) == 1:
            name = f"{tasks[0].source}, averaged over {len(tasks)} tasks"
            merged.append(Cohort(name, pd.concat([task.rows for task in tasks])))
        else:
            merged.extend(tasks)
    return merged


def on_cohort(cohort: Cohort, cohorts: Sequence[Cohort]) -> str:
    """Return " on NAME" for a sentence, or nothing if there is no other cohort."""
    return f" on {cohort.name}" if len(cohorts) > 1 else ""
