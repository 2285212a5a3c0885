"""How two samples of scores differ: an estimate, an effect size and the tests."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from rolandic.common.arrays import Array
from rolandic.results.statistics.scales import UNBOUNDED, Bounds
from rolandic.results.statistics.significance import (
    ALPHA,
    ROUNDING,
    normality_p,
    rank_sum_limit,
    sign_flip_tails,
    signed_rank_limit,
    two_sided,
    varies,
    wilcoxon_p,
)

_UPPER = 1 - ALPHA / 2


class IntervalEstimate(NamedTuple):
    """A value and its 95 % interval, which is NaN where the data gives none."""

    value: float
    low: float = np.nan
    high: float = np.nan


_UNKNOWN = IntervalEstimate(np.nan)


@dataclass(frozen=True)
class Difference:
    """First minus second. P-values are two-sided, and NaN where a side has only one unit."""

    paired: bool
    sizes: tuple[int, int]
    mean: IntervalEstimate
    effect: IntervalEstimate = _UNKNOWN  # Cohen's d; of the differences, where paired
    normality_p: float = np.nan
    t_p: float = np.nan
    rank_p: float = np.nan
    permutation_p: float = np.nan
    shift: IntervalEstimate = _UNKNOWN  # Hodges and Lehmann's, which belongs to the rank test

    @property
    def normal(self) -> bool:
        # Any two values pass for normal, and two that are nearly equal would prove anything.
        return min(self.sizes) > 2 and self.normality_p >= ALPHA

    @property
    def p(self) -> float:
        """The t-test's where the scores pass for normal, else the rank test's."""
        return self.t_p if self.normal else self.rank_p

    @property
    def estimate(self) -> IntervalEstimate:
        """The difference as the deciding test measures it, so that it agrees with `p`."""
        return self.mean if self.normal or np.isnan(self.p) else self.shift

    @property
    def test(self) -> str:
        if np.isnan(self.p):
            return "none"
        if self.paired:
            return "paired t" if self.normal else "Wilcoxon"
        return "Welch" if self.normal else "Mann-Whitney"


def _exact_zero(value: float) -> float:
    """Equal means differ by rounding error, which would be reported as 3.7e-17."""
    return 0.0 if abs(value) < ROUNDING else float(value)


def around(value: float, margin: float, bounds: Bounds = UNBOUNDED) -> IntervalEstimate:
    """The true value lies within the bounds, so an interval that ends there covers it as often."""
    return IntervalEstimate(
        float(value), *np.clip([value - margin, value + margin], *bounds).tolist()
    )


def mean_of(values: Array, bounds: Bounds) -> IntervalEstimate:
    """The mean of the values that are not NaN, with Student's interval, cut at the bounds."""
    known = values[~np.isnan(values)]
    if len(known) < 2:
        return IntervalEstimate(float(known[0]) if len(known) else np.nan)
    error = _exact_zero(known.std(ddof=1)) / np.sqrt(len(known))
    margin = special.stdtrit(len(known) - 1, _UPPER) * error
    return around(_exact_zero(known.mean()), margin, bounds)


def subtract(first: Array, second: Array) -> Array:
    differences = first - second
    return np.where(np.abs(differences) < ROUNDING, 0.0, differences)


def _without_spread(mean: float) -> tuple[IntervalEstimate, float]:
    """The limits of the effect size and of the t-test's p."""
    if abs(mean) < ROUNDING:
        return IntervalEstimate(0.0), 1.0
    return IntervalEstimate(float(np.copysign(np.inf, mean))), 0.0


def _effect(t: float, freedom: int, scale: float) -> IntervalEstimate:
    """Cohen's d = t * scale, with the interval that inverts the non-central t distribution."""
    low, high = special.nctdtrinc(freedom, [_UPPER, 1 - _UPPER], t) * scale
    return IntervalEstimate(float(t * scale), float(low), float(high))


