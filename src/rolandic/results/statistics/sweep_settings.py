"""A sweep's settings with their mean scores, in grids whose settings share their options."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from rolandic.results.run_folder import Run
from rolandic.results.statistics.cohorts import Cohort
from rolandic.results.statistics.sweep_effects import value_text

# These choose what is scored, as in any benchmark, and tune nothing.
_NO_SETTINGS = ("seed", "model", "dataset", "task", "dataset.name", "task.name")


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


def settings_of(cohort: Cohort, options: Sequence[str]) -> pd.DataFrame:
    """Return the settings, best first: `model`, each option (or ""), `SCORE` and `n`."""
    entries = cohort.entries.loc[cohort.contenders]
    values = entries[list(options)].map(lambda value: "" if pd.isna(value) else value_text(value))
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
