"""What each class does to the cortex and the eyes, and when its trials come."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from rolandic.common.arrays import Array

_QUIET_START = 10.0  # seconds of rest that open each run
_ONSET, _RISE = 0.2, 0.3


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
        course = np.zeros(self.n_samples)
        course[self.cues[:, None] + np.arange(len(shape))] = sizes[:, None] * shape
        return course
