"""What the electrodes record beside the brain, in microvolts."""

from collections.abc import Mapping

import numpy as np
from scipy import ndimage

from rolandic.common.arrays import Array
from rolandic.data.simulation.cortex import paced_position
from rolandic.data.simulation.paradigm import CueSchedule, Movement
from rolandic.data.simulation.waves import Waves

_BLINK, _GLANCE, _FOLLOWING, _EYE_MUSCLE = 130.0, 12.0, 60.0, 4.0
_SENSOR, _DRIFT, _MAINS = 1.5, 15.0, 4.0


def eye_courses(
    movements: Mapping[str, Movement], schedule: CueSchedule, eye_effect: float, waves: Waves
) -> Array:
    """Draw the eyes' time courses (5, samples), in the order of `eye_patterns`."""
    trials = [movements[label] for label in schedule.labels]
    shape = paced_position(schedule) if trials[0].paces else schedule.plateau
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
