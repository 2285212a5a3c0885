"""How two samples of scores differ: the tests, an estimate with its interval, and an effect size.

The p-values are defined for any scores, ties and identical ones included.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from rolandic.common.arrays import Array

ALPHA = 0.05
ROUNDING = 1e-12  # scores that differ by less are equal
FEWEST_FOR_RANK_TESTS = 6  # two-sided, five units reach 2 / 2**5 at best
_MOST_EXACT = 13  # units; SciPy and MOABB enumerate every sign up to the same number
_MOST_EXACT_LIMITS = 50  # as in SciPy's test without ties
_RANDOM_BLOCKS, _BLOCK = 10, 1000
_UPPER = 1 - ALPHA / 2


class Bounds(NamedTuple):
    """The least and the most that a quantity can be."""

    low: float = -math.inf
    high: float = math.inf

    @property
    def of_differences(self) -> "Bounds":
        return Bounds(self.low - self.high, self.high - self.low)


UNBOUNDED = Bounds()


class IntervalEstimate(NamedTuple):
    """A value and its 95 % interval, which is NaN where the data gives none."""

    value: float
    low: float = np.nan
    high: float = np.nan


_UNKNOWN = IntervalEstimate(np.nan)


@dataclass(frozen=True)
class Difference:
    """The first sample minus the second. P-values are two-sided, and NaN for a single unit."""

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
        """The t-test's p-value where the scores pass for normal, and otherwise the rank test's."""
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


def paired(first: Array, second: Array, bounds: Bounds = UNBOUNDED) -> Difference:
    """Compare the scores (units,) of the same units. `bounds` are those of a score."""
    differences, count = subtract(first, second), len(first)
    mean = mean_of(differences, bounds.of_differences)
    if count < 2:
        return Difference(True, (count, count), mean)
    deviation = differences.std(ddof=1)
    t_p = 0.0 if mean.value else 1.0  # its limits, as the spread vanishes
    if varies(differences):
        # Welch's test against a constant zero equals ttest_1samp, whose checks slow a large report.
        _, t_p = stats.ttest_ind_from_stats(mean.value, deviation, count, 0, 0, 2, equal_var=False)
    rank_p = wilcoxon_p(differences)
    return Difference(
        paired=True,
        sizes=(count, count),
        mean=mean,
        effect=_effect(mean.value, deviation, count - 1, count**-0.5),
        normality_p=normality_p(differences),
        t_p=float(t_p),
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
    t_p = 0.0 if mean.value else 1.0  # its limits, as the spread vanishes
    if varies(residuals):
        # SciPy warns of a sample without spread, though the other's is enough for the test.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            welch = stats.ttest_ind(first, second, equal_var=False)
        low, high = welch.confidence_interval(1 - ALPHA)
        t_p, mean = welch.pvalue, around(mean.value, (high - low) / 2, bounds.of_differences)
    scale = math.sqrt(1 / sizes[0] + 1 / sizes[1])
    all_equal = not varies(np.concatenate([first, second]))
    rank_p = 1.0 if all_equal else float(stats.mannwhitneyu(first, second).pvalue)
    return Difference(
        paired=False,
        sizes=sizes,
        mean=mean,
        effect=_effect(mean.value, residuals.std(ddof=2), sum(sizes) - 2, scale),
        normality_p=normality_p(residuals),
        t_p=float(t_p),
        rank_p=rank_p,
        shift=_shift(np.subtract.outer(first, second).ravel(), _rank_sum_limit(*sizes), rank_p),
    )


def mean_of(values: Array, bounds: Bounds) -> IntervalEstimate:
    """Return the mean of the values that are not NaN, with Student's interval in the bounds."""
    known = values[~np.isnan(values)]
    if len(known) < 2:
        return IntervalEstimate(float(known[0]) if len(known) else np.nan)
    error = _exact_zero(known.std(ddof=1)) / np.sqrt(len(known))
    margin = special.stdtrit(len(known) - 1, _UPPER) * error
    return around(_exact_zero(known.mean()), margin, bounds)


def around(value: float, margin: float, bounds: Bounds = UNBOUNDED) -> IntervalEstimate:
    """Return `value` with an interval of `margin` on either side, cut at the bounds."""
    return IntervalEstimate(
        float(value), *np.clip([value - margin, value + margin], *bounds).tolist()
    )


def subtract(first: Array, second: Array) -> Array:
    differences = first - second
    return np.where(np.abs(differences) < ROUNDING, 0.0, differences)


def cohens_d(mean: float, deviation: float) -> float:
    """Return the mean in standard deviations, which is zero or infinite where nothing varies."""
    if not _exact_zero(mean):
        return 0.0
    return float(mean / deviation) if _exact_zero(deviation) else math.copysign(math.inf, mean)


def signed_rank_shift(differences: Array, p: float) -> IntervalEstimate:
    """Return the typical difference according to Wilcoxon's test, which leaves out zeros."""
    if not len(nonzero := differences[differences != 0]):
        return IntervalEstimate(0.0, 0.0, 0.0)
    first, second = np.triu_indices(len(nonzero))
    return _shift((nonzero[first] + nonzero[second]) / 2, _signed_rank_limit(len(nonzero)), p)


