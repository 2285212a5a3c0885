"""The moments of EEGNet's input at each pair of lags, from which its first norm follows."""

import numpy as np

from rolandic.common.arrays import Array
from rolandic.models.fast.compiling import kernel, part


@part
def _dot(left: Array, right: Array) -> float:
    total = np.float32(0)
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@kernel
def lag_moments(windows: Array, padded: Array, out: Array) -> None:
    """(trials, chans, times) -> (trials, taps + 1, taps): mean products of lags, then means.

    `padded` is zeros (chans, times + 2 * (taps // 2)).
    """
    (n_chans, n_times), n_taps = windows.shape[1:], out.shape[2]
    n_out = padded.shape[1] - n_taps + 1
    sums = np.empty((n_taps + 1, n_taps))
    edges = np.empty((2, n_taps, n_chans), np.float32)
    for trial in range(len(windows)):
        for k in range(n_taps):
            sums[0, k] = sums[n_taps, k] = 0
        for c in range(n_chans):
            total = 0.0
            for t in range(n_times):
                padded[c, n_taps // 2 + t] = windows[trial, c, t]
            for t in range(n_out):
                total += padded[c, t]
            for k in range(n_taps):
                sums[0, k] += _dot(padded[c, :n_out], padded[c, k : k + n_out])
                sums[n_taps, k] += total
                if k + 1 < n_taps:
                    edges[0, k, c], edges[1, k, c] = padded[c, k], padded[c, n_out + k]
                    total += edges[1, k, c] - edges[0, k, c]
        # One step along a diagonal drops a product at the start and gains one at the end.
        for j in range(n_taps - 1):
            for k in range(j, n_taps - 1):
                change = _dot(edges[1, j], edges[1, k]) - _dot(edges[0, j], edges[0, k])
                sums[j + 1, k + 1] = sums[j, k] + change
        for j in range(n_taps + 1):
            for k in range(n_taps):
                entry = sums[k, j] if k < j < n_taps else sums[j, k]
                out[trial, j, k] = entry / (n_chans * n_out)
