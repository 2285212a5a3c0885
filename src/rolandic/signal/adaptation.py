"""Adapts a classifier to a session without labels, by aligning its input and centring its output.

`ReferenceStatistics` stores the covariance and the logits of the training trials. An `Adapter`
moves each new session towards those statistics.
"""

import math
from collections import deque
from collections.abc import Callable
from functools import lru_cache, reduce
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from rolandic.common.arrays import Array, Indices
from rolandic.common.settings import Settings
from rolandic.signal.realignment import TangentPlane, mean_covariance

Matrix = tuple[tuple[float, ...], ...]
Size = Annotated[float, Field(ge=0, le=1e12)]

RHYTHMS = (8.0, 30.0)  # Hz: mu and beta
_RIDGE = 0.003  # of the mean power; makes room for an average reference, ICA or a dead channel
_LEAST_PROBABILITY = 1e-30
_MOST_TRIALS = 400  # that a day's covariance is measured on

_MEMORY = 100  # windows
_ALIKE = 10  # scatters; two ordinary windows lie about 2 apart
_ONE_CLASS_RUN = 20  # the longest streak of trials of one class that is allowed for
_NEW_GAIN = 2 * math.log(2.25)  # in power; no class or chance changes all channels so much

_LEAST_STEP = 2 * math.log(1.16)  # in power; a smaller one does little harm
_LEAST_STEP_IN_NOISE = 1.5  # standard deviations of a window; a smaller one may be drift
_SURE_STEP = 5.0  # standard errors
_FEWEST_BEFORE_A_STEP = 7  # windows
_OUTLASTS_AN_ATTEMPT = 6  # sliding windows, each half a window after the last


class ReferenceStatistics(Settings):
    """The covariance and logit statistics of training. Distances are Riemannian, and squared."""

    band: tuple[Size, Size]  # Hz
    cleaning: Matrix | None = None  # (cleaned channels, input channels), as within the model
    covariance: Matrix  # the Riemannian mean over the cleaned windows, in the band
    scatter: Size  # the median distance of a window from it
    class_changes: tuple[Matrix, ...] = Field(min_length=1)  # each class's mean tangent vector
    logit_centre: tuple[float, ...]
    logit_reach: Size  # from the centre to the farthest class's mean
    logit_spread: Size  # the standard deviation within a class
    class_shares: tuple[Size, ...] = ()  # of the training trials; earlier releases kept none

    @model_validator(mode="after")
    def _usable(self) -> Self:
        size = len(self.covariance)
        squares = (self.covariance, *self.class_changes)
        if not size or any(len(row) != size for one in squares for row in (one, *one)):
            raise ValueError("its matrices are not square, or differ in size")
        cleaning = self.covariance if self.cleaning is None else self.cleaning
        if len(cleaning) != size or len({len(row) for row in cleaning}) != 1:
            raise ValueError("its cleaning does not fit its covariance")
        if len(self.class_shares) not in (0, len(self.logit_centre)):
            raise ValueError("its shares are of other classes")
        if np.linalg.eigvalsh(np.array(self.covariance))[0] <= 0:
            raise ValueError("its covariance is not positive definite")
        return self

    @property
    def n_inputs(self) -> int:
        return len((self.cleaning or self.covariance)[0])


def band_covariance(window: Array, band: tuple[float, float], sfreq: float) -> Array | None:
    """Return a window's covariance within a band, or None if it is flat or not finite."""
    n_chans, n_times = window.shape
    low, high = (round(edge * n_times / sfreq) for edge in band)
    with np.errstate(all="ignore"):
        tapered = (window - window.mean(axis=1, keepdims=True)) * _taper(n_times)
        # Real and imaginary parts side by side give the real part of the cross-spectrum.
        parts = np.fft.rfft(tapered)[:, low : high + 1].astype(complex).view(float)
        covariance = parts @ parts.T
    power = covariance.trace() / n_chans
    return covariance + _RIDGE * power * np.eye(n_chans) if 1e-20 < power < np.inf else None


def sampled_covariances(
    window_at: Callable[[Indices], Array], rows: Indices, band: tuple[float, float], sfreq: float
) -> tuple[Indices, Array]:
    """Return a sample of the rows, without the dead ones, and their covariances."""
    if len(rows) > _MOST_TRIALS:  # drawn, since every second trial might be of one class
        rows = np.sort(np.random.default_rng(0).choice(rows, _MOST_TRIALS, replace=False))
    each = {row: band_covariance(window_at(np.array([row])), band, sfreq) for row in rows}
    alive = {row: covariance for row, covariance in each.items() if covariance is not None}
    return np.array(list(alive), np.intp), np.array(list(alive.values()))


@lru_cache(4)
def _taper(n_times: int) -> Array:
    return (2 / n_times * np.sin(np.pi * (np.arange(n_times) + 0.5) / n_times)).astype(np.float32)


def logits_of(probabilities: Array) -> Array:
    """Return the logits (..., classes), with a mean of zero over the classes."""
    logits = np.log(np.maximum(probabilities, _LEAST_PROBABILITY, dtype=float))
    return np.asarray(logits - logits.mean(axis=-1, keepdims=True))


