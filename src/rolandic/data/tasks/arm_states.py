"""Labels which arms are moving, from the observed trajectory."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from rolandic.common.arrays import Array, Indices

STILL = "still"
DEFAULT_THRESHOLD = 0.25
_FULL_MOVEMENT = 98  # the percentile of distances and speeds that the thresholds are shares of
# left_x, MOV_LEFT, leftWrist, hand_l, and motion capture's LWRI_x
_SIDES = [
    re.compile(rf"{word}|(?<![a-z]){word[0]}(sho|elb|wri|hnd|hand|[xyz])?(?![a-z])", re.IGNORECASE)
    for word in ("left", "right")
]


def arms(names: Sequence[str]) -> list[list[int]]:
    """Return the left arm's targets and the right's, or one group if the names show no side."""
    left, right = ([i for i, name in enumerate(names) if side.search(name)] for side in _SIDES)
    everything = list(range(len(names)))
    return [left, right] if left and right and sorted(left + right) == everything else [everything]


def state_names(names: Sequence[str]) -> tuple[str, ...]:
    return (STILL, "left", "right", "both") if len(arms(names)) == 2 else (STILL, "moving")


def velocities(positions: Array, meta: pd.DataFrame) -> Array:
    """Return the change per second (rows, targets), never measured across a gap or a run's end."""
    steps = np.diff(meta["onset"].to_numpy(float))
    runs = meta[[name for name in ("subject", "session", "run") if name in meta]].to_numpy()
    joined = (steps > 0) & (runs[1:] == runs[:-1]).all(axis=1)
    if joined.any():
        joined &= steps < 1.5 * steps[joined].min()
    slopes = np.zeros((len(positions) + 1, positions.shape[1]))
    slopes[1:-1][joined] = np.diff(positions, axis=0)[joined] / steps[joined, None]
    known = np.pad(joined, 1).astype(int)
    return np.asarray((slopes[1:] + slopes[:-1]) / np.maximum(1, known[1:] + known[:-1])[:, None])


def _lengths(vectors: Array, groups: list[list[int]]) -> Array:
    """Return the length of each arm's part of the vectors: (rows, targets) -> (rows, arms)."""
    return np.column_stack([np.linalg.norm(vectors[:, arm], axis=1) for arm in groups])


@dataclass(frozen=True)
class StateRule:
    """An arm moves while its distance from rest, or its speed, is above a limit."""

    arms: list[list[int]]
    rest: Array  # (targets,)
    distance: float
    speed: float

    @classmethod
    def fit(
        cls,
        names: Sequence[str],
        positions: Array,
        meta: pd.DataFrame,
        distance_threshold: float = DEFAULT_THRESHOLD,
        speed_threshold: float = DEFAULT_THRESHOLD,
    ) -> Self:
        """Fit the limits. The thresholds are shares of the more active arm's full movement.

        Separate limits for each arm would count the tremor of a resting arm as movement.
        """
        groups = arms(names)
        speeds = _lengths(velocities(positions, meta), groups)
        rest = np.empty(len(names))
        for arm, speed in zip(groups, speeds.T, strict=True):
            rest[arm] = np.median(positions[speed <= np.median(speed)][:, arm], axis=0)
        reach, pace = (
            float(np.percentile(values, _FULL_MOVEMENT, axis=0).max())
            for values in (_lengths(positions - rest, groups), speeds)
        )
        return cls(groups, rest, distance_threshold * reach, speed_threshold * pace)

    def label(self, positions: Array, meta: pd.DataFrame) -> Indices:
        """Return each row's index into `state_names`."""
        far = _lengths(positions - self.rest, self.arms) > self.distance
        fast = _lengths(velocities(positions, meta), self.arms) > self.speed
        return np.asarray((far | fast) @ 2 ** np.arange(len(self.arms)), np.int64)
