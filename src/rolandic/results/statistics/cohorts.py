"""The results of several runs, sorted into cohorts of scores that may be compared.

A cohort holds one dataset, task and metric. Within it, a `label` names each thing to compare.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from rolandic.common.arrays import Array
from rolandic.common.text import natural_key
from rolandic.results.run_folder import Run
from rolandic.results.statistics.differences import mean_of, subtract
from rolandic.results.statistics.labels import labelled_results, tuned_options, without_fold_seed
from rolandic.results.statistics.scales import bounds_of, metric_name

POOL_MARK = " (uses other subjects)"
# Two scores are a pair only where all of these are equal.
_CELL = ["source", "task", "subject", "session", "protocol", "split"]


class Cohort:
    """Rows of `labelled_results` with one metric, averaged over seeds to a score for each unit."""

    def __init__(
        self, name: str, rows: pd.DataFrame, reference: str = "", n_families: int = 1
    ) -> None:
        self.name = name
        self.rows = rows
        self.reference = reference  # as the user typed it; this cohort may have no score for it
        # the families of tests among which the verdict divides its 5 %
        self.n_families = n_families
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

    @cached_property
    def by_seed(self) -> pd.DataFrame:
        """Each label's mean score (seeds, labels), over the units that have all of its seeds."""
        scores = self.rows.groupby(["label", self.unit, "seeds"])["score"].mean().unstack()
        is_whole = scores.notna().eq(scores.notna().groupby("label").transform("any")).all(axis=1)
        means = scores[is_whole].groupby("label").mean().T
        return means.reindex(sorted(means.index, key=natural_key), columns=self.scores.columns)

    @cached_property
    def seed_spread(self) -> pd.Series:
        return self.by_seed.std().round(12)  # equal scores spread by rounding error

    def means(self, labels: Sequence[str]) -> pd.DataFrame:
        """Return each label's mean score and its interval."""
        found = [mean_of(self._columns[label], self.bounds) for label in labels]
        return pd.DataFrame(found, labels, ["mean", "95 % low", "95 % high"])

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

    def shared_datasets(self, first: str, second: str) -> set[str]:
        return self._datasets[first] & self._datasets[second]

    @cached_property
    def _datasets(self) -> dict[str, set[str]]:
        return dict(self.rows.groupby("label")["source"].agg(set))

    def unpaired(self, first: str, second: str) -> list[pd.Series]:
        """Return each label's scores by unit, on the datasets that both have."""
        rows = self.rows[self.rows["source"].isin(self.shared_datasets(first, second))]
        each = (rows[rows["label"] == label] for label in (first, second))
        return [own.groupby(self.unit)["score"].mean() for own in each]

    @cached_property
    def entries(self) -> pd.DataFrame:
        """What each label stands for, best first, with the variants last."""
        facts = self.rows.drop_duplicates("label").set_index("label")
        means = self._standing(list(facts.index[facts["variant"] == ""]))
        order = facts.assign(last=facts["variant"] != "", behind=-self.sign * means)
        return facts.loc[order.sort_values(["last", "behind"], kind="stable").index]

    def _standing(self, contenders: list[str]) -> pd.Series:
        """Return the scores by which the labels are ranked."""
        means = self.scores.mean()
        # A model must not lead just because it failed on the hard subjects.
        if len(shared := self.matched(contenders)) > 1:
            means.update(shared.mean())
        return means

    @cached_property
    def standing(self) -> pd.Series:
        """The scores by which the contenders are ranked, best first."""
        return self._standing(self.contenders)[self.contenders]

    @cached_property
    def contenders(self) -> list[str]:
        """The labels that are ranked, best first. Controls and other variants are left out."""
        return list(self.entries.index[self.entries["variant"] == ""])

    @cached_property
    def references(self) -> list[str]:
        """The contenders that the reference names, as a row or else as a model, best first."""
        entries = self.entries.loc[self.contenders]
        rows = entries["pipeline"].map(without_fold_seed)
        for names in (entries.index, rows, entries["model"]):
            if found := [
                label
                for label, name in zip(entries.index, names, strict=True)
                if unmarked(name) == self.reference
            ]:
                return found
        return []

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