def describe_day(
    covariances: Array,
    probabilities: Array,
    labels: Array,
    band: tuple[float, float],
    cleaning: Array | None = None,
) -> ReferenceStatistics:
    """Summarise training from each window's `band_covariance`, probabilities and class."""
    mean = mean_covariance(covariances)
    tangents, logits = TangentPlane(mean).change_to(covariances), logits_of(probabilities)
    classes = [labels == label for label in np.unique(labels)]
    # A rare class, such as movement among idle time, is not expected to dominate a session.
    changes = [len(classes) * rows.mean() * tangents[rows].mean(axis=0) for rows in classes]
    centre = logits.mean(axis=0)
    within = sum(rows.mean() * logits[rows].var(axis=0).sum() for rows in classes)
    return ReferenceStatistics(
        band=band,
        cleaning=None if cleaning is None else np.asarray(cleaning, float).tolist(),
        covariance=((mean + mean.T) / 2).tolist(),
        scatter=float(np.median((tangents**2).sum(axis=(1, 2)))),
        class_changes=np.round(changes, 5).tolist(),
        logit_centre=centre.tolist(),
        logit_reach=max(
            float(np.linalg.norm(logits[rows].mean(axis=0) - centre)) for rows in classes
        ),
        logit_spread=float(np.sqrt(within / max(1, len(centre) - 1))),
        class_shares=(np.bincount(labels, minlength=len(centre)) / len(labels)).tolist(),
    )


def _own_levels(covariances: Array) -> Array:
    """Return each channel's unshared log power minus the mean over channels, and then that mean.

    A gain moves these by its full size. A rhythm, which many channels share, moves them little.
    """
    levels = -np.log(np.linalg.inv(covariances).diagonal(axis1=-2, axis2=-1))
    mean = levels.mean(axis=-1, keepdims=True)
    return np.concatenate([levels - mean, mean], axis=-1)


def _since_the_last_step(levels: Array, least: Array, shortest: int) -> int:
    """Return the row from which `_own_levels` (windows, levels) have stayed as they are.

    A step exceeds `least`, and has lasted for at least `shortest` windows.
    """
    start, fewest = 0, _FEWEST_BEFORE_A_STEP + shortest
    if len(levels) < fewest:
        return start
    # The median of successive differences estimates the noise, and is robust to steps.
    noise = np.median(abs(np.diff(levels, axis=0)), axis=0) / 0.954 * (1 + 3 / len(levels))
    while (count := len(levels) - start) >= fewest:
        before = np.arange(1, count - shortest + 1)[:, None]
        variance = 1 / before + 1 / (count - before)
        sums = np.cumsum(levels[start:] - levels[start:].mean(axis=0), axis=0)[:-shortest]
        steps = abs(sums) * variance
        steps *= steps > np.maximum(least, _LEAST_STEP_IN_NOISE * noise)
        scores = (steps / np.sqrt(variance) / (noise + 1e-9)).max(axis=1)
        if scores.max() < _SURE_STEP:
            break
        start += int(scores.argmax()) + 1
    return start


class _Window(NamedTuple):
    """What an adapter remembers of a window."""

    change: Array = np.empty(0)  # from the training day's covariance
    size: float = 0.0  # of the change, squared
    gain: float = 0.0  # the part of it that all channels share
    levels: Array = np.empty(0)
    logits: Array = np.empty(0)  # the model's own, on the aligned window

    @classmethod
    def of(cls, covariance: Array, plane: TangentPlane) -> Self:
        change = plane.change_to(covariance)
        size, gain = float(np.vdot(change, change)), float(change.trace() / len(change))
        return cls(change, size, gain, _own_levels(covariance))

    def resembles(self, other: Self, scatter: float) -> bool:
        distance = self.size + other.size - 2 * float(np.vdot(self.change, other.change))
        return distance <= _ALIKE * scatter and abs(self.gain - other.gain) <= _NEW_GAIN