def paired_t(differences: Array) -> tuple[IntervalEstimate, float]:
    """The effect size and the t-test's p."""
    count = len(differences)
    if not varies(differences):
        return _without_spread(differences.mean())
    t = _exact_zero(differences.mean()) / differences.std(ddof=1) * np.sqrt(count)
    return _effect(t, count - 1, count**-0.5), float(2 * special.stdtr(count - 1, -abs(t)))


def _shift(candidates: Array, beyond: int, p: float) -> IntervalEstimate:
    """The median of a rank test's candidate shifts, and the range of those that it does not reject.

    It rejects `beyond` of them at each end. That count ignores ties, so at zero its `p` decides.
    """
    ordered = np.sort(np.where(np.abs(candidates) < ROUNDING, 0.0, candidates))
    value = _exact_zero(float(np.median(ordered)))
    if beyond < 0:
        return IntervalEstimate(value)
    low, high = ordered[beyond], ordered[-1 - beyond]
    if p >= ALPHA:
        low, high = min(low, 0.0), max(high, 0.0)
    elif low <= 0 <= high:
        low, high = (
            (ordered[ordered > 0][0], high) if value > 0 else (low, ordered[ordered < 0][-1])
        )
    return IntervalEstimate(value, float(low), float(high))


def signed_rank_shift(differences: Array, p: float) -> IntervalEstimate:
    """The typical difference according to Wilcoxon's test, which leaves out those of zero."""
    if not len(nonzero := differences[differences != 0]):
        return IntervalEstimate(0.0, 0.0, 0.0)
    first, second = np.triu_indices(len(nonzero))
    return _shift((nonzero[first] + nonzero[second]) / 2, signed_rank_limit(len(nonzero)), p)


def paired(first: Array, second: Array, bounds: Bounds = UNBOUNDED) -> Difference:
    """Compare the scores (units,) of the same units. `bounds` are those of a score."""
    differences, count = subtract(first, second), len(first)
    if count < 2:
        return Difference(True, (count, count), mean_of(differences, bounds.of_differences))
    (effect, t_p), rank_p = paired_t(differences), wilcoxon_p(differences)
    return Difference(
        paired=True,
        sizes=(count, count),
        mean=mean_of(differences, bounds.of_differences),
        effect=effect,
        normality_p=normality_p(differences),
        t_p=t_p,
        rank_p=rank_p,
        shift=signed_rank_shift(differences, rank_p),
        permutation_p=two_sided(sign_flip_tails(differences)),
    )


def unpaired(first: Array, second: Array, bounds: Bounds = UNBOUNDED) -> Difference:
    """Compare two samples as independent ones."""
    sizes = len(first), len(second)
    mean = IntervalEstimate(_exact_zero(first.mean() - second.mean()))
    if min(sizes) < 2:
        return Difference(False, sizes, mean)
    residuals = np.concatenate([first - first.mean(), second - second.mean()])
    effect, t_p = _without_spread(mean.value)
    if varies(residuals):
        shares = np.array([first.var(ddof=1), second.var(ddof=1)]) / sizes
        freedom = shares.sum() ** 2 / (shares**2 / np.subtract(sizes, 1)).sum()
        error, scale = np.sqrt(shares.sum()), np.sqrt(1 / sizes[0] + 1 / sizes[1])
        t_p = 2 * special.stdtr(freedom, -abs(mean.value) / error)
        mean = around(mean.value, special.stdtrit(freedom, _UPPER) * error, bounds.of_differences)
        effect = _effect(mean.value / residuals.std(ddof=2) / scale, sum(sizes) - 2, scale)
    all_equal = not varies(np.concatenate([first, second]))
    rank_p = 1.0 if all_equal else float(stats.mannwhitneyu(first, second).pvalue)
    return Difference(
        paired=False,
        sizes=sizes,
        mean=mean,
        effect=effect,
        normality_p=normality_p(residuals),
        t_p=float(t_p),
        rank_p=rank_p,
        shift=_shift(np.subtract.outer(first, second).ravel(), rank_sum_limit(*sizes), rank_p),
    )
