"""A sweep's settings with their mean scores, and what each swept option does to the score."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from rolandic.common.text import natural_key
from rolandic.results.statistics.cohorts import Cohort
from rolandic.results.statistics.comparisons import Comparison, compare, corrected, tested

_HELD = {"source": "dataset", "task": "task", "model": "model", "metric": "metric"}


@dataclass(frozen=True)
class Effect:
    """The scores of one swept option's values, with all other options equal."""

    option: str
    where: dict[str, str]  # the dataset and model that it was measured on
    cohort: Cohort  # whose labels are the option's values
    values: list[str]  # in order

    @property
    def short_name(self) -> str:
        return re.sub(r"^model\.[^.]+\.", "", self.option)


@dataclass(frozen=True)
class Influence:
    """How much one option matters, measured between its best and its worst value."""

    effect: Effect
    comparison: Comparison  # of the option's best value with its worst


def effects_of(
    option: str, results: pd.DataFrame, tuned: Sequence[str], by: Sequence[str] = tuple(_HELD)
) -> Iterator[Effect]:
    """Yield the option's effect `by` dataset, task and model, given the rows of some cohorts."""
    rows = results[results["variant"] == ""].dropna(subset=option)
    rows = rows.assign(setting=rows["label"], label=rows[option].map(_value_text))
    # An option that chooses the dataset, task or model is looked at across them.
    held = {
        column: name
        for column, name in _HELD.items()
        if column in by and (column == "metric" or option not in (name, f"{name}.name"))
    }
    for key, part in rows.groupby(list(held), sort=False):
        if option in tuned:
            part = _all_else_equal(part, [name for name in tuned if name != option])
        if len(values := part["label"].drop_duplicates()) > 1:
            where = dict(zip(held.values(), key, strict=True))
            yield Effect(option, where, Cohort(option, part), in_order(values))


def influences(cohort: Cohort, options: Sequence[str]) -> list[Influence]:
    """Return how much each option matters to each model, with the largest difference first."""
    rows = cohort.rows
    effects = [one for option in options for one in effects_of(option, rows, options, ["model"])]
    if len(options) == 1:
        tests = [_as_settings(cohort, effect) for effect in effects]
    else:
        # The data chose each option's best and worst value, so the correction counts every pair.
        untested = sum(math.comb(len(effect.values), 2) - 1 for effect in effects)
        extremes = (compare(effect.cohort, *_extremes(effect)) for effect in effects)
        tests = corrected(extremes, untested, cohort.n_families)
    found = map(Influence, effects, map(Comparison.better_first, tests))
    return sorted(found, key=lambda one: -one.comparison.difference.estimate.value)


def settings_of(cohort: Cohort, options: Sequence[str]) -> pd.DataFrame:
    """Return the settings, best first: `model`, each option (or ""), its mean score, and `n`."""
    entries = cohort.entries.loc[cohort.contenders]
    values = entries[list(options)].map(lambda value: "" if pd.isna(value) else _value_text(value))
    table = entries[["model"]].join(values).join(cohort.means(cohort.contenders))
    return table.assign(n=cohort.scores.count())


def in_order(values: pd.Series) -> list[str]:
    """Return the distinct values, sorted as numbers if they all are, and otherwise by name."""
    values = values.drop_duplicates()
    numbers = pd.to_numeric(values, errors="coerce")
    if numbers.notna().all():
        return list(values.iloc[numbers.argsort()])
    return sorted(values, key=natural_key)


def _all_else_equal(rows: pd.DataFrame, others: Sequence[str]) -> pd.DataFrame:
    """Keep the settings that differ in the labelled option alone, and the subjects that have all.

    A plain mean would credit a value with the other options that it happens to come with.
    """
    rest = rows[list(others)].map(str).agg("\0".join, axis=1) if others else ""
    rows = rows.assign(rest=rest)
    rows = rows[rows.groupby("rest")["label"].transform("nunique") == rows["label"].nunique()]
    had = rows.groupby(["label", "subject"])["rest"].transform("nunique")
    return rows[had == rows["rest"].nunique()]


def _extremes(effect: Effect) -> tuple[str, str]:
    """Return the option's best value and its worst."""
    return effect.cohort.contenders[0], effect.cohort.contenders[-1]


def _as_settings(cohort: Cohort, effect: Effect) -> Comparison:
    """Return the test that the extremes already have as two of the cohort's settings."""
    best, worst = _extremes(effect)
    labels = effect.cohort.entries["setting"]
    return replace(tested(cohort, labels[best], labels[worst]), first=best, second=worst)


def _value_text(value: object) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)
