"""Bootstrap tests of band power between conditions, for a subject and for the group."""

from collections.abc import Callable, Iterator, Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

from rolandic.analysis.physiology.options import AnalysisOptions
from rolandic.analysis.physiology.power import ClassPower, band_change, decibels
from rolandic.common.arrays import Array

_AT_ONCE = 500
CONTRAST = ["movement", "label", "minus_movement", "minus_label"]


class Condition(NamedTuple):
    movement: str  # imagined or executed; empty where the dataset does not say
    label: str


def subject_differences(
    powers: Mapping[Condition, ClassPower], options: AnalysisOptions, rng: np.random.Generator
) -> Iterator[pd.DataFrame]:
    """Test each pair of classes within a movement, and the two movements within a class."""
    for (name, first), (other, second) in combinations(powers.items(), 2):
        related = name.movement == other.movement or name.label == other.label
        if not related or first.bands is None or second.bands is None:
            continue
        if _measures(first) != _measures(second):
            continue
        # Classes that alternate in the same runs share their baseline, which then cancels.
        # Each one's own would only add noise.
        shared = name.movement == other.movement and first.recordings == second.recordings
        statistic = _window_power if shared else band_change
        change = statistic(first.bands.mean(axis=0)) - statistic(second.bands.mean(axis=0))
        p = trial_test(first.bands, second.bands, statistic, options.n_bootstraps, rng)
        cells = pd.MultiIndex.from_product(_measures(first)[:2], names=["channel", "band"])
        yield _table((*name, *other), cells, change, p, options.alpha)


def group_differences(
    subjects: pd.DataFrame, options: AnalysisOptions, rng: np.random.Generator
) -> Iterator[pd.DataFrame]:
    """Test each contrast over the subjects who have it, at the channels that they share."""
    for contrast, rows in subjects.groupby(CONTRAST, sort=False):
        values = rows.pivot_table("difference_db", ["channel", "band"], "subject", sort=False)
        changes = values.dropna().to_numpy(float).T
        if len(changes) > 1 and changes.size:
            p = paired_test(changes, options.n_bootstraps, rng)
            table = _table(contrast, values.dropna().index, changes.mean(axis=0), p, options.alpha)
            yield table.assign(n_subjects=len(changes))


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


def _window_power(mean_bands: Array) -> Array:
    return decibels(mean_bands[..., 0])


def _measures(power: ClassPower) -> tuple[tuple[str, ...], list[str], bool]:
    return power.plan.channels, list(power.plan.bands), power.plan.baseline is None


def _table(
    contrast: tuple[str, ...], cells: pd.Index, change: Array, p: Array, alpha: float
) -> pd.DataFrame:
    """Return one contrast's rows, with the false discovery rate held over all of them."""
    adjusted = false_discovery_control(p.ravel())
    return cells.to_frame(index=False).assign(
        **dict(zip(CONTRAST, contrast, strict=True)),
        difference_db=change.ravel(),
        p=p.ravel(),
        p_fdr=adjusted,
        significant=adjusted <= alpha,
    )
