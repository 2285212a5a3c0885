"""Two ECoG grids whose high gamma follows the arms and whose beta rhythm falls as they move."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rolandic.common.arrays import Array
from rolandic.data.simulation.ecog_reaches import Reaches
from rolandic.data.simulation.waves import Waves
from rolandic.signal.filters import apply_filter, butterworth

_ROWS, _COLUMNS, _PITCH, _FROM_MIDLINE = 8, 4, 3.0, 4.0  # millimetres
# Seen from above, nose up. Each grid is numbered row by row, from the front and the midline.
POSITIONS = {
    f"{grid}{row * _COLUMNS + column + 1:02}": (
        side * (_FROM_MIDLINE + _PITCH * column),
        _PITCH * ((_ROWS - 1) / 2 - row),
    )
    for grid, side in (("L", -1), ("R", 1))
    for row in range(_ROWS)
    for column in range(_COLUMNS)
}
CHANNELS = tuple(POSITIONS)
_ARM_AREA = range(13, 25)  # the fourth to the sixth row
# Each arm's area lies opposite it. The front of the midline answers only to both arms at once.
PLANTED = {
    "left": tuple(f"R{number}" for number in _ARM_AREA),
    "right": tuple(f"L{number}" for number in _ARM_AREA),
    "both": ("L01", "L05", "R01", "R05"),
}
GAMMA, BETA = (88.0, 13.0), (21.0, 3.0)  # centre and width in Hz
_BACKGROUND, _COMMON, _GAMMA, _BETA, _MAINS = 50.0, 12.0, 8.0, 20.0, 30.0  # microvolts
_LEAD = 0.15  # seconds by which the cortex is ahead of the arm
_KNEE = 25.0  # Hz, above which the background falls faster
_TUNING = 0.01  # log amplitude a millimetre
_BIMANUAL_RISE, _BETA_FALL = 1.2, 0.7  # log amplitude


@dataclass(frozen=True)
class Cortex:
    """How each channel's log gamma amplitude follows the six coordinates."""

    alone: Array  # (channels, 6) while one arm moves
    together: Array  # (channels, 6) while both do
    bimanual: Array  # (channels,) its rise while both do, wherever they go

    @classmethod
    def draw(cls, rng: np.random.Generator, *, shared_mapping: bool) -> Self:
        alone, together = _tuning(rng), _tuning(rng)
        if shared_mapping:
            return cls(alone, alone, np.zeros(len(CHANNELS)))
        return cls(alone, together, _BIMANUAL_RISE * np.isin(CHANNELS, PLANTED["both"]))

    def turned_towards(self, other: Self, angle: float) -> Self:
        keep, take = np.cos(angle), np.sin(angle)
        return replace(
            self,
            alone=keep * self.alone + take * other.alone,
            together=keep * self.together + take * other.together,
        )

    def signal(self, reaches: Reaches, mains: float, waves: Waves) -> Array:
        """Draw float32 (channels, samples) in microvolts, a channel at a time to save memory."""
        both = reaches.effort.min(axis=1)
        moving = dict(zip(("left", "right"), reaches.effort.T, strict=True))
        ahead = waves.times + _LEAD
        common = _COMMON * _background(waves)
        hum = _MAINS * sum(np.sin(2 * np.pi * n * mains * ahead) / n**2 for n in (1, 2, 3))
        signal = np.empty((len(CHANNELS), waves.n_samples), np.float32)
        for row, name in enumerate(CHANNELS):
            signal[row] = _BACKGROUND * _background(waves) + common
            signal[row] += waves.rng.uniform(0.3, 1) * hum
            if not any(name in area for area in PLANTED.values()):
                continue
            gamma = (1 - both) * (reaches.offsets @ self.alone[row])
            gamma += both * (reaches.offsets @ self.together[row] + self.bimanual[row])
            beta = np.zeros(len(both))
            for arm, effort in moving.items():
                beta -= _BETA_FALL * effort * (name in PLANTED[arm])
            for size, level, band in ((_GAMMA, gamma, GAMMA), (_BETA, beta, BETA)):
                envelope = np.interp(ahead, reaches.times, size * np.exp(level))
                signal[row] += envelope * waves.rhythm(*band)
        return signal


def _background(waves: Waves) -> Array:
    sections = butterworth(None, _KNEE, waves.sfreq, order=1)
    return np.asarray(apply_filter(waves.pink(1), sections, zero_phase=False)[0])


def _tuning(rng: np.random.Generator) -> Array:
    """Draw the tuning (channels, 6). Each arm's channels prefer evenly spread directions."""
    tuning = np.zeros((len(CHANNELS), 6))
    for first, arm in ((0, "left"), (3, "right")):
        rows = [CHANNELS.index(name) for name in PLANTED[arm]]
        frames = [np.linalg.qr(rng.standard_normal((3, 3)))[0] for _ in rows[::3]]
        directions = np.vstack(frames)
        # Reaching forwards raises the activity; it never sinks far into the background.
        tuning[rows, first : first + 3] = _TUNING * directions * np.sign(directions[:, 1:2])
    return tuning
