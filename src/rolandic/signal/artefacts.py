"""Linear separation of artefacts: regression, and Infomax ICA."""

from typing import NamedTuple

import mne
import numpy as np
from scipy import fft

from rolandic.common.arrays import Array
from rolandic.signal.filters import Band

_RANK_TOLERANCE = 1e-7  # of the largest eigenvalue; float32 rounding lies below it
_MOST_SAMPLES = 20_000
_BLOCKS = 50


class Decomposition(NamedTuple):
    """Components in the order of the variance that they explain."""

    filters: Array  # (components, chans): signal to sources of unit variance
    patterns: Array  # (chans, components): sources back to signal


def band_limited(piece: Array, band: Band, sfreq: float) -> Array:
    """Keep only `band` of a short (chans, times), by a cosine transform to mirror its edges."""
    spectrum = fft.dct(piece.astype(np.float64))
    frequencies = np.arange(piece.shape[1]) * sfreq / (2 * piece.shape[1])
    spectrum[:, (frequencies < band[0]) | (frequencies > band[1])] = 0
    return np.asarray(fft.idct(spectrum))


def regression_weights(signal: Array, references: Array) -> Array:
    """Return the weights (chans, refs) of references (refs, times) in `signal` (chans, times)."""
    inverse = np.linalg.pinv(references @ references.T, _RANK_TOLERANCE, hermitian=True)
    return np.asarray(signal @ references.T @ inverse)


def multiple_correlation(signal: Array, references: Array) -> Array:
    """Return each channel's correlation with its best mixture of the references."""
    explained = regression_weights(signal, references) @ references
    return np.asarray(explained.std(axis=1) / np.maximum(signal.std(axis=1), 1e-12))


def infomax_ica(signal: Array, n_components: int) -> Decomposition:
    """Unmix high-passed (chans, times) into as many components as its rank allows, at most."""
    samples = signal[:, :: -(-signal.shape[1] // _MOST_SAMPLES)].astype(np.float64)
    samples -= samples.mean(axis=1, keepdims=True)
    filters = _whitener(samples, n_components)
    if len(filters) > 1:
        filters = _rotation(filters @ samples) @ filters
    filters = filters / (filters @ samples).std(axis=1, keepdims=True)
    patterns = np.linalg.pinv(filters)
    order = np.argsort(-np.linalg.norm(patterns, axis=0))
    return Decomposition(filters[order], patterns[:, order])


def _whitener(samples: Array, n_components: int) -> Array:
    """Return the leading principal components (components, chans), scaled to unit variance."""
    variances, axes = np.linalg.eigh(samples @ samples.T / samples.shape[1])
    kept = np.flatnonzero(variances > _RANK_TOLERANCE * variances[-1])[::-1][:n_components]
    return np.asarray((axes[:, kept] / np.sqrt(variances[kept])).T)


def _rotation(white: Array) -> Array:
    # Blinks and muscles are super-Gaussian, so the slower extended algorithm would add nothing.
    with mne.use_log_level("error"):
        rotation = mne.preprocessing.infomax(
            white.T,
            block=max(32, white.shape[1] // _BLOCKS),
            w_change=1e-7,
            extended=False,
            random_state=0,
        )
    return np.asarray(rotation)
