"""Differences in band power between conditions, for a subject and for the group."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

from rolandic.analysis.bootstrap import paired_test, trial_test
from rolandic.analysis.physiology_options import AnalysisOptions
from rolandic.analysis.power import ClassPower, band_change
from rolandic.analysis.wavelets import decibels
from rolandic.common.arrays import Array

CONTRAST = ["movement", "label", "minus_movement", "minus_label"]


class Condition(NamedTuple):
    movement: str  # imagined or executed; empty where the dataset does not say
    label: str

    def __str__(self) -> str:
        return f"{self.movement} {self.label}".strip()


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
