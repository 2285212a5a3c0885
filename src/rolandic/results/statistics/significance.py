"""P-values that are defined for any scores, ties and identical ones included."""

import math
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
from scipy import stats

from rolandic.common.arrays import Array

ALPHA = 0.05
ROUNDING = 1e-12  # scores that differ by less are equal
FEWEST_FOR_RANK_TESTS = 6  # two-sided, five units reach 2 / 2**5 at best
_MOST_EXACT = 13  # units; SciPy and MOABB enumerate every sign up to the same number
_MOST_EXACT_LIMITS = 50  # as in SciPy's test without ties
_RANDOM_BLOCKS, _BLOCK = 10, 1000


def varies(values: Array) -> bool:
    return len(values) > 1 and bool(np.ptp(values) > ROUNDING)


def normality_p(values: Array) -> float:
    """Return Shapiro-Wilk's p-value. Any two values pass, since the test needs three."""
    if not varies(values):
        return np.nan
    standardised = (values - values.mean()) / values.std()
    return float(stats.shapiro(standardised).pvalue) if len(values) > 2 else 1.0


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


@cache
def signed_rank_limit(count: int) -> int:
    """Return the largest sum of ranks that Wilcoxon's test rejects, or -1 if it rejects none."""
    if count > _MOST_EXACT_LIMITS:
        return _normal_limit(count * (count + 1) / 4, count * (count + 1) * (2 * count + 1) / 24)
    chances = np.ones(1)
    for rank in range(1, count + 1):
        chances = (np.pad(chances, (0, rank)) + np.pad(chances, (rank, 0))) / 2
    return int(np.count_nonzero(chances.cumsum() < ALPHA / 2)) - 1


def rank_sum_limit(size: int, other: int) -> int:
    """Return the largest U that Mann and Whitney's test rejects, by the normal approximation."""
    return _normal_limit(size * other / 2, size * other * (size + other + 1) / 12)


def _normal_limit(mean: float, variance: float) -> int:
    return max(-1, math.floor(mean - 0.5 + stats.norm.ppf(ALPHA / 2) * math.sqrt(variance)))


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
