"""Bootstrap tests of a difference, at many channels and bands at once."""

from collections.abc import Callable

import numpy as np

from rolandic.common.arrays import Array

_AT_ONCE = 500


def trial_test(
    first: Array,
    second: Array,
    statistic: Callable[[Array], Array],
    n_bootstraps: int,
    rng: np.random.Generator,
) -> Array:
    """Return two-sided p-values for `statistic(first's mean) - statistic(second's mean)`.

    Both are (trials, ...). If they do not differ, either could be drawn from the two together.
    """
    pool = np.concatenate([first, second])

    def resampled(count: int) -> Array:
        means = (_resampled_means(pool, len(part), count, rng) for part in (first, second))
        return np.asarray(np.subtract(*map(statistic, means)))

    observed = statistic(first.mean(axis=0)) - statistic(second.mean(axis=0))
    return _p_values(observed, resampled, n_bootstraps)


def paired_test(differences: Array, n_bootstraps: int, rng: np.random.Generator) -> Array:
    """Return two-sided p-values for the mean of `differences` (subjects, ...) against zero.

    It resamples the t statistic. Resampled means alone would call any three subjects who agree
    in sign significant.
    """
    moments = np.stack([differences, differences**2], axis=-1)
    centred = differences - differences.mean(axis=0)
    pool = np.stack([centred, centred**2], axis=-1)

    def resampled(count: int) -> Array:
        return _standardised(_resampled_means(pool, len(pool), count, rng))

    return _p_values(_standardised(moments.mean(axis=0)), resampled, n_bootstraps)


def _standardised(moments: Array) -> Array:
    """Return the mean over the standard deviation, from the means (..., 2) of x and x²."""
    mean, square = moments[..., 0], moments[..., 1]
    return np.asarray(mean / np.sqrt(np.maximum(square - mean**2, 1e-20)))


def _resampled_means(pool: Array, size: int, count: int, rng: np.random.Generator) -> Array:
    """Return `count` means, each of `size` rows of `pool` that are drawn with replacement."""
    picks = rng.integers(len(pool), size=(count, size)) + len(pool) * np.arange(count)[:, None]
    weights = np.bincount(picks.ravel(), minlength=count * len(pool)).reshape(count, -1) / size
    return np.tensordot(weights.astype(pool.dtype), pool, 1)


def _p_values(observed: Array, resampled: Callable[[int], Array], n_bootstraps: int) -> Array:
    as_extreme = sum(
        (np.abs(resampled(min(_AT_ONCE, n_bootstraps - done))) >= np.abs(observed)).sum(axis=0)
        for done in range(0, n_bootstraps, _AT_ONCE)
    )
    return np.asarray((1 + as_extreme) / (1 + n_bootstraps))
