"""EEGNet's forward and backward pass, with the spatial filters first.

The temporal and spatial convolutions commute, and 16 mixtures are far cheaper to filter than 8
copies of every channel. Each mixture's lane holds its own copy of its temporal filter and norm.
"""

from typing import NamedTuple

from rolandic.common.arrays import Array, Indices
from rolandic.models.fast.batch_norm import (
    Mode,
    Stage,
    line_gradient,
    measure,
    norm_gradient,
    tally,
)
from rolandic.models.fast.compiling import kernel
from rolandic.models.fast.eegnet_layers import (
    Convolution,
    add_shift,
    band_pass,
    convolution_gradient,
    input_line,
    multiply,
    pool,
    share,
    transpose,
    upstream_line,
)
from rolandic.models.fast.folded_norm import Folding, fold_norm, unfold_gradient
from rolandic.models.fast.linear import correlate, head, head_gradient, mix, mix_gradient
from rolandic.models.fast.recursion import remove_mean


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


class Work(NamedTuple):
    folding: Folding
    temporal: Convolution
    first: Stage
    first_kept: Array  # dropout's factor for each piece, over the piece's width
    depthwise: Convolution
    smoothed: Array  # the depthwise convolution's output
    second: Stage
    second_kept: Array
    transposed: Array  # the pointwise weights
    by_pointwise: Array  # (groups) lines: one trial's gradient by that layer's output
    by_mixture: Array  # a line
    spare: Array  # another
    filters: Array  # of the band-pass; empty if the windows have been through it
    depth: int
    n_signals: int


@kernel
def forward(
    windows: Array, rows: Indices, weights: Weights, mode: Mode, work: Work, scores: Array
) -> None:
    """`windows` is (trials, 1, chans, times). In training, `work.folding` has their moments."""
    n, folding, first, second = len(rows), work.folding, work.first, work.second
    count = n * windows.shape[2] * work.temporal.n_out
    fold_norm(weights.temporal, weights.temporal_norm, mode, count, folding)
    for b in range(n):
        for g in range(len(weights.spatial)):
            mixture, line = input_line(work.temporal, b, g), first.values[b, g]
            mix(windows[rows[b]], weights.spatial[g], mixture)
            if work.filters.size:
                remove_mean(mixture)
                band_pass(mixture, work.filters, work.spare)
            correlate(work.temporal.inputs[b, g], folding.taps[g], line)
            add_shift(g, weights.spatial, weights.temporal_norm, folding.used, line)
            tally(line, first.tallies[b, g])
    measure(n, weights.spatial_norm, mode, first)
    for b in range(n):
        for g in range(len(weights.spatial)):
            pooled = input_line(work.depthwise, b, g)
            pool(b, g, weights.spatial_norm, first, work.first_kept, pooled)
            correlate(work.depthwise.inputs[b, g], weights.depthwise[g], work.smoothed[b, g])
        for g in range(len(weights.pointwise)):
            mix(work.smoothed[b].transpose(0, 2, 1), weights.pointwise[g], second.values[b, g])
            tally(second.values[b, g], second.tallies[b, g])
    measure(n, weights.separable_norm, mode, second)
    for b in range(n):
        for g in range(len(weights.pointwise)):
            pool(b, g, weights.separable_norm, second, work.second_kept, second.pieces[b, g])
    head(second.pieces.reshape(len(second.pieces), -1), weights.head, weights.bias, scores)


@kernel
def backward(
    windows: Array, rows: Indices, weights: Weights, upstream: Array, work: Work, gradient: Weights
) -> None:
    n, folding, first, second = len(rows), work.folding, work.first, work.second
    features = second.pieces.reshape(len(second.pieces), -1)
    kept = work.second_kept.reshape(len(features), -1)
    head_gradient(features, weights.head, upstream, kept, gradient.head, gradient.bias)
    norm_gradient(n, second, gradient.separable_norm)
    transpose(weights.pointwise, work.transposed)
    for b in range(n):
        for g in range(len(weights.pointwise)):
            line = work.by_pointwise[g]
            line_gradient(b, g, weights.separable_norm, second, line)
            mix_gradient(work.smoothed[b].transpose(0, 2, 1), line, gradient.pointwise[g])
        for g in range(len(weights.spatial)):
            layer, line = work.depthwise, first.pieces[b, g]
            mix(work.by_pointwise.transpose(0, 2, 1), work.transposed[g], upstream_line(layer))
            convolution_gradient(layer, b, g, weights.depthwise[g], gradient.depthwise[g], line)
            multiply(line, work.first_kept[b, g])
    norm_gradient(n, first, gradient.spatial_norm)
    for b in range(n):
        for g in range(len(weights.spatial)):
            layer, line = work.temporal, work.by_mixture
            line_gradient(b, g, weights.spatial_norm, first, upstream_line(layer))
            convolution_gradient(layer, b, g, folding.taps[g], gradient.temporal[g], line)
            if work.filters.size:
                band_pass(line, work.filters, work.spare)
                remove_mean(line)
            mix_gradient(windows[rows[b]], line, gradient.spatial[g])
    by_taps, by_norm = gradient.temporal, gradient.temporal_norm
    unfold_gradient(weights.temporal, weights.temporal_norm, folding, by_taps, by_norm)
    share(by_taps, work.depth, work.n_signals)
    share(by_norm, work.depth, work.n_signals)
