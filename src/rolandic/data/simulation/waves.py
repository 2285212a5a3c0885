"""Random time courses with a chosen spectrum, each of unit variance."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from rolandic.common.arrays import Array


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
