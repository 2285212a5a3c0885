"""A batch norm after a convolution, folded into its taps, with exact gradients.

The mean and variance of the convolution's output follow from the moments of its input at each pair
of lags, which `lag_moments` computes.
"""

from typing import NamedTuple

import numpy as np

from rolandic.common.arrays import Array, Indices
from rolandic.training.compiled.kernels.batch_norm import (
    GAIN,
    INVERSE_DEVIATION,
    Mode,
    adopt_statistics,
    coefficients,
)
from rolandic.training.compiled.kernels.compiling import brief_kernel, part
from rolandic.training.compiled.kernels.layout import aligned_zeros
from rolandic.training.compiled.kernels.vectors import (
    LANES,
    ROWS,
    load,
    spread_clipped,
    store,
    zeros,
)


class Folding(NamedTuple):
    moments: Array  # of the batch
    used: Array
    pull: Array  # the lags' covariance times the taps
    taps: Array  # times the norm's scale


def new_folding(n_groups: int, n_taps: int) -> Folding:
    used, pull, taps = (aligned_zeros(n_groups, length, LANES) for length in (4, n_taps, n_taps))
    return Folding(aligned_zeros(n_taps + 1, n_taps), used, pull, taps)


@brief_kernel
def blend(each: Array, rows: Indices, n_others: int, out: Array) -> None:
    """Turn `out`, the mean moments of `n_others` trials, into the mean with `each[rows]` too."""
    share = np.float32(1 / (len(rows) + n_others))
    for i in range(len(out)):
        out[i] = share * n_others * out[i] if n_others else 0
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
