"""Draws the time courses of a simulated person: the paradigm, rhythms, background and artefacts."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft, ndimage

from rolandic.common.arrays import Array

_QUIET_START = 10.0  # seconds of rest that open each run
_ONSET, _RISE, _FADE = 0.2, 0.3, 0.1

_KINAESTHETIC_ITEMS = 12
_HANDEDNESS_POINTS = 20  # ten activities, two points each

_PACE = 0.5  # Hz, of a paced movement
_VISUAL_SOURCES = ("PO3", "PO4")
_ALPHA = 10.0
_SLOW_POTENTIAL, _PACED_POTENTIAL = 22.0, 1.6
# The amplitudes of mu and beta at rest, and each one's share of the desynchronisation.
_MU_LEADS = ((22.0, 9.0), (1.0, 0.4))
_BETA_LEADS = ((11.0, 17.0), (0.4, 1.0))
_TRIAL_SPREAD = 0.38

_BLINK, _GLANCE, _FOLLOWING, _EYE_MUSCLE = 130.0, 12.0, 60.0, 4.0
_SENSOR, _DRIFT, _MAINS = 1.5, 15.0, 4.0


@dataclass(frozen=True)
class Waves:
    """Draws the signals of one run."""

    n_samples: int
    sfreq: float
    rng: np.random.Generator

    @property
    def times(self) -> Array:
        return np.arange(self.n_samples) / self.sfreq

    def white(self, count: int) -> Array:
        return self.rng.standard_normal((count, self.n_samples), np.float32)

    def pink(self, count: int) -> Array:
        """Draw noise (count, samples) whose power falls as 1/f."""
        return self._shaped(np.maximum(self._frequencies(), 0.3) ** -0.6, count)

    def rhythm(self, frequency: float, width: float) -> Array:
        """Draw a rhythm that waxes and wanes. `width` is the SD of its spectral peak in Hz."""
        bell = np.exp(-(((self._frequencies() - frequency) / width) ** 2) / 4)
        return np.asarray(self._shaped(bell, 1)[0])

    def slow(self, count: int, seconds: float) -> Array:
        """Draw courses (count, samples) that wander over about that many seconds."""
        knots = np.arange(0, self.times[-1] + 2 * seconds, seconds)
        times = self.times
        levels = self.rng.standard_normal((count, len(knots)))
        return np.array([np.interp(times, knots, row) for row in levels], np.float32)

    def moments(self, per_second: float) -> Array:
        """Draw the sample numbers of events that come at random, in rising order."""
        count = self.rng.poisson(per_second * self.n_samples / self.sfreq)
        return np.sort(self.rng.integers(self.n_samples, size=count))

    def _frequencies(self) -> Array:
        return np.asarray(fft.rfftfreq(fft.next_fast_len(self.n_samples, True), 1 / self.sfreq))

    def _shaped(self, gains: Array, count: int) -> Array:
        length = fft.next_fast_len(self.n_samples, True)
        spectrum = self.rng.standard_normal((count, 2 * len(gains)), np.float32).view(np.complex64)
        spectrum *= (gains * length / (2 * np.linalg.norm(gains))).astype(np.float32)
        return np.asarray(fft.irfft(spectrum, length)[:, : self.n_samples])


@dataclass(frozen=True)
class Movement:
    """One class. Sources are named by the electrode that they lie under."""

    desynchronises: Mapping[str, float]  # how deeply each source's rhythms fall
    gaze: tuple[float, float]  # where the eyes go if they follow: to the right, upwards
    paces: str | None = None  # the source whose slow potential follows a paced movement


@dataclass(frozen=True)
class CueSchedule:
    """The trials of one run."""

    labels: tuple[str, ...]
    cues: Array  # (trials,) sample numbers
    trial_times: Array  # (samples of one trial,) seconds from the cue
    n_samples: int
    period: tuple[float, float] | None = None  # of each trial, to which a course is confined

    @classmethod
    def draw(
        cls,
        labels: Sequence[str],
        duration: float,
        rest: tuple[float, float],
        sfreq: float,
        rng: np.random.Generator,
    ) -> Self:
        periods = duration + rng.uniform(min(rest), max(rest), len(labels))
        edges = np.round((_QUIET_START + np.cumsum([0, *periods])) * sfreq).astype(np.int64)
        order = tuple(labels[index] for index in rng.permutation(len(labels)))
        trial_times = np.arange(round(duration * sfreq)) / sfreq
        return cls(order, edges[:-1], trial_times, int(edges[-1] + sfreq))

    @property
    def plateau(self) -> Array:
        """A trial's envelope, which rises to 1 after the reaction time and falls at the end."""
        times = self.trial_times
        return np.asarray(np.clip(np.minimum(times - _ONSET, times[-1] - times) / _RISE, 0, 1))

    def course(self, sizes: Array, shape: Array) -> Array:
        """Return a run's samples: `shape` times the trial's size after each cue, and else zero."""
        if self.period is not None:
            inside = np.minimum(
                self.trial_times - self.period[0], self.period[1] - self.trial_times
            )
            shape = shape * np.clip(inside / _FADE, 0, 1)
        course = np.zeros(self.n_samples)
        course[self.cues[:, None] + np.arange(len(shape))] = sizes[:, None] * shape
        return course


