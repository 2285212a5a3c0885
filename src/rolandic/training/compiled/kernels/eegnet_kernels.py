"""EEGNet's forward and backward pass, with the spatial filters first.

The temporal and spatial convolutions commute, and 16 mixtures are far cheaper to filter than 8
copies of every channel. Each mixture's lane holds its own copy of its temporal filter and norm.
"""

from typing import NamedTuple

from rolandic.common.arrays import Array
from rolandic.training.compiled.kernels.assembly import Batch, window_of
from rolandic.training.compiled.kernels.batch_norm import (
    Mode,
    Stage,
    line_gradient,
    measure,
    norm_gradient,
    tally,
)
from rolandic.training.compiled.kernels.compiling import kernel
from rolandic.training.compiled.kernels.eegnet_layers import (
    Convolution,
    add_shift,
    convolution_gradient,
    input_line,
    multiply,
    pool,
    sum_over_copies,
    transpose,
    upstream_line,
)
from rolandic.training.compiled.kernels.folded_norm import Folding, fold_norm, unfold_gradient
from rolandic.training.compiled.kernels.linear import (
    correlate,
    head,
    head_gradient,
    mix,
    mix_gradient,
)
from rolandic.training.compiled.kernels.recursion import band_pass, mean_of, subtract
from rolandic.training.compiled.kernels.vectors import zeros


class EEGNetWeights(NamedTuple):
    temporal: Array
    temporal_norm: Array
    spatial: Array
    spatial_norm: Array
    depthwise: Array
    pointwise: Array
    separable_norm: Array
    head: Array
    bias: Array


class EEGNetWork(NamedTuple):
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
    depth: int
    n_signals: int


@kernel
def forward_pass(
    batch: Batch,
    filters: Array,
    weights: EEGNetWeights,
    mode: Mode,
    work: EEGNetWork,
    scores: Array,
) -> None:
    """Write the batch's scores. In training, `work.folding` must hold the batch's moments.

    `filters` is the band-pass, or empty if the windows have been through it.
    """
    n, folding, first, second = len(batch.rows), work.folding, work.first, work.second
    count = n * batch.windows.shape[1] * work.temporal.n_out
    fold_norm(weights.temporal, weights.temporal_norm, mode, count, folding)
    for b in range(n):
        mix(window_of(batch, b), weights.spatial, work.temporal.inputs[b], work.temporal.before)
        for g in range(len(weights.spatial)):
            mixture, line = input_line(work.temporal, b, g), first.values[b, g]
            if filters.size:
                band_pass(mixture, mean_of(mixture), filters, work.spare)
            correlate(work.temporal.inputs[b, g], folding.taps[g], line)
            add_shift(g, weights.spatial, weights.temporal_norm, folding.used, line)
            tally(line, first.tallies[b, g])
    measure(n, weights.spatial_norm, mode, first)
    for b in range(n):
        for g in range(len(weights.spatial)):
            pooled = input_line(work.depthwise, b, g)
            pool(b, g, weights.spatial_norm, first, work.first_kept, pooled)
            correlate(work.depthwise.inputs[b, g], weights.depthwise[g], work.smoothed[b, g])
        mix(work.smoothed[b].transpose(0, 2, 1), weights.pointwise, second.values[b], 0)
        for g in range(len(weights.pointwise)):
            tally(second.values[b, g], second.tallies[b, g])
    measure(n, weights.separable_norm, mode, second)
    for b in range(n):
        for g in range(len(weights.pointwise)):
            pool(b, g, weights.separable_norm, second, work.second_kept, second.pieces[b, g])
    head(second.pieces.reshape(len(second.pieces), -1), weights.head, weights.bias, scores)


@kernel
def backward_pass(
    batch: Batch,
    filters: Array,
    weights: EEGNetWeights,
    upstream: Array,
    by_features: Array,
    work: EEGNetWork,
    gradient: EEGNetWeights,
) -> None:
    n, folding, first, second = len(batch.rows), work.folding, work.first, work.second
    features = second.pieces.reshape(len(second.pieces), -1)
    kept = work.second_kept.reshape(len(features), -1)
    head_gradient(features, weights.head, upstream, by_features, kept, gradient.head, gradient.bias)
    norm_gradient(n, second, gradient.separable_norm)
    transpose(weights.pointwise, work.transposed)
    for b in range(n):
        for g in range(len(weights.pointwise)):
            line = work.by_pointwise[g]
            line_gradient(b, g, weights.separable_norm, second, line)
            mix_gradient(work.smoothed[b].transpose(0, 2, 1), line, gradient.pointwise[g])
        for g in range(len(weights.spatial)):
            layer, line = work.depthwise, first.pieces[b, g]
            by_output, lines = work.by_pointwise.transpose(0, 2, 1), layer.upstream[None]
            mix(by_output, work.transposed[g : g + 1], lines, layer.upstream_before)
            convolution_gradient(layer, b, g, weights.depthwise[g], gradient.depthwise[g], line)
            multiply(line, work.first_kept[b, g])
    norm_gradient(n, first, gradient.spatial_norm)
    for b in range(n):
        for g in range(len(weights.spatial)):
            layer, line = work.temporal, work.by_mixture
            line_gradient(b, g, weights.spatial_norm, first, upstream_line(layer))
            convolution_gradient(layer, b, g, folding.taps[g], gradient.temporal[g], line)
            if filters.size:
                subtract(line, band_pass(line, zeros(1), filters, work.spare))
            mix_gradient(window_of(batch, b), line, gradient.spatial[g])
    by_taps, by_norm = gradient.temporal, gradient.temporal_norm
    unfold_gradient(weights.temporal, weights.temporal_norm, folding, by_taps, by_norm)
    sum_over_copies(by_taps, work.depth, work.n_signals)
    sum_over_copies(by_norm, work.depth, work.n_signals)
