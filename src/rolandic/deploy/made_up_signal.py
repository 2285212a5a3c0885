"""Generates a synthetic signal as an export's test input.

On plain noise, a model withholds its decision, or its probabilities saturate and would hide an
error in the program under test. So the noise gets the amplitudes and correlations that the manifest
describes. A random search then moves it towards the boundary between two classes. The signal
contains no recorded samples.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import fft

from rolandic.common.arrays import Array
from rolandic.data.quality.likeness import SignalCheck
from rolandic.deploy.manifest import Manifest
from rolandic.signal.filters import apply_filter

_UNSURE = 0.1  # the probability of the second class at which the search ends
_MOST_TRIES = 300
_CHANGES = (0.05, 0.2, 0.5)  # the sizes of the search's steps, which it takes in turn
_GAIN_EDGES = (4.0, 13.0, 30.0)  # Hz: the search scales each source separately in these bands
_USUAL_MICROVOLTS = 10.0  # where the manifest does not describe the training signal
_KNEE = 8.0  # Hz, above which such a signal's amplitude falls


@dataclass(frozen=True)
class MadeUpSignal:
    """A signal of `n_times` samples at the model's rate, which can be sampled at any other."""

    manifest: Manifest
    n_times: int
    spectrum: Array  # complex (channels, frequencies), in microvolts

    def sampled(self, n_samples: int) -> Array:
        """Return the whole signal as (channels, n_samples)."""
        return np.asarray(fft.irfft(self.spectrum, n_samples, norm="forward"))

    def last_window(self, lag: int = 0) -> Array:
        """Return the filtered window that ends `lag` samples before the signal does."""
        manifest = self.manifest
        signal = apply_filter(self.sampled(self.n_times), manifest.filter.cascade, zero_phase=False)
        return signal[:, : self.n_times - lag][:, -manifest.n_times :]


@dataclass(frozen=True)
class _Sources:
    """Independent noises (sources, frequencies), and their log gains (sources, ranges)."""

    noise: Array
    gains: Array

    def changed(self, size: float, rng: np.random.Generator) -> Self:
        """Return similar sources. The noise keeps its power, and so only the gains can drift."""
        noise = np.sqrt(1 - size**2) * self.noise + size * _complex_noise(self.noise.shape, rng)
        own, shared = rng.normal(size=self.gains.shape), rng.normal(size=self.gains.shape[1])
        return replace(self, noise=noise, gains=self.gains + size * (own + shared / 2))


def made_up_signal(
    manifest: Manifest,
    answer: Callable[[Array], Array],
    n_times: int,
    highest: float = np.inf,
    lag: int = 0,
) -> MadeUpSignal:
    """Return a signal below `highest` Hz on whose `last_window(lag)` the model is unsure."""
    frequencies = fft.rfftfreq(n_times, 1 / manifest.sfreq)
    is_used = (frequencies > 0) & (frequencies < highest)
    shaped, ranges = _shaping(manifest, frequencies), np.searchsorted(_GAIN_EDGES, frequencies)
    check = SignalCheck(manifest.checked_signal) if manifest.checked_signal else None

    def signal_of(sources: _Sources) -> MadeUpSignal:
        spectrum = shaped(sources.noise * np.exp(sources.gains)[:, ranges]) * is_used
        return MadeUpSignal(manifest, n_times, spectrum)

    def merit(sources: _Sources) -> float:
        """Return the second class's probability, or less than zero if there is no decision."""
        windows = np.ascontiguousarray(signal_of(sources).last_window(lag)[None])
        if check and (unlike := check(windows)):
            return -abs(float(np.log(unlike[0].factor)))
        (answers,) = answer(windows)
        if not np.isfinite(answers).all():
            return -np.inf
        return float(np.sort(answers)[-2:][0]) if manifest.goal == "classes" else 1.0

    rng, n_chans = np.random.default_rng(0), len(manifest.channels)
    noise = _complex_noise((n_chans, len(frequencies)), rng)
    best = _Sources(noise, np.zeros((n_chans, len(_GAIN_EDGES) + 1)))
    best_merit = merit(best)
    for size in np.resize(_CHANGES, _MOST_TRIES):
        if best_merit >= _UNSURE:
            break
        tried = best.changed(size, rng)
        # Accepting ties lets the search move on where the probabilities are exactly 0 and 1.
        if (found := merit(tried)) >= best_merit:
            best, best_merit = tried, found
    return signal_of(best)


def _complex_noise(shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    return np.asarray(rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def _shaping(manifest: Manifest, frequencies: Array) -> Callable[[Array], Array]:
    """Return a function that gives independent sources the training spectrum and correlations."""
    spacing = frequencies[1] if len(frequencies) > 1 else 1.0
    if (signal := manifest.signal) is None:
        falling = 1 / np.hypot(1, frequencies / _KNEE)
        usual = _USUAL_MICROVOLTS * falling / np.sqrt(2 * (falling**2).sum())
        return lambda sources: usual * sources

    edges = (np.array(signal.edges) - 0.5) * manifest.sfreq / manifest.n_times
    centres = (edges[:-1] + edges[1:]) / 2
    # A part's power is spread over its frequencies, each of which has a mirror image.
    logarithms = np.array(signal.amplitudes) - np.log(2 * np.diff(edges) / spacing) / 2
    usual = np.exp([np.interp(frequencies, centres, row) for row in logarithms])
    usual /= np.maximum(1, frequencies / edges[-1])
    mixing = np.linalg.pinv(signal.whiteners[0])
    if signal.cleaning is None:
        return lambda sources: usual * (mixing @ sources)

    cleaning = np.array(signal.cleaning)
    restoring = np.linalg.pinv(cleaning, 1e-5)
    # What the cleaning removes, such as the reference or the eyes, must be there as well.
    removed = np.eye(len(restoring)) - restoring @ cleaning
    return lambda sources: (
        restoring @ (usual * (mixing @ sources[: len(mixing)]))
        + usual.mean(axis=0) * (removed @ sources[::-1])
    )
