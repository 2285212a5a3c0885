"""MOABB's meta-analysis across datasets (Jayaram and Barachant, 2018).

It is written out because importing MOABB takes longer than the whole report.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special, stats

from rolandic.common.arrays import Array
from rolandic.results.statistics.cohorts import Cohort, over_tasks
from rolandic.results.statistics.differences import IntervalEstimate, around, cohens_d, subtract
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
    effect: float  # MOABB's mean of the datasets' Cohen's d
    tails: tuple[float, float]  # one-sided p: that the first is better, and that the second is
    corrected_p: float = np.nan  # two-sided

    @property
    def subjects(self) -> int:
        return sum(self.sizes.values())

    @property
    def significant(self) -> bool:
        return self.corrected_p < ALPHA


def _tails(differences: Array) -> Array:
    """Return MOABB's one-sided p-values, kept inside (0, 1) so that Stouffer's z is finite.

    MOABB points Wilcoxon's test in the direction of the mean, and this in that of the ranks.
    """
    if len(differences) < _FEWEST_FOR_WILCOXON:
        return np.minimum(sign_flip_tails(differences), 1 - max(2.0 ** -len(differences), 1e-4))
    half = wilcoxon_p(differences) / 2
    tails = (half, 1 - half) if signed_ranks(differences).sum() >= 0 else (1 - half, half)
    return np.clip(tails, np.nextafter(0, 1), np.nextafter(1, 0))


def _combine(first: str, second: str, differences: Mapping[str, Array]) -> Combined:
    """Pool the datasets by Stouffer's method, weighted by the roots of their sizes."""
    sizes = {name: len(values) for name, values in differences.items()}
    weights = np.sqrt(list(sizes.values()))
    tails = np.array([_tails(values) for values in differences.values()])
    better, worse = (stats.combine_pvalues(tail, "stouffer", weights) for tail in tails.T)
    each = zip(sizes, -special.ndtri(tails), strict=True)
    leads = {name: _lead(z[0], z[1], sizes[name]) for name, z in each}
    lead = _lead(better.statistic, worse.statistic, sum(sizes.values()))
    effects = [cohens_d(values.mean(), values.std(ddof=1)) for values in differences.values()]
    with np.errstate(invalid="ignore"):  # differences without spread have infinite effect sizes
        effect = float(np.average(effects, weights=weights))
    return Combined(first, second, sizes, leads, lead, effect, (better.pvalue, worse.pvalue))


def _lead(z_better: float, z_worse: float, n_subjects: int) -> IntervalEstimate:
    """Turn the z of two one-sided tests into a standardised difference that agrees with them."""
    z = max(0.0, z_better) if z_better >= z_worse else min(0.0, -z_worse)
    return around(z / np.sqrt(n_subjects), special.ndtri(1 - ALPHA / 2) / np.sqrt(n_subjects))


def _independent(cohorts: Sequence[Cohort]) -> list[Cohort]:
    """Return each dataset's cohort with the most models, so that no subject counts twice."""
    chosen: dict[str, Cohort] = {}
    for cohort in sorted(over_tasks(cohorts), key=lambda cohort: -len(cohort.contenders)):
        if cohort.unit == "subject" and len(cohort.contenders) > 1:
            chosen.setdefault(cohort.source, cohort)
    return list(chosen.values())


def best_first(cohorts: Sequence[Cohort]) -> dict[str, str]:
    """Return the kind of each model that is on several datasets, ordered by its mean lead."""
    cohorts = _independent(cohorts)
    kinds = {label: kind for cohort in cohorts for label, kind in cohort.kinds.items()}
    means = pd.DataFrame([one.sign * one.scores[one.contenders].mean() for one in cohorts])
    means = means.dropna(axis=1, thresh=2)
    leads = means.sub(means.mean(axis=1), axis=0).mean()
    return {
        label: kinds[label] for label in leads.sort_values(ascending=False, kind="stable").index
    }


def meta_analysis(cohorts: Sequence[Cohort]) -> list[Combined]:
    """Compare each pair of models that share several datasets, with the better one first."""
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
