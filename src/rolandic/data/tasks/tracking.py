"""Movement tracks, brought onto the moments that are decoded."""

import numpy as np
from scipy import signal

from rolandic.common.arrays import Array
from rolandic.data.recording import Targets
from rolandic.signal.filters import butterworth

_GAP = 2.5  # usual sampling intervals; one lost sample or an uneven clock is no gap
_SAME_TIME = 1e-6  # seconds
_HIGHPASS_ORDER = 2


def sample_targets(targets: Targets, moments: Array) -> tuple[Array, Array]:
    """Interpolate the targets (moments, names), and mark the moments when all were tracked.

    A track may be NaN between its samples, as a slow sensor stored at the signal's rate is.
    """
    values = np.zeros((len(moments), len(targets.names)))
    tracked = np.ones(len(moments), bool)
    for column, track in enumerate(targets.values.T):
        known = np.isfinite(track)
        times = targets.times[known]
        if len(times) < 2:
            return values, np.zeros(len(moments), bool)
        values[:, column] = np.interp(moments, times, track[known])
        padded = np.concatenate([[-np.inf], times, [np.inf]])
        before = padded[np.searchsorted(times, moments + _SAME_TIME)]
        after = padded[np.searchsorted(times, moments - _SAME_TIME) + 1]
        tracked &= after - before <= _GAP * np.median(np.diff(times))
    return values, tracked


def without_drift(values: Array, rate: float, cutoff: float) -> Array:
    """High-pass (moments, names) with no delay: targets are never needed live."""
    sections = butterworth(cutoff, None, rate, _HIGHPASS_ORDER)
    # Mirrored padding: the default would pin the baseline to the first and last sample.
    padding = min(len(values) - 1, round(3 * rate / cutoff))
    return np.asarray(signal.sosfiltfilt(sections, values, 0, padtype="even", padlen=padding))
