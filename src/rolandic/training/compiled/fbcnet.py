"""The compiled FBCNet: its forward and backward pass, and the arrays that they work on.

The spatial filters come before the filter bank. Filtering 36 mixtures at every step costs less than
reading 9 filtered copies of every channel from memory would, and it needs no memory to keep them.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from torch import nn

from rolandic.common.arrays import Array
from rolandic.models.networks.blocks import VARIANCE_FLOOR, FilterBank, Variance
from rolandic.models.networks.fbcnet import FBCNet
from rolandic.training.compiled.compiling import inlined, kernel, part
from rolandic.training.compiled.inputs import Batch, Inputs, window_of
from rolandic.training.compiled.layers import (
    BACKWARDS,
    FORWARDS,
    Mode,
    Stage,
    coefficients,
    elu,
    head,
    head_gradient,
    line_gradient,
    mean_of,
    measure,
    mix,
    mix_gradient,
    new_stage,
    norm_gradient,
    recurse,
    resonators,
    subtract,
    swish,
)
from rolandic.training.compiled.network import (
    NO_GRADIENT,
    CompiledNetwork,
    head_weights,
    limit_lanes,
    limit_rows,
    norm_state,
)
from rolandic.training.compiled.vectors import (
    LANES,
    Scratch,
    aligned_zeros,
    in_lanes,
    load,
    n_vectors,
    store,
    sum_rows,
    zeros,
)

_BLOCK = 4  # samples at once, because an activation is a long chain of operations


class FBCNetWeights(NamedTuple):
    spatial: Array
    norm: Array
    head: Array
    bias: Array


class FBCNetDesign(NamedTuple):
    filters: Array
    uses_swish: bool
    log_variance: bool


class FBCNetWork(NamedTuple):
    stage: Stage  # its pieces are the variance layer's windows
    factors: Array  # (batch, features): what turns a feature's gradient into its piece's factor
    mixtures: Array  # (groups) lines
    line: Array
    other_line: Array


@inlined
def _variance_terms(
    values: Any, level: Any, slopes: Any, centred: Any
) -> tuple[Any, Any, Any, Any]:
    """Return the variance's slopes for a block, and the block's part of three sums."""
    deviations = values - level
    slopes = deviations * slopes
    return slopes, sum_rows(deviations * deviations), sum_rows(slopes), sum_rows(slopes * centred)


@part
def _variances(b: int, g: int, norm: Array, uses_swish: bool, work: FBCNetWork) -> None:
    """Write one line's variances, and their slopes, which still lack the factor 2 / width."""
    stage, width, line, other_line = work.stage, work.stage.width, work.line, work.other_line
    mean, scale, bias = coefficients(norm, stage.used, g)
    values, out = stage.values[b, g], stage.slopes[b, g]
    for step in range(stage.start, len(line), _BLOCK):
        t = min(step, len(line) - _BLOCK)
        normalised = (load(values, (t,), _BLOCK) - mean) * scale + bias
        activated, gradients = swish(normalised) if uses_swish else elu(normalised)
        store(line, (t,), activated)
        store(other_line, (t,), gradients)
    for p in range(stage.pieces.shape[2]):
        first = stage.start + p * width
        whole, level = first + width - width % 2, mean_of(line[first : first + width])
        squares, slopes, products = zeros(1), zeros(1), zeros(1)
        for t in range(first, whole, 2):
            pair, square, slope, product = _variance_terms(
                load(line, (t,), 2), level, load(other_line, (t,), 2), load(values, (t,), 2) - mean
            )
            store(out, (t,), pair)
            squares, slopes, products = squares + square, slopes + slope, products + product
        for t in range(whole, first + width):
            last, square, slope, product = _variance_terms(
                load(line, (t,), 1), level, load(other_line, (t,), 1), load(values, (t,), 1) - mean
            )
            store(out, (t,), last)
            squares, slopes, products = squares + square, slopes + slope, products + product
        store(stage.pieces, (b, g, p), squares / width)
        store(stage.sums, (b, g, 2 * p), slopes)
        store(stage.sums, (b, g, 2 * p + 1), products)


