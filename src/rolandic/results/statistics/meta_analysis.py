"""MOABB's meta-analysis across datasets (Jayaram and Barachant, 2018).

It is written out because importing MOABB takes longer than the whole report.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from rolandic.common.arrays import Array
from rolandic.results.statistics.cohorts import Cohort, over_tasks
from rolandic.results.statistics.differences import IntervalEstimate, around, paired_t, subtract
from rolandic.results.statistics.pairwise import pairs_to_test
from rolandic.results.statistics.significance import (
    ALPHA,
    holm,
    sign_flip_tails,
    signed_ranks,
    two_sided,
    wilcoxon_p,
)

_FEWEST_FOR_WILCOXON = 20


@dataclass(frozen=True)
class Combined:
    """`first` against `second`, on each dataset where their scores are pairs."""

    first: str
    second: str
    sizes: Mapping[str, int]  # each dataset's subjects
    leads: Mapping[str, IntervalEstimate]  # each dataset's test as a standardised difference
    lead: IntervalEstimate  # the same for the combined test, and so in step with its p
    effect: IntervalEstimate  # MOABB's mean of the datasets' Cohen's d
    tails: tuple[float, float]  # one-sided p: that the first is better, and that the second is
    corrected_p: float = np.nan  # two-sided

    @property
    def subjects(self) -> int:
        return sum(self.sizes.values())

    @property
    def significant(self) -> bool:
        return self.corrected_p < ALPHA


def _tails(differences: Array) -> Array:
    """MOABB's one-sided p-values, kept inside (0, 1), where Stouffer's z is finite.

    MOABB points Wilcoxon's test in the direction of the mean, and this in that of the ranks.
    """
    if len(differences) < _FEWEST_FOR_WILCOXON:
        return np.minimum(sign_flip_tails(differences), 1 - max(2.0 ** -len(differences), 1e-4))
    half = wilcoxon_p(differences) / 2
    tails = (half, 1 - half) if signed_ranks(differences).sum() >= 0 else (1 - half, half)
    return np.clip(tails, np.nextafter(0, 1), np.nextafter(1, 0))


def _combine(first: str, second: str, differences: Mapping[str, Array]) -> Combined:
    """Pool each dataset's differences, weighted by the root of its number of subjects."""
    sizes = {name: len(values) for name, values in differences.items()}
    effects = {name: paired_t(values)[0] for name, values in differences.items()}
    n, d = np.array([(sizes[name], effects[name].value) for name in differences]).T
    weights = np.sqrt(n) / np.sqrt(n).sum()
    z_scores = special.ndtri([_tails(values) for values in differences.values()])
    combined = weights @ z_scores / np.linalg.norm(weights)
    better, worse = special.ndtr(combined)
    leads = {name: _lead(z, sizes[name]) for name, z in zip(sizes, z_scores, strict=True)}
    # A difference without spread has an infinite effect size, and so no interval.
    with np.errstate(invalid="ignore"):
        error = np.sqrt(weights**2 @ ((1 + d**2 / 2) / n))
        effect = around(weights @ d, special.ndtri(1 - ALPHA / 2) * error)
    tails = float(better), float(worse)
    return Combined(first, second, sizes, leads, _lead(combined, n.sum()), effect, tails)


def _lead(z_scores: Array, n_subjects: float) -> IntervalEstimate:
    """A test's z over the root of its subjects, with an interval that agrees with its p."""
    better, worse = z_scores
    z = max(0.0, -better) if better <= worse else min(0.0, worse)
    return around(z / np.sqrt(n_subjects), special.ndtri(1 - ALPHA / 2) / np.sqrt(n_subjects))


def _independent(cohorts: Sequence[Cohort]) -> list[Cohort]:
    """Each dataset's cohort with the most models, so that no subject counts twice."""
    chosen: dict[str, Cohort] = {}
    for cohort in sorted(over_tasks(cohorts), key=lambda cohort: -len(cohort.contenders)):
        if cohort.unit == "subject" and len(cohort.contenders) > 1:
            chosen.setdefault(cohort.source, cohort)
    return list(chosen.values())


def best_first(cohorts: Sequence[Cohort]) -> dict[str, str]:
    """The models on several datasets with their kinds, by their lead over the others there."""
    cohorts = _independent(cohorts)
    kinds = {label: kind for cohort in cohorts for label, kind in cohort.kinds.items()}
    means = pd.DataFrame([one.sign * one.scores[one.contenders].mean() for one in cohorts])
    means = means.dropna(axis=1, thresh=2)
    leads = means.sub(means.mean(axis=1), axis=0).mean()
    return {
        label: kinds[label] for label in leads.sort_values(ascending=False, kind="stable").index
    }


def meta_analysis(cohorts: Sequence[Cohort]) -> list[Combined]:
    """The pairs of models that several datasets can compare, the better one first."""
    datasets = _independent(cohorts)
    if len(datasets) < 2:
        return []
    pairs, untested = pairs_to_test(best_first(cohorts))
    family = []
    for first, second in pairs:
        differences = {
            cohort.name: cohort.sign * subtract(*cohort.pairs(first, second))
            for cohort in datasets
            if first in cohort.contenders and second in cohort.contenders
        }
        differences = {name: values for name, values in differences.items() if len(values) > 1}
        if len(differences) > 1:
            found = _combine(first, second, differences)
            if found.tails[0] > found.tails[1]:
                found = _combine(second, first, {name: -v for name, v in differences.items()})
            family.append(found)
    p_values = holm([two_sided(one.tails) for one in family], untested)
    return [replace(one, corrected_p=float(p)) for one, p in zip(family, p_values, strict=True)]
