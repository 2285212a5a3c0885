"""The numbers of a paper's main table: each model's score on each dataset, and its test."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from rolandic.results.statistics.cohorts import Cohort, unmarked
from rolandic.results.statistics.comparisons import Comparison, tested
from rolandic.results.statistics.differences import ALPHA, FEWEST_UNITS, ROUNDING
from rolandic.results.statistics.verdict import correction, too_few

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
    best: bool  # leads by `Cohort.standing`, as several may
    against: str  # the reference, or else the best model; "" for that model itself
    p: float  # corrected; NaN where the units are too few for a test
    significant: bool
    direction: int  # 1 where this model is ahead of `against`, -1 where behind, and else 0


class MainTable(NamedTuple):
    cells: pd.DataFrame  # a row for each `Cell`, with each dataset's best model first
    test: str  # names the test and the correction, in whole sentences; "" if nothing was tested


def main_table(cohorts: Sequence[Cohort]) -> MainTable:
    cells = pd.DataFrame([cell for one in cohorts for cell in _cells(one)], columns=Cell._fields)
    return MainTable(cells, _method(cohorts))


def limits(cohorts: Sequence[Cohort]) -> Iterator[str]:
    """Say, as the verdict does, where the units are too few for a test to succeed or be trusted."""
    places: dict[str, list[str]] = {}
    for cohort in cohorts:
        if tests := list(_tests(cohort).values()):
            for text in too_few(cohort, tests):
                places.setdefault(text, []).append(cohort.name)
    for text, names in places.items():
        yield text if len(names) == len(cohorts) else f"On {', '.join(names)}: {text}"


def _tests(cohort: Cohort) -> dict[str, Comparison]:
    """Return each other contender's test against the reference, or else against the best."""
    if not cohort.contenders:
        return {}
    anchor = (cohort.references or _best(cohort))[0]
    return {label: tested(cohort, label, anchor) for label in cohort.contenders if label != anchor}


def _best(cohort: Cohort) -> list[str]:
    means = cohort.sign * cohort.standing
    return list(means.index[means > means.max() - ROUNDING])


def _counts(test: Comparison) -> bool:
    """Return whether the test has enough subjects or sessions to be reported."""
    return test.significant or min(test.difference.sizes) >= FEWEST_UNITS


def _method(cohorts: Sequence[Cohort]) -> str:
    tried = ((cohort, one) for cohort in cohorts for one in _tests(cohort).values())
    if not (found := [(cohort, one.difference) for cohort, one in tried if _counts(one)]):
        return ""
    n_shown = sum(bool(one.contenders) for one in cohorts)
    cohorts = list(dict.fromkeys(cohort for cohort, _ in found))
    anchors = dict.fromkeys(
        unmarked(one.references[0]) if one.references else "the best one" for one in cohorts
    )
    tests = " or ".join(name for key, name in _TESTS.items() if key in {t.test for _, t in found})
    units = " or ".join(sorted({f"{one.unit}s" for one in cohorts}))
    text = f"Each model is tested against {' or '.join(anchors)} by {tests} over {units}"
    text += " (two-sided)"
    if families := _families(cohorts, n_shown):
        text += f", with Holm's correction for {families}"
    if (count := cohorts[0].n_families) > 1:
        text += ", and" if families else ","
        text += f" with Bonferroni's correction for {count} families of tests"
    text += "."
    if len(cohorts) > count:
        tasks = " or tasks" if len({one.source for one in cohorts}) < len(cohorts) else ""
        text += f" There is no {'further ' if count > 1 else ''}correction across datasets{tasks}."
    if any(test.by_ranks and test.normality_p < ALPHA for _, test in found):
        text += " The rank test is used where the differences fail Shapiro-Wilk's test."
    return text


def _families(cohorts: Sequence[Cohort], n_shown: int) -> str:
    """Name each family of several tests, with its datasets unless all that are shown have it."""
    places: dict[str, list[str]] = {}
    for cohort in cohorts:
        if family := correction(cohort):
            places.setdefault(family, []).append(cohort.name)
    everywhere = " in each dataset" if n_shown > 1 else ""
    return " and for ".join(
        f"the {family}{everywhere if len(names) == n_shown else ' on ' + ', '.join(names)}"
        for family, names in places.items()
    )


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
            p=test.corrected_p if test and _counts(test) else np.nan,
            significant=bool(test and test.significant),
            direction=int(np.sign(test.difference.estimate.value)) if test else 0,
        )