@kernel
def forward_pass(
    batch: Batch,
    design: FBCNetDesign,
    weights: FBCNetWeights,
    mode: Mode,
    work: FBCNetWork,
    scores: Array,
) -> None:
    stage, n_groups = work.stage, len(weights.norm)
    for b in range(len(batch.rows)):
        mix(window_of(batch, b), weights.spatial, work.mixtures, 0)
        for g in range(n_groups):
            line, out = work.mixtures[g], stage.values[b, g]
            mean, square = recurse(line, mean_of(line), design.filters, g, FORWARDS, out)
            store(stage.tallies, (b, g, 0), mean)  # small after a band-pass, so nothing cancels
            store(stage.tallies, (b, g, 1), square - mean * mean)
    measure(len(batch.rows), weights.norm, mode, stage)
    features = stage.pieces.reshape(len(work.factors), -1)
    for b in range(len(batch.rows)):
        for g in range(n_groups):
            _variances(b, g, weights.norm, design.uses_swish, work)
        for f in range(features.shape[1]):
            variance, work.factors[b, f] = features[b, f], 2 / stage.width
            if design.log_variance:
                work.factors[b, f] *= 0 if variance < VARIANCE_FLOOR else 1 / variance
                features[b, f] = math.log(VARIANCE_FLOOR if variance < VARIANCE_FLOOR else variance)
    head(features, weights.head, weights.bias, scores)


@kernel
def backward_pass(
    batch: Batch,
    design: FBCNetDesign,
    weights: FBCNetWeights,
    upstream: Array,
    by_features: Array,
    work: FBCNetWork,
    gradient: FBCNetWeights,
) -> None:
    features = work.stage.pieces.reshape(len(work.factors), -1)
    head_gradient(
        features, weights.head, upstream, by_features, work.factors, gradient.head, gradient.bias
    )
    norm_gradient(len(batch.rows), work.stage, gradient.norm)
    for b in range(len(batch.rows)):
        for g in range(len(weights.norm)):
            line_gradient(b, g, weights.norm, work.stage, work.other_line)
            mean, _ = recurse(work.other_line, zeros(1), design.filters, g, BACKWARDS, work.line)
            subtract(work.line, mean)
            mix_gradient(window_of(batch, b), work.line, gradient.spatial[g])


class CompiledFBCNet(CompiledNetwork):
    def __init__(
        self, network: FBCNet, inputs: Inputs, scratch: Scratch, design: FBCNetDesign
    ) -> None:
        super().__init__(network, inputs, scratch)
        self.design = design

    def arrange(self, tensors: Mapping[str, Array]) -> FBCNetWeights:
        spatial, norm = tensors["spatial.weight"], norm_state(tensors, "norm")
        return FBCNetWeights(
            in_lanes(spatial), in_lanes(norm), *head_weights(tensors, len(spatial))
        )

    def forward_batch(self, batch: Batch, noise: np.random.Generator | None) -> Array:
        work, mode = self.scratch.for_batch(len(batch.rows)), self.mode(noise)
        self.scratch.batch = batch
        scores = np.empty((len(batch.rows), len(self.weights.bias)), np.float32)
        forward_pass(batch, self.design, self.weights, mode, work, scores)
        return scores

    def features_in_lanes(self) -> Array:
        return self.scratch.arrays.stage.pieces

    def backward(self, upstream: Array, by_features: Array = NO_GRADIENT) -> None:
        batch, work = self.scratch.batch, self.scratch.arrays
        backward_pass(
            batch, self.design, self.weights, upstream, by_features, work, self.by_weights
        )

    def constrain(self) -> None:
        limit_lanes(self.weights.spatial, self.network.max_norms["spatial.weight"])
        limit_rows(self.weights.head, self.network.max_norms["head.weight"])


def _allocate(network: FBCNet, size: int) -> FBCNetWork:
    n_times, n_windows = network.layout.n_times, cast(Variance, network.pooling).n_windows
    n_groups, unused = n_vectors(network.norm.num_features), n_times % n_windows
    return FBCNetWork(
        stage=new_stage(size, n_groups, n_times, unused, n_times // n_windows, n_windows),
        factors=aligned_zeros(size, n_groups * n_windows * LANES),
        mixtures=aligned_zeros(n_groups, n_times, LANES),
        line=aligned_zeros(n_times, LANES),
        other_line=aligned_zeros(n_times, LANES),
    )


def compiled_fbcnets(networks: Sequence[FBCNet], inputs: Inputs, size: int) -> list[CompiledFBCNet]:
    first = networks[0]
    bank, pooling = cast(FilterBank, first.bank), cast(Variance, first.pooling)
    filters = resonators([band for band in bank.sections for _ in range(first.spatial.n_filters)])
    design = FBCNetDesign(filters, isinstance(first.activation, nn.SiLU), pooling.log_variance)
    scratch = Scratch(lambda size: _allocate(first, size), size)
    return [CompiledFBCNet(network, inputs, scratch, design) for network in networks]
