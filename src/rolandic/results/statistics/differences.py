"""How two samples of scores differ: the tests, an estimate with its interval, and an effect size.

The p-values are defined for any scores, ties and identical ones included.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import special, stats

from rolandic.common.arrays import Array

ALPHA = 0.05
ROUNDING = 1e-12  # scores that differ by less are equal
FEWEST_UNITS = 3  # with fewer, no test can succeed
FEWEST_FOR_RANK_TESTS = 6  # two-sided, five units reach 2 / 2**5 at best
_MOST_EXACT = 13  # units; SciPy and MOABB enumerate every sign up to the same number
_MOST_EXACT_LIMITS = 50  # as in SciPy's test without ties
_RANDOM_BLOCKS, _BLOCK = 10, 1000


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


@dataclass(frozen=True, eq=False)
class Difference:
    """The first sample minus the second. P-values are two-sided, and NaN for a single unit."""

    first: Array
    second: Array
    bounds: Bounds = UNBOUNDED  # of a score
    n_tests: int = 1  # how many tests are corrected together, including this one
    alpha: float = ALPHA  # the corrected significance level, which also sets the interval

    paired: ClassVar[bool]
    tests: ClassVar[tuple[str, str]]  # the names of its t-test and its rank test

    @property
    def sizes(self) -> tuple[int, int]:
        return len(self.first), len(self.second)

    @property
    def mean(self) -> float:
        return _exact_zero(self.first.mean() - self.second.mean())

    @cached_property
    def by_ranks(self) -> bool:
        """Whether the rank test is used, rather than the t-test."""
        # The t-test would call two nearly equal differences, or any identical ones, significant.
        if min(self.sizes) < FEWEST_UNITS or not varies(self._residuals):
            return True
        # Ranks ignore the size of a lead, so with few units no lead could pass the correction.
        can_succeed = self._rank_limit(ALPHA / self.n_tests) >= 0
        return can_succeed and self.normality_p < ALPHA

    @property
    def test(self) -> str:
        return "none" if np.isnan(self.p) else self.tests[self.by_ranks]

    @property
    def p(self) -> float:
        """The chosen test's p-value, before any correction."""
        return self.rank_p if self.by_ranks else self.t_p

    @cached_property
    def estimate(self) -> IntervalEstimate:
        """The chosen test's difference. Its interval excludes zero exactly when `p` < `alpha`."""
        if np.isnan(self.p):
            return IntervalEstimate(self.mean)
        return self.shift if self.by_ranks else self.t_estimate

    @cached_property
    def normality_p(self) -> float:
        return normality_p(self._residuals)

    @cached_property
    def t_p(self) -> float:
        if min(self.sizes) < 2:
            return np.nan
        if not varies(self._residuals):
            return 0.0 if self.mean else 1.0  # its limits, as the spread vanishes
        error, freedom = self._standard_error()
        return float(2 * special.stdtr(freedom, -abs(self.mean) / error))

    @property
    def t_estimate(self) -> IntervalEstimate:
        error, freedom = self._standard_error()
        margin = -special.stdtrit(freedom, self.alpha / 2) * _exact_zero(error)
        return around(self.mean, margin, self.bounds.of_differences)

    @cached_property
    def rank_p(self) -> float:
        return self._rank_p() if min(self.sizes) > 1 else np.nan

    @property
    def shift(self) -> IntervalEstimate:
        """Hodges and Lehmann's typical difference, and the range that the rank test accepts."""
        candidates, beyond = self._shifts()
        if not len(candidates):
            return IntervalEstimate(0.0, 0.0, 0.0)
        ordered = np.sort(np.where(np.abs(candidates) < ROUNDING, 0.0, candidates))
        value = _exact_zero(float(np.median(ordered)))
        if beyond < 0:
            return IntervalEstimate(value)
        low, high = ordered[beyond], ordered[-1 - beyond]
        # The count of rejected shifts ignores ties, so the test itself decides about zero.
        if self.rank_p >= self.alpha:
            low, high = min(low, 0.0), max(high, 0.0)
        elif (ordered > 0).sum() > (ordered < 0).sum():
            low = max(low, ordered[ordered > 0][0])
        else:
            high = min(high, ordered[ordered < 0][-1])
        value = float(np.clip(value, low, high))
        return IntervalEstimate(value, float(low), float(high))

    @property
    def effect(self) -> float:
        """Cohen's d. For paired samples, it is computed from the differences."""
        if min(self.sizes) < 2:
            return np.nan
        return cohens_d(self.mean, self._residuals.std(ddof=1 if self.paired else 2))

    @property
    def permutation_p(self) -> float:
        return np.nan

    def swapped(self) -> Self:
        return replace(self, first=self.second, second=self.first)

    @property
    def _residuals(self) -> Array:
        raise NotImplementedError

    def _standard_error(self) -> tuple[float, float]:
        """Return the standard error of the mean, and its degrees of freedom."""
        raise NotImplementedError

    def _rank_p(self) -> float:
        raise NotImplementedError

    def _rank_limit(self, alpha: float) -> int:
        """Return the largest statistic that the rank test rejects, or -1 if it rejects none."""
        raise NotImplementedError

    def _shifts(self) -> tuple[Array, int]:
        """Return the rank test's candidate shifts, and how many it rejects at each end."""
        raise NotImplementedError


