"""A sweep's settings with their mean scores, and what each swept option does to the score."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from rolandic.common.text import natural_key
from rolandic.results.run_folder import Run
from rolandic.results.statistics.cohorts import Cohort

# These choose what is scored, as in any benchmark, and tune nothing.
_NO_SETTINGS = ("seed", "model", "dataset", "task", "dataset.name", "task.name")


@dataclass(frozen=True)
class Effect:
    where: dict[str, str]  # the dataset and model that it was measured on
    cohort: Cohort  # whose labels are the option's values
    values: list[str]  # in order


@dataclass(frozen=True)
class Grid:
    cohort: Cohort
    title: str  # the model, unless it is one of the options
    options: list[str]
    settings: pd.DataFrame  # its rows of `settings_of`


def varied_options(run: Run) -> list[str]:
    """Return the swept options that have several values in the results."""
    swept = run.environment.get("swept", ())
    return [name for name in swept if name in run.results and run.results[name].nunique() > 1]


def tuned_options(run: Run) -> list[str]:
    return [name for name in varied_options(run) if name not in _NO_SETTINGS]


def effects_of(option: str, results: pd.DataFrame) -> Iterator[Effect]:
    """Yield the option's effect on each dataset and model, given the rows of some cohorts."""
    rows = results[results["variant"] == ""].dropna(subset=option)
    rows = rows.assign(label=rows[option].map(_value_text))
    held = {"source": "dataset", "task": "task", "model": "model", "metric": "metric"}
    # An option that chooses the dataset, task or model is looked at across them.
    held = {
        column: name
        for column, name in held.items()
        if column == "metric" or option not in (name, f"{name}.name")
    }
    for key, part in rows.groupby(list(held), sort=False):
        if len(values := part["label"].drop_duplicates()) > 1:
            where = dict(zip(held.values(), key, strict=True))
            yield Effect(where, Cohort(option, part), in_order(values))


def settings_of(cohort: Cohort, options: Sequence[str]) -> pd.DataFrame:
    """Return the settings, best first: `model`, each option (or ""), its mean score, and `n`."""
    entries = cohort.entries.loc[cohort.contenders]
    values = entries[list(options)].map(lambda value: "" if pd.isna(value) else _value_text(value))
    table = entries[["model"]].join(values).join(cohort.means(cohort.contenders))
    return table.assign(n=cohort.scores.count())


def grids_of(cohort: Cohort, options: Sequence[str], *, model_swept: bool) -> Iterator[Grid]:
    """Yield a grid for each model. Where `model` was swept, those of equal options share one."""
    settings = settings_of(cohort, options)
    by_options: dict[tuple[str, ...], list[str]] = {}
    for model, own in settings.groupby("model"):
        varied = tuple(name for name in options if own[name].nunique() > 1)
        by_options.setdefault(varied, []).append(str(model))
    for varied, models in by_options.items():
        if varied and model_swept and len(models) > 1:
            yield Grid(cohort, "", ["model", *varied], settings[settings["model"].isin(models)])
        elif varied:
            for name in models:
                yield Grid(cohort, name, list(varied), settings[settings["model"] == name])


def in_order(values: pd.Series) -> list[str]:
    """Return the distinct values, sorted as numbers if they all are, and otherwise by name."""
    values = values.drop_duplicates()
    numbers = pd.to_numeric(values, errors="coerce")
    if numbers.notna().all():
        return list(values.iloc[numbers.argsort()])
    return sorted(values, key=natural_key)


def _value_text(value: object) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)
