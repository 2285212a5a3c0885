"""The results of several runs, sorted into cohorts of scores that may be compared.

A cohort holds one dataset, task and metric. Within it, a `label` names each thing to compare.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing, literal
from rolandic.common.text import flattened, natural_key, shared_key
from rolandic.evaluation.protocols import Protocol
from rolandic.results.epochs import FIT, fit_lengths
from rolandic.results.run_folder import Run
from rolandic.results.statistics.differences import mean_of
from rolandic.results.statistics.scales import bounds_of, chance_levels, metric_name

POOL_MARK = " (uses other subjects)"
NETWORK, CLASSICAL, MIXED = "network", "classical", "mixed"  # the `kind` of a model
_NEEDED = ("dataset", "subject", "pipeline", "score")
_SETUP_GROUPS = ("dataset", "task", "preprocess", "protocol", "commands", "accept", "experiment")
# These options are left out of the set-up, since the results have columns for them.
_NO_SETUP = (
    *("dataset", "dataset.subjects", "dataset.n_subjects", "dataset.download", "task"),
    *("protocol", "protocol.name", "protocol.pool", "protocol.selection", "protocol.adapt"),
    "protocol.calibration_trials",
)
# What a table in MOABB's columns lacks.
_DEFAULTS = {
    **dict.fromkeys(("task", "session", "protocol", "seed", "variant", "kind"), ""),
    **dict.fromkeys(("simulated", "uses_pool"), False),
    **dict.fromkeys(("time", "n_classes", "test_trials"), np.nan),
    **dict.fromkeys(("accuracy", "balanced_accuracy", "chance_accuracy", "r"), np.nan),
    **dict.fromkeys(("channels", "samples", "tmin", "tmax"), np.nan),
    "metric": "score",
}
# Two scores are a pair only where all of these are equal.
_CELL = ["source", "task", "subject", "session", "protocol", "split"]


class Cohort:
    """Rows of `_labelled_results` with one metric, averaged over seeds to a score for each unit."""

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

    @cached_property
    def seed_spread(self) -> pd.Series:
        """Each label's SD over seeds of its mean score, in the units that have all its seeds."""
        scores = self.rows.groupby(["label", self.unit, "seed"])["score"].mean()
        spreads = {
            label: own.unstack().dropna().mean().std() for label, own in scores.groupby("label")
        }
        return pd.Series(spreads, dtype=float).round(12)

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
    rows = _labelled_results(runs)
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


def _labelled_results(runs: Sequence[Run]) -> pd.DataFrame:
    """Return the scored rows, with `run`, `source` (the dataset less its task) and `label`.

    Runs share a label only where they score a model with the same options on different data.
    """
    tables = [_completed_results(run) for run in runs if len(run.results)]
    if not tables:
        return pd.DataFrame()
    rows = pd.concat(tables, ignore_index=True)
    rows = rows[np.isfinite(rows["score"])]
    rows = rows.assign(label=rows["pipeline"])
    other_options = rows.groupby("label")["options"].transform("nunique") > 1
    rows = rows.assign(label=_told_apart(rows, "run", other_options))
    return rows.assign(label=_told_apart(rows, "protocol"))


def _told_apart(rows: pd.DataFrame, by: str, clash: pd.Series | bool = False) -> pd.Series:
    """Return the labels, with `by` added to those that have several values on the same data."""
    several = rows.groupby(["source", "task", "label"])[by].transform("nunique") > 1
    ambiguous = rows["label"].isin(rows.loc[several | clash, "label"])
    return rows["label"].mask(ambiguous, rows["label"] + " [" + rows[by] + "]")


