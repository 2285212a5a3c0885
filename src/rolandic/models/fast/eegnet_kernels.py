"""EEGNet's forward and backward pass, with the spatial filters first.

The temporal and spatial convolutions commute, and 16 mixtures are far cheaper to filter than 8
copies of every channel. Each mixture's lane holds its own copy of its temporal filter and norm.
"""

from typing import NamedTuple

from rolandic.common.arrays import Array, Indices
from rolandic.models.eegnet import FIRST_POOL, SECOND_POOL
from rolandic.models.fast.compiling import kernel, part
from rolandic.models.fast.folded_norm import Folding, average_moments, fold_norm, unfold_gradient
from rolandic.models.fast.linear import (
    convolve,
    convolve_gradient,
    head,
    head_gradient,
    mix,
    mix_gradient,
)
from rolandic.models.fast.nonlinear import (
    Mode,
    activation,
    measure,
    norm_gradient,
    scale_and_shift,
)
from rolandic.models.fast.vectors import LANES, add_to, load, store, zeros


class Weights(NamedTuple):
    temporal: Array
    temporal_norm: Array
    spatial: Array
    spatial_norm: Array
    depthwise: Array
    pointwise: Array
    separable_norm: Array
    head: Array
    bias: Array


class Stage(NamedTuple):
    """The arrays of one run of norm, ELU, pooling and dropout."""

    values: Array  # (batch, groups, times, LANES)
    flow: Array  # the same: the ELU's slope, and later the gradient
    used: Array
    kept: Array  # (batch, groups, pooled times, LANES): dropout's factors
    pooled: Array  # the same: the result, and later its gradient


class Work(NamedTuple):
    folding: Folding
    mixtures: Array
    first: Stage
    smoothed: Array
    transposed: Array  # the pointwise weights
    second: Stage
    line: Array
    in_order: Indices


@part
def _pool(norm: Array, mode: Mode, width: int, n_trials: int, stage: Stage) -> None:
    values, flow, used, kept, pooled = stage
    measure(values[:n_trials], norm, mode, used)
    for b in range(n_trials):
        for g in range(len(norm)):
            scale, shift = scale_and_shift(norm, used, g)
            for p in range(pooled.shape[2]):
                total = zeros(1)
                for t in range(p * width, (p + 1) * width):
                    value, slope = activation(scale * load(values, (b, g, t), 1) + shift, False)
                    store(flow, (b, g, t), slope)
                    total += value
                if mode.training:
                    total = total * load(kept, (b, g, p), 1)
                store(pooled, (b, g, p), total * (1 / width))


@part
def _pool_gradient(norm: Array, width: int, n_trials: int, stage: Stage, by_norm: Array) -> None:
    values, flow, used, kept, pooled = stage
    for b in range(n_trials):
        for g in range(len(norm)):
            for p in range(pooled.shape[2]):
                share = load(pooled, (b, g, p), 1) * load(kept, (b, g, p), 1) * (1 / width)
                for t in range(p * width, (p + 1) * width):
                    store(flow, (b, g, t), share * load(flow, (b, g, t), 1))
            for t in range(pooled.shape[2] * width, flow.shape[2]):
                store(flow, (b, g, t), zeros(1))
    norm_gradient(values[:n_trials], norm, used, flow, by_norm)


@part
def _add_shift(spatial: Array, norm: Array, used: Array, values: Array) -> None:
    """The first norm shifts every channel alike, and the spatial filter sums those shifts."""
    for g in range(len(spatial)):
        total = zeros(1)
        for c in range(spatial.shape[1]):
            total += load(spatial, (g, c), 1)
        shift = total * scale_and_shift(norm, used, g)[1]
        for b in range(len(values)):
            for t in range(values.shape[2]):
                add_to(values, (b, g, t), shift)


@part
def _transpose(weights: Array, out: Array) -> None:
    for i in range(weights.shape[1]):
        for o in range(out.shape[1]):
            out[i // LANES, o, i % LANES] = weights[o // LANES, i, o % LANES]


@part
def _share(gradient: Array, depth: int, n_signals: int) -> None:
    """Give each copy of a temporal filter the sum of all copies' gradients."""
    for k in range(gradient.shape[1]):
        for first in range(0, n_signals, depth):
            total = 0.0
            for s in range(first, first + depth):
                total += gradient[s // LANES, k, s % LANES]
            for s in range(first, first + depth):
                gradient[s // LANES, k, s % LANES] = total


@kernel
def forward(
    windows: Array,
    moments: Array,
    rows: Indices,
    weights: Weights,
    mode: Mode,
    work: Work,
    scores: Array,
) -> None:
    """`windows` is (trials, 1, chans, times), and `moments` theirs, flattened."""
    n, first, second = len(rows), work.first, work.second
    if mode.training:
        average_moments(moments, rows, work.folding.moments.reshape(-1))
    count = n * windows.shape[2] * first.values.shape[2]
    fold_norm(weights.temporal, weights.temporal_norm, mode, count, work.folding)
    mix(windows, rows, weights.spatial, work.mixtures)
    convolve(work.mixtures, work.folding.weights, False, first.values[:n], work.line)
    _add_shift(weights.spatial, weights.temporal_norm, work.folding.used, first.values[:n])
    _pool(weights.spatial_norm, mode, FIRST_POOL, n, first)
    convolve(first.pooled, weights.depthwise, False, work.smoothed[:n], work.line)
    mix(work.smoothed.transpose(0, 1, 3, 2), work.in_order[:n], weights.pointwise, second.values)
    _pool(weights.separable_norm, mode, SECOND_POOL, n, second)
    head(second.pooled.reshape(len(second.pooled), -1), weights.head, weights.bias, scores)


@kernel
def backward(
    windows: Array,
    rows: Indices,
    upstream: Array,
    weights: Weights,
    slopes: Weights,
    depth: int,
    n_signals: int,
    work: Work,
) -> None:
    n, first, second, line = len(rows), work.first, work.second, work.line
    features, batch = second.pooled.reshape(len(second.pooled), -1), work.in_order[:n]
    head_gradient(features, weights.head, upstream, slopes.head, slopes.bias)
    _pool_gradient(weights.separable_norm, SECOND_POOL, n, second, slopes.separable_norm)
    mix_gradient(work.smoothed.transpose(0, 1, 3, 2), batch, second.flow, slopes.pointwise)
    _transpose(weights.pointwise, work.transposed)
    mix(second.flow.transpose(0, 1, 3, 2), batch, work.transposed, work.smoothed)
    convolve_gradient(first.pooled, work.smoothed[:n], slopes.depthwise, line)
    convolve(work.smoothed, weights.depthwise, True, first.pooled[:n], line)
    _pool_gradient(weights.spatial_norm, FIRST_POOL, n, first, slopes.spatial_norm)
    convolve_gradient(work.mixtures, first.flow[:n], slopes.temporal, line)
    convolve(first.flow, work.folding.weights, True, work.mixtures[:n], line)
    mix_gradient(windows, rows, work.mixtures, slopes.spatial)
    # The second norm removes the first one's shift, so nothing flows through that.
    norm, by_norm = weights.temporal_norm, slopes.temporal_norm
    unfold_gradient(weights.temporal, norm, work.folding, slopes.temporal, by_norm)
    _share(slopes.temporal, depth, n_signals)
    _share(by_norm, depth, n_signals)