class Adapter:
    """Wraps a classifier for one session, and adapts to its windows as they come in order.

    A prediction depends only on its own window and on earlier windows that resemble it. An artefact
    or a dead stretch therefore does not affect the predictions on clean windows. After a sudden
    change of gain, only the windows since that change are used.

    `engine` maps float32 (windows, chans, times) to probabilities. `step` is the seconds between
    sliding windows. Without `step`, the windows are cued trials, whose classes balance out over
    time. Without `day`, only the output on cued trials is re-centred.
    """

    def __init__(
        self,
        engine: Callable[[Array], Array],
        day: ReferenceStatistics | None,
        sfreq: float,
        step: float | None = None,
    ) -> None:
        self._engine, self._day, self._sfreq, self._step = engine, day, sfreq, step
        self._seen = 0
        self._past: deque[_Window] = deque(maxlen=_MEMORY)
        self._transform: Array | None = None
        self._shift: Array | float = 0.0
        if day is not None:
            self._plane = TangentPlane(np.array(day.covariance))
            self._class_changes = np.array(day.class_changes)
            self._least_step = np.maximum(_LEAST_STEP, self._between_classes(day))
            self._cleaning = np.array(day.cleaning, np.float32) if day.cleaning else None
            if self._cleaning is not None:
                self._uncleaning = np.linalg.pinv(self._cleaning.astype(float), 1e-5)

    def __call__(self, windows: Array) -> Array:
        """Return the probabilities (windows, classes) for (windows, chans, times)."""
        return np.array([self._answer(window) for window in windows])

    def _answer(self, window: Array) -> Array:
        # Windows that overlap by more than half have little to add.
        every = max(1, round(window.shape[1] / self._sfreq / self._step / 2)) if self._step else 1
        followed = self._follow(window) if self._seen % every == 0 else None
        self._seen += 1
        aligned = window if self._transform is None else self._transform @ window
        logits = logits_of(self._engine(np.ascontiguousarray(aligned[None], np.float32))[0])
        if followed is not None and np.isfinite(logits).all():
            own, alike = followed
            self._shift = self._output_shift(np.array([one.logits for one in alike]))
            self._past.append(own._replace(logits=logits))
        odds = np.exp((centred := logits - self._shift) - centred.max())
        return np.asarray(odds / odds.sum())

    def _follow(self, window: Array) -> tuple[_Window, list[_Window]] | None:
        """Update the alignment. Return the window and past ones like it, or None for a dead one."""
        if (day := self._day) is None:
            return (_Window(), list(self._past)) if np.ptp(window, axis=1).any() else None
        cleaned = window if self._cleaning is None else self._cleaning @ window
        if (covariance := band_covariance(cleaned, day.band, self._sfreq)) is None:
            return None
        own = _Window.of(covariance, self._plane)
        alike = [*(one for one in self._past if own.resembles(one, day.scatter)), own]
        levels = np.array([one.levels for one in alike])
        shortest = _OUTLASTS_AN_ATTEMPT if self._step else 1
        alike = alike[_since_the_last_step(levels, self._least_step, shortest) :]
        change = reduce(np.add, (one.change for one in alike)) / len(alike)
        self._transform = self._alignment(change, len(alike), day.scatter)
        return own, alike[:-1]

    def _alignment(self, change: Array, count: int, scatter: float) -> Array:
        """Return the matrix that undoes a mean change, except what chance or one class explains."""
        classes, doubt = self._class_changes, self._doubt(count)
        sizes, overlaps = (classes**2).sum(axis=(1, 2)) + 1e-12, np.tensordot(classes, change)
        nearest = np.argmax(overlaps / np.sqrt(sizes))
        share = max(0, 2 * doubt - 1) * np.clip(overlaps[nearest] / sizes[nearest], 0, 1)
        # The classes' changes are themselves only estimates.
        chance = scatter / count + 4 * doubt**2 * sizes.mean()
        if share:  # the change to another head or cap overlaps some class by accident
            share *= 1 - self._plane.beyond_gains(change, chance)
        transform = self._plane.undoing(change - share * classes[nearest], chance)
        if self._cleaning is not None:
            transform = self._uncleaning @ transform @ self._cleaning
        return np.asarray(transform, np.float32)

    def _between_classes(self, day: ReferenceStatistics) -> Array:
        """Return how far `_own_levels` move from one class to another."""
        changes = self._class_changes
        if len(shares := [one for one in day.class_shares if one]) == len(changes):
            changes = changes / len(shares) / np.array(shares)[:, None, None]
        return np.asarray(np.ptp(_own_levels(self._plane.after(changes)), axis=0))

    def _doubt(self, count: int) -> float:
        """Return the share of `count` windows that one run of a class may fill."""
        return 1.0 if self._step else min(1.0, _ONE_CLASS_RUN / count)

    def _output_shift(self, logits: Array) -> Array | float:
        day = self._day
        if not len(logits):
            return 0.0
        apart = np.linalg.norm(logits - np.median(logits, axis=0), axis=1)
        logits = logits[apart <= 3 * np.sort(apart)[3 * (len(apart) - 1) // 4]]
        count, centre = len(logits), np.array(day.logit_centre if day else 0.0)
        # Earlier windows were aligned less well, so later ones get more weight.
        mean = np.average(logits, 0, np.arange(1, count + 1)) - centre
        if not (size := float(np.linalg.norm(mean))):
            return 0.0
        along = (logits - centre) @ mean / size
        reach, within = (day.logit_reach, day.logit_spread) if day else (math.inf, 1.0)
        # No mixture of classes explains logits beyond the farthest class, at its 80th percentile.
        beyond = max(size, float(np.sort(along)[4 * (count - 1) // 5]) - 0.84 * within) - reach
        sure = min(size, max(0.0, beyond))
        shift = sure * count / (count + 2)
        if not self._step:
            # Mixed classes scatter widely about their mean; a run of one class does not.
            spread = math.sqrt((count * along.var() + 2 * within**2) / (count + 1)) + 1e-9
            mixed = 1 / (1 + ((size - sure) * self._doubt(count) / (0.7 * spread)) ** 4)
            real = size**2 / (size**2 + spread**2 / count)  # and not just chance
            shift += mixed * real * (size - sure) * count / (count + 4)
        return np.asarray(shift * mean / size)
