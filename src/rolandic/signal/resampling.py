"""Polyphase conversion between sampling rates."""

import math
from fractions import Fraction

import numpy as np
from scipy import signal

from rolandic.common.arrays import Array


def rate_ratio(sfreq: float, target: float) -> Fraction:
    """Return target / sfreq as a fraction, capped to bound the filter for a rate like 499.97."""
    return Fraction(target / sfreq).limit_denominator(20_000)


def resample(samples: Array, sfreq: float, target: float) -> Array:
    """Resample (chans, times) to float32 (chans, times * target / sfreq), with no delay."""
    ratio = rate_ratio(sfreq, target)
    if ratio == 1:
        return samples
    result = np.empty((len(samples), math.ceil(samples.shape[1] * ratio)), np.float32)
    for row, channel in enumerate(samples):
        # The phases' gains differ slightly, which would turn a large offset into a tone.
        finite = np.isfinite(channel)
        offset = float(channel[finite.argmax()]) if finite.any() else 0.0
        result[row] = offset + signal.resample_poly(
            channel.astype(np.float64) - offset, ratio.numerator, ratio.denominator, padtype="edge"
        )
    return result
