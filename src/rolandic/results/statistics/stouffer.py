"""MOABB's meta-analysis, for comparison with the papers that report it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import stats

from rolandic.common.arrays import Array
from rolandic.results.statistics.differences import (
    cohens_d,
    sign_flip_tails,
    signed_ranks,
    wilcoxon_p,
)

_FEWEST_FOR_WILCOXON = 20


class Combined(NamedTuple):
    datasets: int
    subjects: int
    effect: float  # the mean of the datasets' Cohen's d
    tails: tuple[float, float]  # one-sided p: that the first is better, and that the second is


def combine(datasets: Iterable[Array]) -> Combined | None:
    """Pool the datasets' paired differences by Stouffer's method, if several have two or more."""
    differences = [values for values in datasets if len(values) > 1]
    if len(differences) < 2:
        return None
    sizes = [len(values) for values in differences]
    weights, tails = np.sqrt(sizes), np.array([_tails(values) for values in differences])
    better, worse = (stats.combine_pvalues(tail, "stouffer", weights).pvalue for tail in tails.T)
    effects = [cohens_d(values.mean(), values.std(ddof=1)) for values in differences]
    with np.errstate(invalid="ignore"):  # differences without spread have infinite effect sizes
        effect = float(np.average(effects, weights=weights))
    return Combined(len(sizes), sum(sizes), effect, (better, worse))


def _tails(differences: Array) -> Array:
    """Return MOABB's one-sided p-values, kept inside (0, 1) so that Stouffer's z is finite.

    MOABB points Wilcoxon's test in the direction of the mean, and this in that of the ranks.
    """
    if len(differences) < _FEWEST_FOR_WILCOXON:
        return np.minimum(sign_flip_tails(differences), 1 - max(2.0 ** -len(differences), 1e-4))
    half = wilcoxon_p(differences) / 2
    tails = (half, 1 - half) if signed_ranks(differences).sum() >= 0 else (1 - half, half)
    return np.clip(tails, np.nextafter(0, 1), np.nextafter(1, 0))