class PooledCohort(Cohort):
    """Several datasets as one cohort, in which each person counts once."""

    def __init__(self, datasets: Sequence[Cohort]) -> None:
        first, metrics = datasets[0], list(dict.fromkeys(one.metric_name for one in datasets))
        rows = pd.concat([one.rows[one.rows["variant"] == ""] for one in datasets])
        if not any(one.references for one in datasets):
            rows = rows[rows["label"].isin(_on_several(datasets))]
        names = rows["source"] + "/" + rows["subject"]
        rows = rows.assign(subject=rows["person"].mask(rows["person"] == "", names))
        if len(metrics) > 1:
            signs = rows["source"].map({one.source: one.sign for one in datasets})
            rows = rows.assign(score=signs * rows["score"], metric="score")
        super().__init__("all datasets", rows, first.reference, first.n_families)
        self.datasets = datasets
        self.metric_name = " or ".join(metrics)

    def differences(self, first: str, second: str) -> dict[str, Array]:
        """Return each dataset's paired leads of `first`, with each person in only one dataset."""
        both = self._cells[[first, second]].dropna().groupby(["source", "subject"], sort=False)
        once = both.mean().loc[lambda table: ~table.index.get_level_values(1).duplicated()]
        each = once.groupby("source", sort=False)
        return {str(name): self.sign * subtract(*own.to_numpy().T) for name, own in each}

    def _standing(self, contenders: list[str]) -> pd.Series:
        """Centre each subject's scores, so that no model leads by lacking the hard datasets."""
        means = self.rows.groupby(["source", "subject", "label"])["score"].mean().unstack()
        return means.sub(means.mean(axis="columns"), axis="index").mean()


def cohorts_of(runs: Sequence[Run]) -> list[Cohort]:
    rows = labelled_results(runs)
    if rows.empty:
        return []
    tasks = rows.groupby("source")["task"].nunique()
    metrics = rows.groupby(["source", "task"])["metric"].nunique()
    reference = next(filter(None, (run.config.get("reference") for run in runs)), "")
    cohorts = []
    for (source, task, metric), part in rows.groupby(["source", "task", "metric"], sort=False):
        name = f"{source}:{task}" if tasks[source] > 1 else source
        name = f"{name} ({metric})" if metrics[source, task] > 1 else name
        cohorts.append(Cohort(name, part, str(reference)))
    n_families = _n_families(cohorts, tuned_options(runs[0]) if len(runs) == 1 else [])
    for cohort in cohorts:
        cohort.n_families = n_families
    return cohorts


def datasets_to_pool(cohorts: Sequence[Cohort]) -> list[Cohort]:
    """Return one cohort of each dataset, or none unless two models share several datasets."""
    chosen: dict[str, Cohort] = {}
    for cohort in sorted(over_tasks(cohorts), key=lambda c: (not c.references, -len(c.contenders))):
        if cohort.unit == "subject" and len(cohort.contenders) > 1:
            chosen.setdefault(cohort.source, cohort)
    datasets = list(chosen.values())
    shared = (set(a.contenders) & set(b.contenders) for a, b in combinations(datasets, 2))
    return datasets if any(len(labels) > 1 for labels in shared) else []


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
            rows = pd.concat([task.rows for task in tasks])
            merged.append(Cohort(name, rows, tasks[0].reference, tasks[0].n_families))
        else:
            merged.extend(tasks)
    return merged


def on_cohort(cohort: Cohort, cohorts: Sequence[Cohort]) -> str:
    """Return " on NAME" for a sentence, or nothing if there is no other cohort."""
    return f" on {cohort.name}" if len(cohorts) > 1 else ""


def unit_of(rows: pd.DataFrame) -> str:
    """Return the unit of a test. Folds and seeds share their trials, so they are never units."""
    return "subject" if rows["subject"].nunique() > 1 else "session"


def unmarked(label: str) -> str:
    return label.replace(POOL_MARK, "")


def with_pool_marked(run: Run) -> Run:
    """Return the run with a mark, in every table, on models that learn from other subjects."""
    if not {"uses_pool", "pipeline"} <= set(run.results):
        return run
    pooled = run.results.loc[run.results["uses_pool"].eq(True), "pipeline"].unique()
    if not len(pooled):
        return run
    names = {"pipeline": {name: name + POOL_MARK for name in pooled}}
    return replace(run, tables={name: table.replace(names) for name, table in run.tables.items()})


def with_distinct_names(runs: Sequence[Run]) -> list[Run]:
    counts = Counter(run.name for run in runs)
    return [
        replace(run, name=f"{run.name} #{number}") if counts[run.name] > 1 else run
        for number, run in enumerate(runs, 1)
    ]


def _on_several(datasets: Sequence[Cohort]) -> list[str]:
    counts = Counter(label for cohort in datasets for label in cohort.contenders)
    return [label for label, count in counts.items() if count > 1]


def _n_families(cohorts: Sequence[Cohort], options: Sequence[str]) -> int:
    """Count the families of tests in the verdict, any of which could name a false winner."""
    count = 1
    if len(cohorts) > 1 and not datasets_to_pool(cohorts):
        count = max(1, sum(len(one.contenders) > 1 for one in over_tasks(cohorts)))
    # The values of a single option are settings, whose pairs are already in the models' family.
    tests_options = len(options) > 1 and not cohorts[0].reference
    return 2 * count if tests_options else count
