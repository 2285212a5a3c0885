"""Reaches of the left arm, the right and both, between rests."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.interpolate import PchipInterpolator

from rolandic.common.arrays import Array
from rolandic.data.recording import Targets

RATE = 100.0  # of the motion tracker, in Hz
AXES = tuple(f"{arm}_{axis}" for arm in ("left", "right") for axis in "xyz")
# Millimetres from the chest: x to the right, y forwards, z up.
_REST = np.array([-90.0, 120.0, -150.0, 90.0, 120.0, -150.0])
_NEAREST, _FARTHEST = (-130.0, 120.0, -60.0), (130.0, 240.0, 180.0)
_ARMS_USED = ((1, 0), (0, 1), (1, 1))
_TRAVEL_SECONDS, _HOLD_SECONDS = (0.4, 0.6), (0.3, 0.8)
# Rests vary widely: reaches to a steady beat would still match a shifted copy of themselves.
_SHORTEST_REST, _MEAN_EXTRA_REST = 0.4, 1.1
_SWAY, _SWAY_SECONDS, _TRACKER_NOISE = 18.0, 1.5, 0.5
_SECONDS_BETWEEN_GAPS, _GAP_SECONDS = 90, 0.6


@dataclass(frozen=True)
class Reaches:
    times: Array  # (samples,) seconds
    offsets: Array  # (samples, 6) millimetres from rest
    effort: Array  # (samples, arms): 0 at rest, 1 through most of a reach

    @classmethod
    def draw(cls, duration: float, rng: np.random.Generator) -> Self:
        times = np.arange(round(duration * RATE) + 1) / RATE
        offsets, effort = _sway(times, rng), np.zeros((len(times), 2))
        start = 0.0
        while start < duration:
            for used in rng.permutation(_ARMS_USED):
                start += _SHORTEST_REST + rng.exponential(_MEAN_EXTRA_REST)
                travel = rng.uniform(*_TRAVEL_SECONDS)
                stop = start + 2 * travel + rng.uniform(*_HOLD_SECONDS)
                during = slice(*np.searchsorted(times, [start, stop]))
                phase = np.minimum(times[during] - start, stop - times[during]) / travel
                goal = rng.uniform(_NEAREST, _FARTHEST, (2, 3)) * used[:, None]
                offsets[during] += np.outer(_minimum_jerk(phase), goal)
                effort[during] = np.outer(_minimum_jerk(3 * phase), used)
                start = stop
        return cls(times, offsets, effort)

    def tracked(self, rng: np.random.Generator) -> Targets:
        """Return the positions as a tracker reports them: noisy, and at times without a wrist."""
        values = _REST + self.offsets + rng.normal(0, _TRACKER_NOISE, self.offsets.shape)
        for _ in range(1 + int(self.times[-1] // _SECONDS_BETWEEN_GAPS)):
            first, arm = rng.integers(len(values) // 10, len(values) * 9 // 10), rng.integers(2)
            values[first : first + round(_GAP_SECONDS * RATE), 3 * arm : 3 * arm + 3] = np.nan
        return Targets(AXES, self.times, values)


def _sway(times: Array, rng: np.random.Generator) -> Array:
    """Draw the slow sway (samples, 6) of arms at rest."""
    knots = np.arange(0, times[-1] + _SWAY_SECONDS, _SWAY_SECONDS)
    return np.asarray(PchipInterpolator(knots, rng.normal(0, _SWAY, (len(knots), 6)))(times))


def _minimum_jerk(phase: Array) -> Array:
    done = np.clip(phase, 0, 1)
    return np.asarray(done**3 * (10 - 15 * done + 6 * done**2))
