"""A batch norm after a convolution, folded into its taps, with exact gradients.

The mean and variance of the convolution's output follow from the moments of its input at each pair
of lags, which are computed once for each trial. Moments are (taps + 1, taps): the mean products,
then the means.
"""

from typing import NamedTuple

import numpy as np

from rolandic.common.arrays import Array, Indices
from rolandic.models.fast.batch_norm import (
    GAIN,
    INVERSE_DEVIATION,
    Mode,
    adopt_statistics,
    coefficients,
)
from rolandic.models.fast.compiling import brief_kernel, kernel, part
from rolandic.models.fast.layout import aligned_zeros
from rolandic.models.fast.vectors import LANES, ROWS, load, spread_clipped, store, zeros


class Folding(NamedTuple):
    moments: Array  # of the batch
    used: Array
    pull: Array  # the lags' covariance times the taps
    taps: Array  # times the norm's scale


def new_folding(n_groups: int, n_taps: int) -> Folding:
    used, pull, taps = (aligned_zeros(n_groups, length, LANES) for length in (4, n_taps, n_taps))
    return Folding(aligned_zeros(n_taps + 1, n_taps), used, pull, taps)


@part
def _dot(left: Array, right: Array) -> np.float32:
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


@brief_kernel
def average(each: Array, rows: Indices, out: Array) -> None:
    """The mean of `each[rows]`, where each trial's moments are flattened."""
    share = np.float32(1 / len(rows))
    for i in range(len(out)):
        out[i] = 0
    for row in rows:
        for i in range(len(out)):
            out[i] += share * each[row, i]


@part
def fold_norm(taps: Array, norm: Array, mode: Mode, count: int, folding: Folding) -> None:
    """Fill in `folding` from its moments, which are means over `count` values."""
    moments, used, pull, folded = folding
    n_taps = taps.shape[1]
    for g in range(len(taps)):
        mean, variance = zeros(1), zeros(1)
        if mode.training:
            for k in range(n_taps):
                mean += load(taps, (g, k), 1) * moments[n_taps, k]
            for j in range(0, n_taps, ROWS):
                total = 0.0 - mean * spread_clipped(moments, (n_taps, j), ROWS, 1)
                for k in range(n_taps):
                    total += load(taps, (g, k), 1) * spread_clipped(moments, (k, j), ROWS, 1)
                store(pull, (g, j), total)
            for k in range(n_taps):
                variance += load(taps, (g, k), 1) * load(pull, (g, k), 1)
        adopt_statistics(mean, variance, count, g, norm, mode, used)
        _, scale, _ = coefficients(norm, used, g)
        for k in range(n_taps):
            store(folded, (g, k), scale * load(taps, (g, k), 1))


@part
def unfold_gradient(
    taps: Array, norm: Array, folding: Folding, by_taps: Array, by_norm: Array
) -> None:
    """Turn `by_taps`, the gradient by the folded taps, into those by the taps and the gain.

    Nothing flows through the norm's mean or bias, because the next norm removes both.
    """
    for g in range(len(taps)):
        by_scale = zeros(1)
        for k in range(taps.shape[1]):
            by_scale += load(by_taps, (g, k), 1) * load(taps, (g, k), 1)
        inverse = load(folding.used, (g, INVERSE_DEVIATION), 1)
        store(by_norm, (g, GAIN), by_scale * inverse)
        scale, by_pull = load(norm, (g, GAIN), 1) * inverse, by_scale * inverse * inverse
        for k in range(taps.shape[1]):
            remainder = load(by_taps, (g, k), 1) - by_pull * load(folding.pull, (g, k), 1)
            store(by_taps, (g, k), scale * remainder)