@dataclass(frozen=True)
class SimulatedPerson:
    """What was planted in one subject, for an analysis to recover."""

    mu: float  # Hz
    beta: float
    prefers_beta: bool  # whether the class shows more in beta than in mu
    peak_time: float  # seconds from the cue to the deepest desynchronisation
    skill: float  # scales every effect of the class on the cortex

    @classmethod
    def draw(cls, number: int, duration: float, rng: np.random.Generator) -> Self:
        return cls(
            mu=rng.uniform(9.3, 11.2),
            beta=rng.uniform(18.5, 22.0),
            prefers_beta=number % 3 == 0,
            peak_time=rng.uniform(0.3, 0.65) * duration,
            skill=rng.uniform(0.8, 1.2),
        )

    @property
    def frequency(self) -> float:
        """The centre of the band that separates the classes best."""
        return self.beta if self.prefers_beta else self.mu


def answers(
    person: SimulatedPerson, classes: Iterable[str], rng: np.random.Generator
) -> dict[str, int]:
    """Draw a subject's row of the participants table. Only vividness correlates with skill."""

    def rating(mean: float) -> int:
        return int(np.clip(round(rng.normal(mean, 0.8)), 1, 5))

    right = int(rng.binomial(_HANDEDNESS_POINTS, rng.uniform(0.7, 0.97)))
    vividness = 2.6 + 5 * (person.skill - 1)
    return {
        "handedness_right": right,
        "handedness_left": _HANDEDNESS_POINTS - right,
        **{f"kinaesthetic_{item + 1}": rating(vividness) for item in range(_KINAESTHETIC_ITEMS)},
        **{f"difficulty_{name}": rating(2.5) for name in classes},
    }


def source_sites(movements: Mapping[str, Movement]) -> tuple[str, ...]:
    motor = [site for one in movements.values() for site in (*one.desynchronises, one.paces)]
    return tuple(dict.fromkeys([*filter(None, motor), *_VISUAL_SOURCES]))


def cortical_courses(
    movements: Mapping[str, Movement],
    schedule: CueSchedule,
    person: SimulatedPerson,
    effect: float,
    waves: Waves,
) -> Array:
    """Draw the cortical time courses (sources, samples), in the order of `source_sites`."""
    trials = [movements[label] for label in schedule.labels]
    strength = effect * person.skill
    courses = []
    for site in source_sites(movements):
        if site in _VISUAL_SOURCES:
            courses.append(_ALPHA * waves.rhythm(person.mu - 0.5, 0.7))
            continue
        # Imagery is unsteady: this spread, more than the noise, is what limits the accuracy.
        depths = np.array([trial.desynchronises.get(site, 0.0) for trial in trials])
        spread = min(effect, 1) * _TRIAL_SPREAD
        depths = strength * depths + spread * waves.rng.standard_normal(len(trials))
        paced = strength * np.array([trial.paces == site for trial in trials])
        courses.append(
            _motor_course(schedule, depths, person, waves)
            + _PACED_POTENTIAL * schedule.course(paced, _paced_position(schedule))
        )
    return np.array(courses, np.float32)


