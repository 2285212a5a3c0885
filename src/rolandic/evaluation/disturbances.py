"""Disturbs one channel, band or period of a window, by taking it from a donor window.

Each disturbance keeps the spectrum and the covariance of real data. An unrealistic signal would
lower any model's score, whether or not the model relies on the disturbed part.
"""

from collections.abc import Iterable, Iterator
from itertools import count, pairwise
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import fft

from rolandic.analysis.model_tables import band_name
from rolandic.common.arrays import Array
from rolandic.data.layout import Layout

_BAND_EDGES = (4.0, 8.0, 13.0, 30.0, 60.0, 120.0, 200.0)
_NARROWEST = 1.2  # the ratio of its edges below which an outer band joins its neighbour
_MOST_PERIODS = 8
# This power of the correlation matrix gives a channel's pattern. At 0, only the channel's own noise
# is exchanged. At 1, so is all that it shares with other channels. This value found the simulator's
# sources most clearly.
_REACH = 2 / 3
_RANK_TOLERANCE = 1e-7  # of the largest eigenvalue; an average reference leaves one below it


class Disturbance:
    """Disturbs each part of a window in turn."""

    by: ClassVar[str]
    parts: pd.DataFrame  # a `name` for each, and for a band or period its `start` and `stop`

    def changes(self, window: Array, donor: Array) -> Iterator[Array]:
        """Yield, for each part, what is added to the window (chans, times) to disturb it."""
        raise NotImplementedError


class BandSwap(Disturbance):
    """Takes one band from the donor, in all channels.

    The bands divide the cosine transform, which has no jump at the window's ends to leak from one
    into another. The outer two also hold whatever preprocessing has left beyond its passband.
    """

    by = "band"

    def __init__(self, layout: Layout) -> None:
        nyquist = layout.sfreq / 2
        low, high = layout.passband[0] or 0.0, min(layout.passband[1] or nyquist, nyquist)
        inner = [edge for edge in _BAND_EDGES if low * _NARROWEST < edge < high / _NARROWEST]
        frequencies = np.arange(layout.n_times) * nyquist / layout.n_times
        numbers = np.digitize(frequencies, inner)
        held, bands = np.unique(numbers), list(pairwise([low, *inner, high]))
        self.masks = numbers == held[:, None]
        rows = [(band_name(bands[number]), *bands[number]) for number in held]
        self.parts = pd.DataFrame(rows, columns=["name", "start", "stop"])

    def changes(self, window: Array, donor: Array) -> Iterator[Array]:
        spectrum = fft.dct(donor - window)
        return (fft.idct(spectrum * mask) for mask in self.masks)


class ChannelSwap(Disturbance):
    """Takes the activity under one channel from the donor, with its spread into the others.

    In each band, the channel gets a scalp pattern, which is its column in a power of the channels'
    correlation matrix. The signal with that pattern is exchanged. It is uncorrelated with all that
    remains, so the covariance is kept, and a spatial filter still cancels its noise.
    """

    by = "channel"

    def __init__(self, layout: Layout, windows: Iterable[Array]) -> None:
        self.parts, self.masks = pd.DataFrame({"name": layout.channels}), BandSwap(layout).masks
        covariances = np.zeros((len(self.masks), layout.n_chans, layout.n_chans))
        for window in windows:
            spectrum = fft.dct(window - window.mean(axis=1, keepdims=True, dtype=float))
            for total, mask in zip(covariances, self.masks, strict=True):
                # Each window counts alike, so that one artefact does not shape the patterns.
                own = spectrum[:, mask] @ spectrum[:, mask].T
                total += own / (own.trace() or 1.0)
        patterns, filters = zip(*map(_patterns_and_filters, covariances), strict=True)
        self.patterns, self.filters = np.array(patterns, np.float32), np.array(filters, np.float32)

    def changes(self, window: Array, donor: Array) -> Iterator[Array]:
        difference = donor - window
        spectrum = fft.dct(difference - difference.mean(axis=1, keepdims=True))
        own = np.zeros((len(self.masks), *spectrum.shape), spectrum.dtype)  # by band
        for band, mask in enumerate(self.masks):
            own[band][:, mask] = self.filters[band] @ spectrum[:, mask]
        own = fft.idct(own)
        return (self.patterns[:, :, at].T @ own[:, at] for at in range(len(window)))


class PeriodSwap(Disturbance):
    """Takes one period from the donor, in all channels.

    A cut would add a click to every band, so the two windows fade into one another at equal power,
    over half a period. The window keeps its own offset.
    """

    by = "time"

    def __init__(self, layout: Layout) -> None:
        first, last = layout.tmin, layout.tmax
        length = _round_length((last - first) / (_MOST_PERIODS + 0.5) or 1.0)
        # The first and the last period have at least half the length.
        numbers = np.arange(np.ceil(first / length + 0.5), np.floor(last / length - 0.5) + 1)
        inner = numbers * length
        times = first + np.arange(layout.n_times) / layout.sfreq
        edges = np.array([-np.inf, *inner, np.inf])
        passed = (1 + np.sin(np.pi * np.clip(2 * (times - edges[:, None]) / length, -0.5, 0.5))) / 2
        self.angles = (np.pi / 2 * (passed[:-1] - passed[1:])).astype(np.float32)
        named = pairwise(np.round([first, *inner, last], 2 if length >= 0.05 else 4) + 0.0)
        rows = [(f"{start:g} to {stop:g} s", start, stop) for start, stop in named]
        self.parts = pd.DataFrame(rows, columns=["name", "start", "stop"])

    def changes(self, window: Array, donor: Array) -> Iterator[Array]:
        own, other = (one - one.mean(axis=1, keepdims=True) for one in (window, donor))
        return ((np.cos(angle) - 1) * own + np.sin(angle) * other for angle in self.angles)


def _patterns_and_filters(covariance: Array) -> tuple[Array, Array]:
    """Return each channel's pattern as a column, and as a row the filter that estimates it best."""
    spread = np.sqrt(covariance.diagonal())
    is_live = spread > _RANK_TOLERANCE * spread.max()
    inverse = np.divide(1, spread, out=np.zeros_like(spread), where=is_live)
    values, vectors = np.linalg.eigh(covariance * np.outer(inverse, inverse))
    kept = values > _RANK_TOLERANCE * values[-1]
    values, vectors = values[kept], vectors[:, kept]
    patterns, filters = ((vectors * values**power) @ vectors.T for power in (_REACH, _REACH - 1))
    gains = np.where(is_live, np.sum(filters * patterns, axis=1), np.inf)
    return spread[:, None] * patterns, filters * inverse / gains[:, None]


def _round_length(least: float) -> float:
    """Return the shortest of 0.1, 0.25, 0.5, 1 and so on, in any decade, that is long enough."""
    lengths = (step * 10.0**power for power in count(-3) for step in (1, 2.5, 5))
    return next(length for length in lengths if length >= least)
