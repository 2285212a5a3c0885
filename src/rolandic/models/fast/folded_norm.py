"""A batch norm after a linear layer, folded into that layer's weights, with exact gradients.

The mean and variance of the layer's output follow from the first two moments of its inputs, which
are computed once for each trial. Moments are (sets, inputs + 1, inputs): the mean products, then
the means. Equal runs of the weights' groups share a set.
"""

from typing import NamedTuple

import numpy as np

from rolandic.common.arrays import Array, Indices
from rolandic.models.fast.compiling import part
from rolandic.models.fast.linear import ROWS
from rolandic.models.fast.nonlinear import (
    GAIN,
    INVERSE_DEVIATION,
    Mode,
    adopt_statistics,
    scale_and_shift,
)
from rolandic.models.fast.twin import aligned_zeros
from rolandic.models.fast.vectors import LANES, add_to, load, spread, store, zeros


class Folding(NamedTuple):
    moments: Array  # of the batch
    used: Array
    pull: Array  # the inputs' covariance times the weights
    weights: Array  # times the norm's scale


def new_folding(n_sets: int, n_groups: int, n_inputs: int) -> Folding:
    pull, weights = (aligned_zeros(n_groups, n_inputs, LANES) for _ in range(2))
    moments = aligned_zeros(n_sets, n_inputs + 1, n_inputs)
    return Folding(moments, aligned_zeros(n_groups, 2, LANES), pull, weights)


@part
def average_moments(each: Array, rows: Indices, out: Array) -> None:
    """The mean of `each[rows]`, where each trial's moments are flattened."""
    share = np.float32(1 / len(rows))
    for i in range(len(out)):
        out[i] = 0
    for row in rows:
        for i in range(len(out)):
            out[i] += share * each[row, i]


@part
def fold_norm(weights: Array, norm: Array, mode: Mode, count: int, folding: Folding) -> None:
    """Fill in `folding` from its moments, which are means over `count` values."""
    moments, used, pull, folded = folding
    n_inputs = weights.shape[1]
    for g in range(len(weights)):
        mean, variance, s = zeros(1), zeros(1), g * len(moments) // len(weights)
        if mode.training:
            for k in range(n_inputs):
                mean += load(weights, (g, k), 1) * moments[s, n_inputs, k]
            for j in range(0, n_inputs, ROWS):
                total = 0.0 - mean * spread(moments, (s, n_inputs, j), ROWS, 2)
                for k in range(n_inputs):
                    total += load(weights, (g, k), 1) * spread(moments, (s, k, j), ROWS, 2)
                store(pull, (g, j), total)
            for k in range(n_inputs):
                variance += load(weights, (g, k), 1) * load(pull, (g, k), 1)
        adopt_statistics(mean, variance, count, g, norm, mode, used)
        scale, _ = scale_and_shift(norm, used, g)
        for k in range(n_inputs):
            store(folded, (g, k), scale * load(weights, (g, k), 1))


@part
def unfold_gradient(
    weights: Array, norm: Array, folding: Folding, by_weights: Array, by_norm: Array
) -> None:
    """Find the gradients by the weights and the gain.

    `by_weights` arrives as the gradient by the folded weights, acting on centred inputs.
    """
    for g in range(len(weights)):
        by_scale = zeros(1)
        for k in range(weights.shape[1]):
            by_scale += load(by_weights, (g, k), 1) * load(weights, (g, k), 1)
        inverse = load(folding.used, (g, INVERSE_DEVIATION), 1)
        add_to(by_norm, (g, GAIN), by_scale * inverse)
        scale, by_pull = load(norm, (g, GAIN), 1) * inverse, by_scale * inverse * inverse
        for k in range(weights.shape[1]):
            remainder = load(by_weights, (g, k), 1) - by_pull * load(folding.pull, (g, k), 1)
            store(by_weights, (g, k), scale * remainder)