def _completed_results(run: Run) -> pd.DataFrame:
    rows = _checked_results(run)
    rows = rows.assign(**{name: value for name, value in _DEFAULTS.items() if name not in rows})
    texts = [name for name, value in _DEFAULTS.items() if value == ""]
    rows[texts] = rows[texts].astype(object).fillna("")
    rows = rows.astype(dict.fromkeys(("dataset", "task", "subject", "session", "pipeline"), str))
    model = rows.get("model", rows["pipeline"])
    # Without a record of the splits, only one run's rows are known to share them.
    split = rows.get("split", run.name + rows["seed"].astype(str))
    options = {name: str(values) for name, values in run.config.get("model", {}).items()}
    effective = rows.get("effective_trials", rows["test_trials"]).fillna(rows["test_trials"])
    rows = rows.assign(model=model, effective_trials=effective)
    return rows.assign(
        **chance_levels(rows, run.table("predictions")),
        **_epoch_counts(run, rows),
        kind=rows["kind"].mask(rows["kind"] == "", _former_kinds(run, rows)),
        learned_from=np.where(rows["uses_pool"].eq(True), _other_source(run), ""),
        run=run.name,
        split=split,
        setup=_setups(run, rows),
        options=[options.get(name, "") for name in model],
        source=[
            dataset.removesuffix(f":{task}")
            for dataset, task in zip(rows["dataset"], rows["task"], strict=True)
        ],
    )


def _checked_results(run: Run) -> pd.DataFrame:
    remedy = "Run its benchmark again; finished units are reused."
    if missing := [name for name in _NEEDED if name not in run.results]:
        raise UserError(
            f"results.csv of {run.name} lacks the column(s) {listing(missing)}.", remedy
        )
    try:
        return run.results.astype({"score": float})
    except ValueError:
        cause = f"results.csv of {run.name} has a score that is not a number."
        raise UserError(cause, remedy) from None


def _setups(run: Run, rows: pd.DataFrame) -> list[dict[str, str]]:
    """Return, for each row, the options that say what its model got and how it was scored."""

    def counts(key: str) -> bool:
        return key.partition(".")[0] in _SETUP_GROUPS and shared_key(key) not in _NO_SETUP

    shared = {key: literal(value) for key, value in flattened(run.config) if counts(key)}
    if shared.get("task.window") == "null":
        shared.setdefault("preprocess.after_cue", "0")  # as in runs from before that option
    else:
        shared.pop("preprocess.after_cue", None)
    if version := run.environment.get("versions", {}).get("rolandic"):
        shared["rolandic"] = version  # since defaults differ between releases
    swept = [key for key in run.environment.get("swept", ()) if key in rows and counts(key)]
    own = rows.drop_duplicates("pipeline").set_index("pipeline", drop=False)[swept]
    by_pipeline = {name: shared | row.map(str).to_dict() for name, row in own.iterrows()}
    return [by_pipeline[name] for name in rows["pipeline"]]


def _former_kinds(run: Run, rows: pd.DataFrame) -> pd.Series:
    """Infer the models' kinds for rolandic 0.1, whose networks are those that took epochs."""
    folds, configs = run.table("folds"), run.config.get("model", {})
    if "epochs" not in folds:
        return rows["kind"]
    trained = rows["pipeline"].isin(folds.loc[folds["epochs"] > 0, "pipeline"])
    mixed = [name for name, one in configs.items() if one.get("family") == "fbcnet_transfer"]
    return trained.map({True: NETWORK, False: CLASSICAL}).mask(rows["model"].isin(mixed), MIXED)


def _other_source(run: Run) -> str:
    """Return what the models marked `uses_pool` also learned from: a pool or a saved base."""
    if not run.config.get("init"):
        return "pool"
    protocol = run.config.get("protocol", {})
    pooled = protocol.get("pool", Protocol.named(protocol.get("name")).pools_by_default())
    return "pool or base" if pooled else "base"


def _epoch_counts(run: Run, rows: pd.DataFrame) -> pd.DataFrame:
    """Return each row's number of network fits, how many reached the limit, and that limit."""
    keys = [name for name in FIT if name != "fold"]
    fits = fit_lengths(run).astype({"at limit": float, "limit": float})
    counts = fits.groupby([fits[key].map(str) for key in keys]).agg(
        fits=("limit", "size"), fits_at_limit=("at limit", "sum"), epoch_limit=("limit", "max")
    )
    return counts.reindex(pd.MultiIndex.from_frame(rows[keys].map(str))).set_axis(rows.index)
