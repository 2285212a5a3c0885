"""The numbers of a paper's main table: each model's score on each dataset, and its test."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from rolandic.results.statistics.cohorts import Cohort, unmarked
from rolandic.results.statistics.comparisons import Comparison, tested
from rolandic.results.statistics.differences import ALPHA, ROUNDING
from rolandic.results.statistics.verdict import correction

_TESTS = {
    "paired t": "the paired t-test",
    "Wilcoxon": "Wilcoxon's signed-rank test",
    "Welch": "Welch's t-test",
    "Mann-Whitney": "Mann-Whitney's test",
}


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
    return MainTable(cells, _method(cohorts))


def _tests(cohort: Cohort) -> dict[str, Comparison]:
    """Return each other contender's test against the reference, or else against the best."""
    if not cohort.contenders:
        return {}
    anchor = (cohort.references or _best(cohort))[0]
    return {label: tested(cohort, label, anchor) for label in cohort.contenders if label != anchor}


def _best(cohort: Cohort) -> list[str]:
    means = cohort.sign * cohort.scores[cohort.contenders].mean()
    return list(means.index[means > means.max() - ROUNDING])


def _method(cohorts: Sequence[Cohort]) -> str:
    found = [(cohort, one.difference) for cohort in cohorts for one in _tests(cohort).values()]
    if not (found := [(cohort, test) for cohort, test in found if not np.isnan(test.p)]):
        return ""
    cohorts = list(dict.fromkeys(cohort for cohort, _ in found))
    anchors = dict.fromkeys(
        unmarked(one.references[0]) if one.references else "the best one" for one in cohorts
    )
    tests = " or ".join(name for key, name in _TESTS.items() if key in {t.test for _, t in found})
    units = " or ".join(sorted({f"{one.unit}s" for one in cohorts}))
    text = f"Each model is tested against {' or '.join(anchors)} by {tests} over {units}"
    text += " (two-sided)"
    if families := " or the ".join(dict.fromkeys(filter(None, map(correction, cohorts)))):
        text += f", with Holm's correction for the {families}"
        text += " in each dataset" if len(cohorts) > 1 else ""
    if (count := cohorts[0].n_families) > 1:
        text += ", and" if families else ","
        text += f" with Bonferroni's correction for {count} families of tests"
    text += "."
    if any(test.by_ranks and test.normality_p < ALPHA for _, test in found):
        text += " The rank test is used where the differences fail Shapiro-Wilk's test."
    return text


def _cells(cohort: Cohort) -> Iterator[Cell]:
    tests, best = _tests(cohort), _best(cohort)
    for label in cohort.contenders:
        scores, test = cohort.scores[label], tests.get(label)
        yield Cell(
            dataset=cohort.name,
            model=label,
            metric=cohort.metric_name,
            unit=cohort.unit,
            n=scores.count(),
            mean=scores.mean(),
            sd=round(scores.std(), 12),  # equal scores spread by rounding error
            seed_sd=cohort.seed_spread[label],
            best=label in best,
            against=test.second if test else "",
            p=test.corrected_p if test else np.nan,
            significant=bool(test and test.significant),
            direction=int(np.sign(test.difference.estimate.value)) if test else 0,
        )
