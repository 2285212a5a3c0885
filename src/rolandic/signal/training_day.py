"""What adaptation keeps of the training trials: their covariance, and where their logits lay."""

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

    @model_validator(mode="after")
    def _usable(self) -> Self:
        size = len(self.covariance)
        squares = (self.covariance, *self.class_changes)
        if not size or any(len(row) != size for one in squares for row in (one, *one)):
            raise ValueError("its matrices are not square, or differ in size")
        cleaning = self.covariance if self.cleaning is None else self.cleaning
        if len(cleaning) != size or len({len(row) for row in cleaning}) != 1:
            raise ValueError("its cleaning does not fit its covariance")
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
    mean = covariances.mean(axis=0)
    for _ in range(_STEPS_TO_THE_MEAN):
        root = on_eigenvalues(np.sqrt, mean)
        mean = root @ on_eigenvalues(np.exp, _tangents(covariances, mean).mean(axis=0)) @ root
    tangents, logits = _tangents(covariances, mean), logits_of(probabilities)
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
    )


def _tangents(covariances: Array, reference: Array) -> Array:
    whitener = inverse_root(reference)
    return on_eigenvalues(np.log, whitener @ covariances @ whitener)
