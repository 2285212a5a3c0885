"""The time courses of the cortical sources, in microvolts at the scalp."""

from collections.abc import Mapping

import numpy as np

from rolandic.common.arrays import Array
from rolandic.data.simulation.paradigm import CueSchedule, Movement
from rolandic.data.simulation.person import SimulatedPerson
from rolandic.data.simulation.waves import Waves

PACE = 0.5  # Hz, of a paced movement
VISUAL_SOURCES = ("PO3", "PO4")
_ALPHA = 10.0
_SLOW_POTENTIAL, _PACED_POTENTIAL = 22.0, 1.6
# The amplitudes of mu and beta at rest, and each one's share of the desynchronisation.
_MU_LEADS = ((22.0, 9.0), (1.0, 0.4))
_BETA_LEADS = ((11.0, 17.0), (0.4, 1.0))
_TRIAL_SPREAD = 0.38


def source_sites(movements: Mapping[str, Movement]) -> tuple[str, ...]:
    motor = [site for one in movements.values() for site in (*one.desynchronises, one.paces)]
    return tuple(dict.fromkeys([*filter(None, motor), *VISUAL_SOURCES]))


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
        if site in VISUAL_SOURCES:
            courses.append(_ALPHA * waves.rhythm(person.mu - 0.5, 0.7))
            continue
        # Imagery is unsteady: this spread, more than the noise, is what limits the accuracy.
        depths = np.array([trial.desynchronises.get(site, 0.0) for trial in trials])
        spread = min(effect, 1) * _TRIAL_SPREAD
        depths = strength * depths + spread * waves.rng.standard_normal(len(trials))
        paced = strength * np.array([trial.paces == site for trial in trials])
        courses.append(
            _motor_course(schedule, depths, person, waves)
            + _PACED_POTENTIAL * schedule.course(paced, paced_position(schedule))
        )
    return np.array(courses, np.float32)


def paced_position(schedule: CueSchedule) -> Array:
    """Return the arm's position, between -1 and 1, at each sample of one trial."""
    return np.asarray(schedule.plateau * np.sin(2 * np.pi * PACE * schedule.trial_times))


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