class Paired(Difference):
    """Scores of the same units."""

    paired, tests = True, ("paired t", "Wilcoxon")

    @property
    def permutation_p(self) -> float:
        return two_sided(sign_flip_tails(self._each)) if len(self._each) > 1 else np.nan

    @cached_property
    def _each(self) -> Array:
        return subtract(self.first, self.second)

    @property
    def _residuals(self) -> Array:
        return np.asarray(self._each - self.mean)

    def _standard_error(self) -> tuple[float, float]:
        return self._each.std(ddof=1) / math.sqrt(len(self._each)), len(self._each) - 1

    def _rank_p(self) -> float:
        return wilcoxon_p(self._each)

    def _rank_limit(self, alpha: float) -> int:
        return _signed_rank_limit(len(self._each), alpha)

    def _shifts(self) -> tuple[Array, int]:
        nonzero = self._each[self._each != 0]  # Wilcoxon's test leaves out zeros
        one, other = np.triu_indices(len(nonzero))
        return (nonzero[one] + nonzero[other]) / 2, _signed_rank_limit(len(nonzero), self.alpha)


class Unpaired(Difference):
    """Two independent samples."""

    paired, tests = False, ("Welch", "Mann-Whitney")

    @property
    def _residuals(self) -> Array:
        return np.concatenate([one - one.mean() for one in (self.first, self.second)])

    def _standard_error(self) -> tuple[float, float]:
        parts = np.array([one.var(ddof=1) / len(one) for one in (self.first, self.second)])
        freedom = parts.sum() ** 2 / (parts**2 / np.subtract(self.sizes, 1)).sum()
        return math.sqrt(parts.sum()), freedom

    def _rank_p(self) -> float:
        if not varies(np.concatenate([self.first, self.second])):
            return 1.0
        return float(stats.mannwhitneyu(self.first, self.second).pvalue)

    def _rank_limit(self, alpha: float) -> int:
        size, other = self.sizes
        return _normal_limit(size * other / 2, size * other * (size + other + 1) / 12, alpha)

    def _shifts(self) -> tuple[Array, int]:
        return np.subtract.outer(self.first, self.second).ravel(), self._rank_limit(self.alpha)


def mean_of(values: Array, bounds: Bounds) -> IntervalEstimate:
    """Return the mean of the values that are not NaN, with Student's interval in the bounds."""
    known = values[~np.isnan(values)]
    if len(known) < 2:
        return IntervalEstimate(float(known[0]) if len(known) else np.nan)
    error = _exact_zero(known.std(ddof=1)) / np.sqrt(len(known))
    margin = special.stdtrit(len(known) - 1, 1 - ALPHA / 2) * error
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
def _signed_rank_limit(count: int, alpha: float) -> int:
    """Return the largest sum of ranks that Wilcoxon's test rejects, or -1 if it rejects none."""
    if count > _MOST_EXACT_LIMITS:
        variance = count * (count + 1) * (2 * count + 1) / 24
        return _normal_limit(count * (count + 1) / 4, variance, alpha)
    chances = np.ones(1)
    for rank in range(1, count + 1):
        chances = (np.pad(chances, (0, rank)) + np.pad(chances, (rank, 0))) / 2
    return int(np.count_nonzero(chances.cumsum() < alpha / 2)) - 1


def _normal_limit(mean: float, variance: float, alpha: float) -> int:
    return max(-1, math.floor(mean - 0.5 + special.ndtri(alpha / 2) * math.sqrt(variance)))
