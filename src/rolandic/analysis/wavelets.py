"""Morlet power, computed only at the moments that are wanted."""

import mne
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rolandic.common.arrays import Array, Indices

_VALUES_AT_ONCE = 2**21


class Wavelets:
    """MNE's wavelets as the columns of one matrix, so that the transform is one product."""

    def __init__(self, frequencies: Array, n_cycles: float, sfreq: float) -> None:
        wavelets = mne.time_frequency.morlet(sfreq, frequencies, n_cycles, zero_mean=True)
        self.reach = max(map(len, wavelets)) // 2  # samples on either side
        padded = np.array([np.pad(one, self.reach - len(one) // 2) for one in wavelets])
        self._matrix = (np.vstack([padded.real, padded.imag]).T / np.sqrt(sfreq)).astype(np.float32)

    def power(self, signal: Array, moments: Indices) -> Array:
        """Return µV²/Hz (chans, moments, frequencies) from µV (chans, samples), zero-padded."""
        centred = (signal - signal.mean(axis=1, keepdims=True)).astype(np.float32)
        padded = np.pad(centred, ((0, 0), (self.reach, self.reach)))
        windows = sliding_window_view(padded, len(self._matrix), axis=1)
        step = max(1, _VALUES_AT_ONCE // (len(moments) * len(self._matrix)))
        parts = [
            np.tensordot(windows[first : first + step, moments], self._matrix, 1)
            for first in range(0, len(signal), step)
        ]
        real, imaginary = np.split(np.concatenate(parts), 2, axis=-1)
        return np.asarray(real**2 + imaginary**2)


def decibels(power: Array, reference: Array | float = 1.0) -> Array:
    # The floor keeps a flat channel from producing NaN.
    return np.asarray(10 * np.log10(np.maximum(power, 1e-15) / np.maximum(reference, 1e-15)))
