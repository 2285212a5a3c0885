"""The numbers of a paper's main table: each model's score on each dataset, and its test."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from rolandic.results.statistics.cohorts import Cohort
from rolandic.results.statistics.comparisons import compare_models
from rolandic.results.statistics.differences import ROUNDING


class Cell(NamedTuple):
    """One model on one dataset. Controls and other variants have no cell."""

    dataset: str  # the cohort's name
    model: str
    metric: str  # as a reader knows it, such as "AUC"
    unit: str  # "subject", or "session" where there is one subject
    n: int  # units
    mean: float
    sd: float  # over units; NaN for one
    seed_sd: float  # over seeds, of the mean score; NaN for one
    best: bool  # has the best mean, as several may
    against: str  # the reference, or else the best model; "" for that model itself
    p: float  # corrected; NaN where there is no test
    significant: bool
    direction: int  # 1 where this model is ahead of `against`, -1 where behind, and else 0


class MainTable(NamedTuple):
    cells: pd.DataFrame  # a row for each `Cell`, with each dataset's best model first
    test: str  # names the test and the correction, in whole sentences; "" if nothing was tested


def main_table(cohorts: Sequence[Cohort]) -> MainTable:
    cells = pd.DataFrame([cell for one in cohorts for cell in _cells(one)], columns=Cell._fields)
    test = "Each model is tested against the best one, with Holm's correction over all pairs."
    return MainTable(cells, test if cells["p"].notna().any() else "")


def _cells(cohort: Cohort) -> Iterator[Cell]:
    if not cohort.contenders:
        return
    anchor, family = cohort.contenders[0], compare_models(cohort)
    tests = {frozenset((one.first, one.second)): one for one in family}
    top = (cohort.sign * cohort.scores[cohort.contenders].mean()).max()
    for label in cohort.contenders:
        scores, test = cohort.scores[label], tests.get(frozenset((label, anchor)))
        lead = int(np.sign(test.difference.estimate.value)) if test else 0
        yield Cell(
            dataset=cohort.name,
            model=label,
            metric=cohort.metric_name,
            unit=cohort.unit,
            n=scores.count(),
            mean=scores.mean(),
            sd=round(scores.std(), 12),  # equal scores spread by rounding error
            seed_sd=cohort.seed_spread[label],
            best=cohort.sign * scores.mean() > top - ROUNDING,
            against=anchor if test else "",
            p=test.corrected_p if test else np.nan,
            significant=bool(test and test.significant),
            direction=lead if test and test.first == label else -lead,
        )
