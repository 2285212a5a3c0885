"""Simulated ECoG of reaches with either arm and both, over months.

In two grids, the high gamma follows the arms, and the beta rhythm falls as they move.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt
from scipy.interpolate import PchipInterpolator

from rolandic.common.arrays import Array
from rolandic.data.recording import Recording, Targets
from rolandic.data.simulation.courses import Waves
from rolandic.data.source import Source, choose
from rolandic.data.task import Task
from rolandic.signal.filters import apply_filter, butterworth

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

_VERSION = "2"  # raise it whenever the same options give other signals
_SFREQ = 1000.0
_TURN_A_DAY, _GAIN_A_DAY = 0.003, 0.001  # radians of tuning; spread of each contact's log gain
_LOOSE_CONTACT = 600.0  # microvolts of noise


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


class SimulatedEcog(Source):
    simulated: ClassVar[bool] = True

    n_subjects: PositiveInt = Field(default=1, description="The number of subjects.")
    n_sessions: PositiveInt = Field(default=4, description="The number of sessions per subject.")
    duration: float = Field(
        default=300.0, ge=10, le=7200, description="The length of a session in seconds."
    )
    days: float = Field(
        default=120.0, gt=0, le=3650, description="The days from the first session to the last."
    )
    drift: float = Field(
        default=1.0,
        ge=0,
        le=10,
        description="How fast the channels' tuning and gains change over the days. At 0, they "
        "stay the same.",
    )
    shared_mapping: bool = Field(
        default=False,
        description="Make the activity for a reach with both arms the sum of the activity for "
        "each arm alone.",
    )
    n_bad_channels: int = Field(
        default=2,
        ge=0,
        le=16,
        description="The number of bad channels, which alternate between flat and noisy.",
    )
    mains: float = Field(default=60.0, gt=0, le=150, description="The mains frequency in Hz.")
    seed: NonNegativeInt = Field(default=0, description="The seed of the data.")

    def available_subjects(self) -> list[str]:
        return [str(number + 1) for number in range(self.n_subjects)]

    def fingerprint(self, subject: str, task: Task) -> str:
        return _VERSION

    def recordings(self, subject: str, task: Task) -> Iterator[Recording]:
        choose(self.runs, ["1"], "run", self.name)
        sessions = [str(number + 1) for number in range(self.n_sessions)]
        for session in choose(self.sessions, sessions, "session", self.name):
            yield self._recording(subject, session)

    def _recording(self, subject: str, session: str) -> Recording:
        day = round(self.days * (int(session) - 1) / max(1, self.n_sessions - 1), 1)
        anatomy = np.random.default_rng([self.seed, int(subject), 0])
        first, last = (Cortex.draw(anatomy, shared_mapping=self.shared_mapping) for _ in range(2))
        cortex = first.turned_towards(last, min(np.pi / 2, self.drift * _TURN_A_DAY * day))
        rng = np.random.default_rng([self.seed, int(subject), int(session)])
        reaches = Reaches.draw(self.duration, rng)
        waves = Waves(round(self.duration * _SFREQ), _SFREQ, rng)
        signal = cortex.signal(reaches, self.mains, waves)
        ageing = min(1, self.drift * _GAIN_A_DAY * day)
        signal *= anatomy.lognormal(0, ageing, (len(CHANNELS), 1)).astype(np.float32)

        # Dead contacts are for the loader to find. Loose ones are marked, as a lab would.
        unused = np.flatnonzero(~np.isin(CHANNELS, sum(PLANTED.values(), ())))
        bad = anatomy.permutation(unused)[: self.n_bad_channels]
        dead, loose = bad[::2], bad[1::2]
        signal[dead] = 0
        signal[loose] += _LOOSE_CONTACT * waves.white(len(loose))
        return Recording(
            signal,
            _SFREQ,
            CHANNELS,
            kinds=("ecog",) * len(CHANNELS),
            origin=f"{self.name} subject {subject}, session {session}",
            subject=subject,
            session=session,
            bads=tuple(CHANNELS[row] for row in sorted(loose)),
            targets=reaches.tracked(rng),
            day=day,
            positions=POSITIONS,
        )