def varies(values: Array) -> bool:
    return len(values) > 1 and bool(np.ptp(values) > ROUNDING)


def normality_p(values: Array) -> float:
    """Return Shapiro-Wilk's p-value. Any two values pass, since the test needs three."""
    if not varies(values):
        return np.nan
    standardised = (values - values.mean()) / values.std()
    return float(stats.shapiro(standardised).pvalue) if len(values) > 2 else 1.0


def sign_flip_tails(differences: Array) -> tuple[float, float]:
    """Return the one-sided permutation p-values for a mean above zero, and for one below."""
    # SciPy's permutation_test takes 15 to 250 times as long, and a report may need thousands.
    flipped = np.concatenate([flips @ differences for flips in _flips(len(differences))])
    return float(np.mean(flipped <= ROUNDING)), float(np.mean(flipped >= -ROUNDING))


def two_sided(tails: tuple[float, float]) -> float:
    return min(1.0, 2 * min(tails))


def wilcoxon_p(differences: Array) -> float:
    """Return the two-sided p-value of the signed-rank test, or 1 if all differences are zero."""
    if not differences.any():
        return 1.0
    if len(differences) > _MOST_EXACT:
        return float(stats.wilcoxon(differences).pvalue)
    # With ties, SciPy takes many times longer over the same enumeration.
    return two_sided(sign_flip_tails(signed_ranks(differences)))


def signed_ranks(differences: Array) -> Array:
    """Return the ranks of the sizes of the differences that are not zero, with their signs."""
    nonzero = differences[differences != 0]
    return np.asarray(np.sign(nonzero) * stats.rankdata(np.abs(nonzero)))


def friedman_p(scores: Array) -> float:
    """Return the p-value of Friedman's test that the columns of (units, models) rank alike."""
    if len(scores) < 2 or scores.shape[1] < 3:
        return np.nan
    if not np.ptp(scores, axis=1).any():
        return 1.0
    return float(stats.friedmanchisquare(*scores.T).pvalue)


def holm(p_values: Sequence[float] | Array, untested: int = 0) -> Array:
    """Correct by Holm's method. NaN stays NaN; `untested` further hypotheses count as p = 1."""
    raw = np.asarray(p_values, dtype=float)
    order = np.argsort(raw)[: np.isfinite(raw).sum()]
    factors = len(order) + untested - np.arange(len(order))
    corrected = np.full(len(raw), np.nan)
    corrected[order] = np.maximum.accumulate(raw[order] * factors).clip(max=1)
    return corrected


def _exact_zero(value: float) -> float:
    """Return zero for a mere rounding error, which would be reported as 3.7e-17."""
    return 0.0 if abs(value) < ROUNDING else float(value)


def _effect(mean: float, deviation: float, freedom: int, scale: float) -> IntervalEstimate:
    """Return Cohen's d, which is t * `scale`, with the interval from the non-central t."""
    d = cohens_d(mean, deviation)
    if not _exact_zero(deviation):
        return IntervalEstimate(d)
    low, high = special.nctdtrinc(freedom, [_UPPER, 1 - _UPPER], d / scale) * scale
    return IntervalEstimate(d, float(low), float(high))


def _shift(candidates: Array, beyond: int, p: float) -> IntervalEstimate:
    """Return the median of a rank test's candidate shifts, and the range that it accepts.

    The test rejects `beyond` candidates at each end. That count ignores ties, so the test's `p`
    decides whether the range includes zero.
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


@cache
def _all_flips(count: int) -> Array:
    return (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(float)


def _flips(count: int) -> Iterator[Array]:
    """Yield blocks (draws, count) in which 1 flips a sign: all patterns, or a fixed sample."""
    if count <= _MOST_EXACT:
        yield _all_flips(count)
        return
    yield np.zeros((1, count))
    generator = np.random.default_rng(0)
    for _ in range(_RANDOM_BLOCKS):
        packed = generator.integers(256, size=(_BLOCK, count // 8 + 1), dtype=np.uint8)
        yield np.unpackbits(packed, axis=1, count=count)


@cache
def _signed_rank_limit(count: int) -> int:
    """Return the largest sum of ranks that Wilcoxon's test rejects, or -1 if it rejects none."""
    if count > _MOST_EXACT_LIMITS:
        return _normal_limit(count * (count + 1) / 4, count * (count + 1) * (2 * count + 1) / 24)
    chances = np.ones(1)
    for rank in range(1, count + 1):
        chances = (np.pad(chances, (0, rank)) + np.pad(chances, (rank, 0))) / 2
    return int(np.count_nonzero(chances.cumsum() < ALPHA / 2)) - 1


def _rank_sum_limit(size: int, other: int) -> int:
    """Return the largest U that Mann and Whitney's test rejects, by the normal approximation."""
    return _normal_limit(size * other / 2, size * other * (size + other + 1) / 12)


def _normal_limit(mean: float, variance: float) -> int:
    return max(-1, math.floor(mean - 0.5 + stats.norm.ppf(ALPHA / 2) * math.sqrt(variance)))
