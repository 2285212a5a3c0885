"""Adaptation without labels: today's input is re-aligned, and today's output re-centred.

A `TrainingDay` keeps the covariance of the training trials and where their logits lay. An
`Adapter` moves each new session towards those.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from rolandic.common.arrays import Array
from rolandic.common.settings import Settings

Matrix = tuple[tuple[float, ...], ...]
Size = Annotated[float, Field(ge=0, le=1e12)]

RHYTHMS = (8.0, 30.0)  # Hz: mu and beta
_RIDGE = 0.003  # of the mean power; makes room for an average reference, ICA or a dead channel
_LEAST_PROBABILITY = 1e-30
_STEPS_TO_THE_MEAN = 3

_MEMORY = 100  # windows
_ALIKE = 10  # scatters; two ordinary windows lie about 2 apart
_ONE_CLASS_RUN = 20  # trials
_NEW_GAIN = 2 * math.log(2.25)  # in power; no class or chance changes all channels so much


class TrainingDay(Settings):
    """The covariance and logit statistics of training. Distances are Riemannian, and squared."""

    band: tuple[Size, Size]  # Hz
    cleaning: Matrix | None = None  # (cleaned channels, input channels), as within the model
    covariance: Matrix  # the Riemannian mean over the cleaned windows, in the band
    scatter: Size  # the median distance of a window from it
    class_changes: tuple[Matrix, ...] = Field(min_length=1)  # tangents: what a run of each does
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


def on_eigenvalues(function: Callable[[Array], Array], matrices: Array) -> Array:
    """Apply a function, such as the logarithm, to symmetric matrices (..., n, n)."""
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray((vectors * function(values)[..., None, :]) @ vectors.swapaxes(-1, -2))


def inverse_root(matrix: Array) -> Array:
    return on_eigenvalues(lambda values: values**-0.5, matrix)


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
) -> TrainingDay:
    """Summarise training from each window's `band_covariance`, probabilities and class."""
    mean = mean_covariance(covariances)
    tangents, logits = tangents_at(mean, covariances), logits_of(probabilities)
    classes = [labels == label for label in np.unique(labels)]
    # A class that was rare, as movement is beside idling, is not expected to take over.
    changes = [len(classes) * rows.mean() * tangents[rows].mean(axis=0) for rows in classes]
    centre = logits.mean(axis=0)
    within = sum(rows.mean() * logits[rows].var(axis=0).sum() for rows in classes)
    return TrainingDay(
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


def tangents_at(reference: Array, covariances: Array) -> Array:
    whitener = inverse_root(reference)
    return on_eigenvalues(np.log, whitener @ covariances @ whitener)


def mean_covariance(covariances: Array, weights: Array | None = None) -> Array:
    """Return the Riemannian mean of covariances (windows, chans, chans)."""
    mean = np.average(covariances, 0, weights)
    for _ in range(_STEPS_TO_THE_MEAN):
        root = on_eigenvalues(np.sqrt, mean)
        step = np.average(tangents_at(mean, covariances), 0, weights)
        mean = root @ on_eigenvalues(np.exp, step) @ root
    return np.asarray(mean)


def alignment(root: Array, change: Array) -> Array:
    """Return the symmetric map that undoes a `change` from the covariance with this `root`.

    Of all the maps that do so, this one also undoes the channels' gains exactly.
    """
    today = root @ on_eigenvalues(np.exp, change) @ root
    return np.asarray(root @ inverse_root(root @ today @ root) @ root)


class Adapter:
    """Wraps a classifier for one session, and adapts to its windows as they come in order.

    An answer depends on its own window and on earlier ones alone. Of those, only the ones that
    resemble it count, so an artefact or a dead stretch leaves no trace in clean windows' answers.

    `engine` maps float32 (windows, chans, times) to probabilities. `step` gives the seconds between
    sliding windows; without it they are cued trials, whose classes even out in time. Without `day`,
    only the output of cued trials is re-centred.
    """

    def __init__(
        self,
        engine: Callable[[Array], Array],
        day: TrainingDay | None,
        sfreq: float,
        step: float | None = None,
    ) -> None:
        self._engine, self._day, self._sfreq, self._step = engine, day, sfreq, step
        self._seen = self._kept = 0
        self._logits = np.empty((0, 0))  # the model's own, on the aligned windows
        self._transform: Array | None = None
        self._shift: Array | float = 0.0
        if day is not None:
            covariance = np.array(day.covariance)
            self._root = on_eigenvalues(np.sqrt, covariance)
            self._whitener = inverse_root(covariance)
            self._class_changes = np.reshape(day.class_changes, (-1, covariance.size))
            self._tangents = np.zeros((_MEMORY, covariance.size))
            self._sizes = np.zeros(_MEMORY)  # their squared norms
            self._tangent = np.zeros(covariance.size)  # of the window in hand
            self._identity = np.eye(len(covariance)).ravel()  # the tangent of a change of gain
            self._cleaning = np.array(day.cleaning, np.float32) if day.cleaning else None
            if self._cleaning is not None:
                self._uncleaning = np.linalg.pinv(self._cleaning.astype(float), 1e-5)

    def __call__(self, windows: Array) -> Array:
        """Return the probabilities (windows, classes) for (windows, chans, times)."""
        return np.array([self._answer(window) for window in windows])

    def _answer(self, window: Array) -> Array:
        # Windows that overlap by more than half have little to add.
        every = max(1, round(window.shape[1] / self._sfreq / self._step / 2)) if self._step else 1
        alike = self._follow(window) if self._seen % every == 0 else None
        self._seen += 1
        aligned = window if self._transform is None else self._transform @ window
        logits = logits_of(self._engine(np.ascontiguousarray(aligned[None], np.float32))[0])
        if alike is not None and np.isfinite(logits).all():
            if not self._kept:
                self._logits = np.zeros((_MEMORY, len(logits)))
            self._shift = self._output_shift(self._logits[: len(alike)][alike])
            self._logits[self._kept % _MEMORY] = logits
            if self._day is not None:
                self._tangents[self._kept % _MEMORY] = self._tangent
                self._sizes[self._kept % _MEMORY] = self._tangent @ self._tangent
            self._kept += 1
        odds = np.exp((centred := logits - self._shift) - centred.max())
        return np.asarray(odds / odds.sum())

    def _follow(self, window: Array) -> Array | None:
        """Update the alignment. Return a mask of similar past windows, or None for a dead one."""
        day, n_kept = self._day, min(self._kept, _MEMORY)
        if day is None:
            return np.ones(n_kept, bool) if np.ptp(window, axis=1).any() else None
        cleaned = window if self._cleaning is None else self._cleaning @ window
        if (covariance := band_covariance(cleaned, day.band, self._sfreq)) is None:
            return None
        tangent = on_eigenvalues(np.log, self._whitener @ covariance @ self._whitener).ravel()
        past, self._tangent = self._tangents[:n_kept], tangent
        distances = self._sizes[:n_kept] - 2 * (past @ tangent) + tangent @ tangent
        diagonal = slice(None, None, len(covariance) + 1)
        gains = past[:, diagonal].mean(axis=1) - tangent[diagonal].mean()
        alike = np.asarray((distances <= _ALIKE * day.scatter) & (np.abs(gains) <= _NEW_GAIN))
        count = int(alike.sum()) + 1
        mean = (alike @ past + tangent) / count
        gain = mean[diagonal].mean()
        new_gain = self._identity * gain * (abs(gain) > _NEW_GAIN)
        change = new_gain + self._unexplained(mean - new_gain, count, day.scatter)
        self._transform = (
            self._alignment(change.reshape(covariance.shape)) if change.any() else None
        )
        return alike

    def _unexplained(self, change: Array, count: int, scatter: float) -> Array:
        """Return the part of a mean tangent that neither chance nor a run of one class explains."""
        classes, doubt = self._class_changes, self._doubt(count)
        sizes = (classes**2).sum(axis=1) + 1e-12
        nearest = np.argmax(classes @ change / np.sqrt(sizes))
        share = np.clip(classes[nearest] @ change / sizes[nearest], 0, 1)
        change = change - (2 * doubt - 1) * share * classes[nearest]
        # James and Stein's shrinkage. The classes' changes are themselves only estimates.
        chance = scatter / count + 4 * doubt**2 * sizes.mean()
        weight = max(0.0, 1 - chance / max(change @ change, 1e-12)) * count / (count + 1)
        return np.asarray(weight * change)

    def _alignment(self, change: Array) -> Array:
        """Return the symmetric map from today's covariance to training's, which undoes gains."""
        transform = alignment(self._root, change)
        if self._cleaning is not None:
            transform = self._uncleaning @ transform @ self._cleaning
        return np.asarray(transform, np.float32)

    def _doubt(self, count: int) -> float:
        """Return how plausibly `count` windows are all of one class, from 1 down to a half."""
        return 1.0 if self._step else min(1.0, max(0.5, _ONE_CLASS_RUN / count))

    def _output_shift(self, logits: Array) -> Array | float:
        day = self._day
        if not len(logits):
            return 0.0
        apart = np.linalg.norm(logits - np.median(logits, axis=0), axis=1)
        logits = logits[apart <= 3 * np.sort(apart)[3 * (len(apart) - 1) // 4]]
        count, centre = len(logits), np.array(day.logit_centre if day else 0.0)
        mean = logits.mean(axis=0) - centre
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
            shift += mixed * (size - sure) * count / (count + 8)
        return np.asarray(shift * mean / size)
