"""The compiled FBCNet: its forward and backward pass, and the arrays that they work on.

The spatial filters come before the filter bank. Filtering 36 mixtures at every step costs less than
reading 9 filtered copies of every channel from memory would, and it needs no memory to keep them.
For the same reason, the backward pass computes the activations again. A line holds four trials, as
`quads` explains, so that 36 mixtures fill their vectors.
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
from rolandic.training.compiled.filters import BACKWARDS, FORWARDS, cascades, recurse
from rolandic.training.compiled.inputs import Batch, Inputs, window_of
from rolandic.training.compiled.layers import (
    LEVEL,
    TILT,
    Mode,
    Stage,
    coefficients,
    elu,
    head,
    head_gradient,
    measure,
    norm_gradient,
    swish,
)
from rolandic.training.compiled.network import (
    NO_GRADIENT,
    CompiledNetwork,
    limit_lanes,
    limit_rows,
    norm_state,
)
from rolandic.training.compiled.quads import (
    GROUPS,
    QUAD,
    join_trials,
    load_by_trial,
    mix_trial,
    split_trials,
    store_by_trial,
    sum_copies,
    trial_gradient,
)
from rolandic.training.compiled.vectors import (
    LANES,
    Scratch,
    aligned_zeros,
    in_lanes,
    load,
    n_vectors,
    stack,
    store,
    sum_rows,
    unstack,
    zeros,
)

_BLOCK = 8  # samples at once, because an activation is a long chain of operations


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
    stage: Stage  # it has a line for each quad and no slopes; its pieces are the variance's windows
    levels: Array  # (quads, groups, pieces, LANES): the mean activation in each piece
    features: Array  # (batch, features)
    factors: Array  # what turns a feature's gradient into its piece's factor
    mixtures: Array  # those of a quad's trials, or the gradient by them
    line: Array


@inlined
def _activated(values: Any, scale: Any, shift: Any, uses_swish: bool) -> tuple[Any, Any]:
    normalised = values * scale + shift
    return swish(normalised) if uses_swish else elu(normalised)


@inlined
def _moments(values: Any, activation: tuple[Any, Any], typical: Any) -> Any:
    """Return the six sums over a block from which a variance and its slopes' sums follow.

    The variance's slope by a sample is its pull, less the activation's slope times the amount by
    which the mean activation exceeds `typical`.
    """
    distances, slopes = activation[0] - typical, activation[1]
    pulls = distances * slopes
    return stack(
        (
            sum_rows(distances),
            sum_rows(distances * distances),
            sum_rows(slopes),
            sum_rows(slopes * values),
            sum_rows(pulls),
            sum_rows(pulls * values),
        )
    )


@part
def _variances(q: int, g: int, norm: Array, uses_swish: bool, work: FBCNetWork) -> None:
    """Write one line's variances, and the sums of their slopes, which lack a factor 2 / width."""
    stage, line, width = work.stage, work.stage.values[q, g], work.stage.width
    mean, scale, bias = coefficients(norm, stage.used, g)
    shift = bias - mean * scale
    for p in range(stage.pieces.shape[2]):
        first = len(line) - (stage.pieces.shape[2] - p) * width
        whole, sums = first + width - width % _BLOCK, zeros(6)
        # Sums of distances from a typical value do not cancel.
        typical, _ = _activated(load(line, (first + width // 2,), 1), scale, shift, uses_swish)
        for t in range(first, whole, _BLOCK):
            block = load(line, (t,), _BLOCK)
            sums += _moments(block, _activated(block, scale, shift, uses_swish), typical)
        for t in range(whole, first + width):
            row = load(line, (t,), 1)
            sums += _moments(row, _activated(row, scale, shift, uses_swish), typical)
        total, squares, slopes, slope_products, pulls, pull_products = unstack(sums)
        excess = total / width
        by_bias, by_scale = pulls - excess * slopes, pull_products - excess * slope_products
        store(work.levels, (q, g, p), typical + excess)
        store_by_trial(stage.pieces, q, g, p, squares / width - excess * excess)
        store_by_trial(stage.sums, q, g, 2 * p, by_bias)
        store_by_trial(stage.sums, q, g, 2 * p + 1, by_scale - mean * by_bias)


@part
def _variances_gradient(q: int, g: int, norm: Array, uses_swish: bool, work: FBCNetWork) -> None:
    """Write the gradient by one line to `work.line`. `norm_gradient` must have run."""
    stage, line, width = work.stage, work.stage.values[q, g], work.stage.width
    mean, scale, bias = coefficients(norm, stage.used, g)
    shift, tilt = bias - mean * scale, scale * load(stage.used, (g, TILT), 1)
    rest = tilt * mean - scale * load(stage.used, (g, LEVEL), 1)
    start = len(line) - stage.pieces.shape[2] * width
    for t in range(start):  # these samples are in no piece, but count in the norm's statistics
        store(work.line, (t,), rest - tilt * load(line, (t,), 1))
    for p in range(stage.pieces.shape[2]):
        first = start + p * width
        whole = first + width - width % _BLOCK
        level = load(work.levels, (q, g, p), 1)
        factor = scale * load_by_trial(stage.pieces, q, g, p)
        for t in range(first, whole, _BLOCK):
            block = load(line, (t,), _BLOCK)
            activated, slopes = _activated(block, scale, shift, uses_swish)
            store(work.line, (t,), factor * slopes * (activated - level) + (rest - tilt * block))
        for t in range(whole, first + width):
            row = load(line, (t,), 1)
            value, slope = _activated(row, scale, shift, uses_swish)
            store(work.line, (t,), factor * slope * (value - level) + (rest - tilt * row))


@part
def _to_features(pieces: Array, width: int, log: bool, features: Array, factors: Array) -> None:
    """Write the head's input, and the factors by which its gradient reaches the pieces."""
    n_pieces = pieces.shape[2]
    for b in range(len(features)):
        for s in range(features.shape[1] // n_pieces):
            for p in range(n_pieces):
                feature, factor = pieces[b, s * QUAD // LANES, p, s * QUAD % LANES], 2 / width
                if log:
                    factor *= 0 if feature < VARIANCE_FLOOR else 1 / feature
                    feature = math.log(VARIANCE_FLOOR if feature < VARIANCE_FLOOR else feature)
                features[b, s * n_pieces + p], factors[b, s * n_pieces + p] = feature, factor


@part
def _to_pieces(by_features: Array, pieces: Array) -> None:
    """Copy each feature's number to the four lanes of its piece."""
    n_pieces = pieces.shape[2]
    for b in range(len(by_features)):
        for lane in range(by_features.shape[1] // n_pieces * QUAD):
            for p in range(n_pieces):
                number = by_features[b, lane // QUAD * n_pieces + p]
                pieces[b, lane // LANES, p, lane % LANES] = number


@kernel
def forward_pass(
    batch: Batch,
    design: FBCNetDesign,
    weights: FBCNetWeights,
    mode: Mode,
    work: FBCNetWork,
    scores: Array,
) -> None:
    stage, n_trials, n_groups = work.stage, len(batch.rows), len(weights.norm)
    n_quads = -(-n_trials // QUAD)
    for q in range(n_quads):
        mixtures = work.mixtures[: n_trials - QUAD * q]
        for first in range(0, n_groups, GROUPS):
            for j in range(len(mixtures)):
                window = window_of(batch, QUAD * q + j)[0]
                mix_trial(window, weights.spatial[first : first + GROUPS], mixtures[j])
            for g in range(first, min(first + GROUPS, n_groups)):
                offset, out = join_trials(mixtures, g - first, work.line), stage.values[q, g]
                mean, square = recurse(work.line, offset, design.filters[g], FORWARDS, out)
                store_by_trial(stage.tallies, q, g, 0, mean)
                # The mean is small after a band-pass, so nothing cancels.
                store_by_trial(stage.tallies, q, g, 1, square - mean * mean)
    measure(n_trials, weights.norm, mode, stage)
    for q in range(n_quads):
        for g in range(n_groups):
            _variances(q, g, weights.norm, design.uses_swish, work)
    features = work.features[:n_trials]
    _to_features(stage.pieces, stage.width, design.log_variance, features, work.factors)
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
    stage, n_trials, n_groups = work.stage, len(batch.rows), len(weights.norm)
    features = work.features[:n_trials]
    head_gradient(
        features, weights.head, upstream, by_features, work.factors, gradient.head, gradient.bias
    )
    _to_pieces(features, stage.pieces)
    norm_gradient(n_trials, stage, gradient.norm)
    for q in range(-(-n_trials // QUAD)):
        for first in range(0, n_groups, GROUPS):
            for g in range(first, min(first + GROUPS, n_groups)):
                _variances_gradient(q, g, weights.norm, design.uses_swish, work)
                mean, _ = recurse(work.line, zeros(1), design.filters[g], BACKWARDS, work.line)
                split_trials(work.line, mean, g - first, work.mixtures)
            for j in range(min(QUAD, n_trials - QUAD * q)):
                window = window_of(batch, QUAD * q + j)[0]
                trial_gradient(window, work.mixtures[j], gradient.spatial[first : first + GROUPS])
    sum_copies(gradient.spatial)


class CompiledFBCNet(CompiledNetwork):
    def __init__(
        self, network: FBCNet, inputs: Inputs, scratch: Scratch, design: FBCNetDesign
    ) -> None:
        super().__init__(network, inputs, scratch)
        self.design = design

    def arrange(self, tensors: Mapping[str, Array]) -> FBCNetWeights:
        spatial, norm = tensors["spatial.weight"], norm_state(tensors, "norm")
        spatial, norm = (in_lanes(one.repeat(QUAD, axis=0)) for one in (spatial, norm))
        return FBCNetWeights(spatial, norm, tensors["head.weight"], tensors["head.bias"])

    def forward_batch(self, batch: Batch, noise: np.random.Generator | None) -> Array:
        work, mode = self.scratch.for_batch(len(batch.rows)), self.mode(noise)
        self.scratch.batch = batch
        scores = np.empty((len(batch.rows), len(self.weights.bias)), np.float32)
        forward_pass(batch, self.design, self.weights, mode, work, scores)
        return scores

    def head_input(self) -> Array:
        return self.scratch.arrays.features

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
    n_sources, n_quads = network.norm.num_features, -(-size // QUAD)
    n_groups = n_vectors(n_sources * QUAD)
    tallies, sums, pieces = (
        aligned_zeros(n_quads * QUAD, n_groups, length, LANES)
        for length in (2, 2 * n_windows, n_windows)
    )
    values = aligned_zeros(n_quads, n_groups, n_times, LANES)
    used = aligned_zeros(n_groups, 4, LANES)
    return FBCNetWork(
        stage=Stage(values, tallies, used, values[:0], sums, pieces, n_times // n_windows),
        levels=aligned_zeros(n_quads, n_groups, n_windows, LANES),
        features=aligned_zeros(size, n_sources * n_windows),
        factors=aligned_zeros(size, n_sources * n_windows),
        mixtures=aligned_zeros(QUAD, GROUPS, -(-n_times // QUAD), LANES),
        line=aligned_zeros(n_times, LANES),
    )


def compiled_fbcnets(networks: Sequence[FBCNet], inputs: Inputs, size: int) -> list[CompiledFBCNet]:
    first = networks[0]
    bank, pooling = cast(FilterBank, first.bank), cast(Variance, first.pooling)
    filters = cascades(np.repeat(bank.sections, first.spatial.n_filters * QUAD, axis=0))
    design = FBCNetDesign(filters, isinstance(first.activation, nn.SiLU), pooling.log_variance)
    scratch = Scratch(lambda size: _allocate(first, size), size)
    return [CompiledFBCNet(network, inputs, scratch, design) for network in networks]
