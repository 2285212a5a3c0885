"""What one swept option does to the score, averaged over the other options."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from rolandic.common.text import natural_key
from rolandic.results.statistics.cohorts import Cohort


@dataclass(frozen=True)
class Effect:
    where: dict[str, str]  # the dataset and model that it was measured on
    cohort: Cohort  # whose labels are the option's values
    values: list[str]  # in order


def value_text(value: object) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def in_order(values: pd.Series) -> list[str]:
    """Return the distinct values, sorted as numbers if they all are, and otherwise by name."""
    values = values.drop_duplicates()
    numbers = pd.to_numeric(values, errors="coerce")
    if numbers.notna().all():
        return list(values.iloc[numbers.argsort()])
    return sorted(values, key=natural_key)


def effects_of(option: str, results: pd.DataFrame) -> Iterator[Effect]:
    """Yield the option's effect on each dataset and model of `labelled_results`."""
    rows = results[results["variant"] == ""].dropna(subset=option)
    rows = rows.assign(label=rows[option].map(value_text))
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