def _paced_position(schedule: CueSchedule) -> Array:
    """Return the arm's position, between -1 and 1, at each sample of one trial."""
    return np.asarray(schedule.plateau * np.sin(2 * np.pi * _PACE * schedule.trial_times))


def _motor_course(
    schedule: CueSchedule, depths: Array, person: SimulatedPerson, waves: Waves
) -> Array:
    """Draw mu and beta that fall during each trial, over a negative movement potential."""
    peak = np.exp(-(((schedule.trial_times - person.peak_time) / 0.45) ** 2) / 2)
    fall = schedule.course(depths, schedule.plateau * (0.5 + 0.7 * peak))
    amplitudes, shares = _BETA_LEADS if person.prefers_beta else _MU_LEADS
    rhythms = np.array([waves.rhythm(person.mu, 0.9), waves.rhythm(person.beta, 1.5)])
    envelopes = np.exp(0.08 * waves.slow(2, 8.0) - np.outer(shares, fall))
    potential = _SLOW_POTENTIAL * np.exp(-(((schedule.trial_times - 0.6) / 0.18) ** 2) / 2)
    return np.asarray(amplitudes @ (rhythms * envelopes) - schedule.course(depths, potential))


def eye_courses(
    movements: Mapping[str, Movement], schedule: CueSchedule, eye_effect: float, waves: Waves
) -> Array:
    """Draw the eyes' time courses (5, samples), in the order of `eye_patterns`."""
    trials = [movements[label] for label in schedule.labels]
    shape = _paced_position(schedule) if trials[0].paces else schedule.plateau
    looks = eye_effect * np.array([trial.gaze for trial in trials])
    following = np.array([schedule.course(sizes, shape) for sizes in looks.T])
    gaze = _GLANCE * _glances(waves) + _FOLLOWING * following
    # The outer muscle on the side of the gaze tenses, which shows far above the eyes' own band.
    tension = np.maximum(0, [[-1], [1]] * following[0]) + 0.4 * np.abs(following[1])
    muscles = _EYE_MUSCLE * (0.3 + 4 * tension) * waves.white(2)
    return np.vstack([gaze, _BLINK * _blinks(waves), muscles]).astype(np.float32)


def _glances(waves: Waves) -> Array:
    """Draw a gaze (2, samples) that jumps and holds."""
    jumps = waves.moments(per_second=0.5)
    targets = waves.rng.laplace(size=(2, len(jumps) + 1))
    held = targets[:, np.searchsorted(jumps, np.arange(waves.n_samples))]
    return np.asarray(ndimage.gaussian_filter1d(held, 0.015 * waves.sfreq))


def _blinks(waves: Waves) -> Array:
    starts = waves.moments(per_second=0.2)
    pulses = np.zeros(waves.n_samples)
    pulses[starts] = waves.rng.uniform(0.7, 1.3, len(starts))
    return np.convolve(pulses, np.hanning(round(0.3 * waves.sfreq)) ** 2, "same")


def amplifier_noise(n_chans: int, mains: float, waves: Waves) -> Array:
    """Draw each electrode's own noise, drift and mains hum (chans, samples)."""
    noise = _SENSOR * waves.white(n_chans) + _DRIFT * waves.slow(n_chans, 20.0)
    if mains < waves.sfreq / 2:
        hum = np.sin(2 * np.pi * mains * waves.times + waves.rng.uniform(0, 2 * np.pi))
        pickup = _MAINS * waves.rng.lognormal(0, 0.4, n_chans)
        noise += np.outer(pickup.astype(np.float32), hum.astype(np.float32))
    return noise
