"""Morlet wavelets that fit a segment of fixed length."""

import numpy as np

from rolandic.common.arrays import Array

# At 2.5 standard deviations the envelope is down to 4 %, so slow waves leak little past the cut.
DEVIATIONS_IN_A_SEGMENT = 5


def morlet_bank(frequencies: Array, n_samples: int, sfreq: float) -> Array:
    """Return complex wavelets (frequencies, n_samples) under one envelope, blind to an offset.

    A sinusoid a few bandwidths above zero comes out with its own amplitude.
    """
    times = (np.arange(n_samples) - (n_samples - 1) / 2) / sfreq
    envelope = np.exp(-((times * sfreq * DEVIATIONS_IN_A_SEGMENT / n_samples) ** 2) / 2)
    envelope /= envelope.sum()
    waves = np.exp(2j * np.pi * np.outer(frequencies, times))
    return np.asarray(2 * envelope * (waves - (waves @ envelope)[:, None]))
