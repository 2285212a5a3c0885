"""The compiled EEGNet: its forward and backward pass, and the arrays that they work on.

The spatial filters come first. The temporal and spatial convolutions commute, and 16 mixtures are
far cheaper to filter than 8 copies of every channel. Each mixture's lane holds its own copy of its
temporal filter and norm.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rolandic.common.arrays import Array, Indices
from rolandic.data.windows import SlidingWindows
from rolandic.models.networks.eegnet import FIRST_POOL, SECOND_POOL, SEPARABLE_LENGTH, EEGNet
from rolandic.training.augmentation import AugmentationPlan
from rolandic.training.compiled.compiling import brief_kernel, kernel, part
from rolandic.training.compiled.filters import band_pass
from rolandic.training.compiled.folded_norm import (
    Folding,
    blend,
    fold_norm,
    lag_moments,
    new_folding,
    new_lags,
    unfold_gradient,
)
from rolandic.training.compiled.inputs import Batch, Inputs, batch_of, is_plain, window_of
from rolandic.training.compiled.layers import (
    Mode,
    Stage,
    coefficients,
    correlate,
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
    subtract,
    tally,
)
from rolandic.training.compiled.network import (
    NO_GRADIENT,
    CompiledNetwork,
    head_weights,
    limit_lanes,
    norm_state,
)
from rolandic.training.compiled.vectors import (
    LANES,
    ROWS,
    Scratch,
    add_to,
    aligned_zeros,
    in_lanes,
    load,
    n_vectors,
    read_only,
    store,
    sum_rows,
    zeros,
)

MOMENTS_BUDGET = 2**29  # bytes; beyond it, each batch computes its own
_NO_FILTERS = np.empty((0, 0, LANES), np.float32)


class Convolution(NamedTuple):
    """The working arrays of one convolution. Their margins stay zero."""

    inputs: Array  # (batch, groups) lines that start at `before`
    before: int
    n_times: int
    upstream: Array  # one line of the gradient by the output, which starts at `upstream_before`
    upstream_before: int
    n_out: int
    taps: Array  # scratch


def new_convolution(size: int, n_groups: int, n_times: int, n_taps: int) -> Convolution:
    before = n_taps // 2
    n_padded = n_times + 2 * before
    inputs = aligned_zeros(size, n_groups, n_padded + ROWS, LANES)
    upstream, taps = aligned_zeros(n_padded + ROWS, LANES), aligned_zeros(n_taps, LANES)
    n_out = n_padded - n_taps + 1
    return Convolution(inputs, before, n_times, upstream, n_taps - 1 - before, n_out, taps)


@part
def input_line(layer: Convolution, b: int, g: int) -> Array:
    return layer.inputs[b, g, layer.before : layer.before + layer.n_times]


@part
def upstream_line(layer: Convolution) -> Array:
    return layer.upstream[layer.upstream_before : layer.upstream_before + layer.n_out]


@part
def convolution_gradient(
    layer: Convolution, b: int, g: int, taps: Array, by_taps: Array, by_input: Array
) -> None:
    """Add to the gradient by the taps and write that by the input, from `upstream_line`."""
    correlate(layer.inputs[b, g], upstream_line(layer), layer.taps)
    for k in range(len(taps)):
        add_to(by_taps, (k,), load(layer.taps, (k,), 1))
        store(layer.taps, (k,), load(taps, (len(taps) - 1 - k,), 1))
    correlate(layer.upstream, layer.taps, by_input)


@part
def add_shift(g: int, spatial: Array, norm: Array, used: Array, line: Array) -> None:
    """Add the first norm's shift, which is alike in all channels, as a spatial filter sums it."""
    total = zeros(1)
    for c in range(spatial.shape[1]):
        total += load(spatial, (g, c), 1)
    mean, scale, bias = coefficients(norm, used, g)
    for t in range(len(line)):
        add_to(line, (t,), total * (bias - mean * scale))


@part
def pool(b: int, g: int, norm: Array, stage: Stage, kept: Array, out: Array) -> None:
    """Apply the norm and ELU, and write each piece's sum times its entry in `kept`."""
    mean, scale, bias = coefficients(norm, stage.used, g)
    for p in range(len(out)):
        total, slopes, products = zeros(1), zeros(1), zeros(1)
        for t in range(p * stage.width, (p + 1) * stage.width, FIRST_POOL):  # divides both widths
            centred = load(stage.values, (b, g, t), FIRST_POOL) - mean
            value, slope = elu(centred * scale + bias)
            store(stage.slopes, (b, g, t), slope)
            total += sum_rows(value)
            slopes += sum_rows(slope)
            products += sum_rows(slope * centred)
        store(out, (p,), total * load(kept, (b, g, p), 1))
        store(stage.sums, (b, g, 2 * p), slopes)
        store(stage.sums, (b, g, 2 * p + 1), products)


@part
def multiply(line: Array, factors: Array) -> None:
    for t in range(len(line)):
        store(line, (t,), load(line, (t,), 1) * load(factors, (t,), 1))


@part
def transpose(weights: Array, out: Array) -> None:
    """Turn the weights of a `mix` into those that carry its gradient back."""
    for i in range(weights.shape[1]):
        for o in range(out.shape[1]):
            out[i // LANES, o, i % LANES] = weights[o // LANES, i, o % LANES]


@part
def sum_over_copies(gradient: Array, depth: int, n_signals: int) -> None:
    """Give each of a temporal filter's `depth` copies the sum of their gradients."""
    for k in range(gradient.shape[1]):
        for first in range(0, n_signals, depth):
            total = 0.0
            for s in range(first, first + depth):
                total += gradient[s // LANES, k, s % LANES]
            for s in range(first, first + depth):
                gradient[s // LANES, k, s % LANES] = total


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
                band_pass(mixture, mean_of(mixture), filters)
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
                subtract(line, band_pass(line, zeros(1), filters))
            mix_gradient(window_of(batch, b), line, gradient.spatial[g])
    by_taps, by_norm = gradient.temporal, gradient.temporal_norm
    unfold_gradient(weights.temporal, weights.temporal_norm, folding, by_taps, by_norm)
    sum_over_copies(by_taps, work.depth, work.n_signals)
    sum_over_copies(by_norm, work.depth, work.n_signals)


class Moments:
    """Computes the lag moments of batches, from those of single trials where these are kept."""

    def __init__(self, network: EEGNet, inputs: Inputs) -> None:
        n_times, n_taps, n_trials = network.layout.n_times, network.n_taps, len(inputs.windows)
        self.scratch = Scratch(lambda _: new_lags(n_times, n_taps))
        self.kept: Array | None = None
        # A pool of trials may have any size; a trajectory's windows are of one recording.
        bounded = inputs.is_small or isinstance(inputs.windows, SlidingWindows)
        fits = 0 < 4 * n_trials * n_taps**2 <= MOMENTS_BUDGET
        if bounded and fits and inputs.shape[1] == n_times:
            kept = np.empty((n_trials, n_taps + 1, n_taps), np.float32)
            for row in range(n_trials):
                windows, (place,), _ = inputs.filtered(np.array([row]))
                self._compute(windows[place : place + 1], kept[row])
            self.kept = kept.reshape(n_trials, -1)

    def measure(self, batch: Batch, trials: Indices | None, out: Array) -> None:
        """Write the batch's moments to `out`. `trials` are its rows in the inputs, if known."""
        windows, rows, made = batch
        if len(made) == len(rows):
            self._compute(made, out)
        elif self.kept is not None and trials is not None:
            if len(made):
                self._compute(made, out)
            blend(self.kept, trials[rows >= 0], len(made), out.reshape(-1))
        else:
            is_all = np.array_equal(rows, np.arange(len(windows)))
            self._compute(windows if is_all else read_only(windows[rows]), out)

    def _compute(self, windows: Array, out: Array) -> None:
        lag_moments(windows.reshape(-1, windows.shape[2]), self.scratch.for_batch(), out)


class CompiledEEGNet(CompiledNetwork):
    network: EEGNet

    def __init__(self, network: EEGNet, inputs: Inputs, scratch: Scratch, moments: Moments) -> None:
        super().__init__(network, inputs, scratch)
        self.moments = moments

    def arrange(self, tensors: Mapping[str, Array]) -> EEGNetWeights:
        def matrix(layer: str) -> Array:
            weight = tensors[f"layers.{layer}.weight"]
            return weight.reshape(len(weight), -1)

        depth, pointwise = self.network.depth, matrix("pointwise")
        return EEGNetWeights(
            in_lanes(matrix("temporal").repeat(depth, axis=0)),
            in_lanes(norm_state(tensors, "layers.temporal_norm").repeat(depth, axis=0)),
            in_lanes(matrix("spatial")),
            in_lanes(norm_state(tensors, "layers.spatial_norm")),
            in_lanes(matrix("depthwise")),
            in_lanes(np.pad(pointwise, ((0, 0), (0, -pointwise.shape[1] % LANES)))),
            in_lanes(norm_state(tensors, "layers.separable_norm")),
            *head_weights(tensors, len(pointwise)),
        )

    def forward(self, plan: AugmentationPlan, noise: np.random.Generator | None) -> Array:
        inputs, must_measure = self.inputs, noise is not None and self.moments.kept is None
        # Where no moments are missing, a few mixtures are cheaper to filter than many channels.
        is_cheaper = inputs.filters_each_batch and self.network.n_signals < inputs.shape[0]
        if is_plain(plan) and is_cheaper and not must_measure:
            unfiltered = batch_of(inputs.windows[plan.rows])
            return self.forward_batch(unfiltered, noise, plan.rows, inputs.filters)
        return self.forward_batch(inputs.batch(plan, copy_all=must_measure), noise, plan.rows)

    def forward_batch(
        self,
        batch: Batch,
        noise: np.random.Generator | None,
        trials: Indices | None = None,
        filters: Array | None = None,
    ) -> Array:
        """Return the scores. `filters` is the band-pass, if the batch has not been through it."""
        size = len(batch.rows)
        work, mode = self.scratch.for_batch(size), self.mode(noise)
        if mode.training:
            self.moments.measure(batch, trials, work.folding.moments)
        _draw_dropout(work.first_kept[:size], FIRST_POOL, self.network.dropout, noise)
        _draw_dropout(work.second_kept[:size], SECOND_POOL, self.network.dropout, noise)
        filters = _NO_FILTERS if filters is None else filters
        self.scratch.batch = batch, filters
        scores = np.empty((size, len(self.weights.bias)), np.float32)
        forward_pass(batch, filters, self.weights, mode, work, scores)
        return scores

    def head_input(self) -> Array:
        return self.scratch.arrays.second.pieces

    def backward(self, upstream: Array, by_features: Array = NO_GRADIENT) -> None:
        (batch, filters), work = self.scratch.batch, self.scratch.arrays
        backward_pass(batch, filters, self.weights, upstream, by_features, work, self.by_weights)

    def constrain(self) -> None:
        limit_lanes(self.weights.spatial, self.network.max_norms["layers.spatial.weight"])


def _draw_dropout(kept: Array, width: int, rate: float, noise: np.random.Generator | None) -> None:
    """Fill `kept` with dropout's factors, each divided by the `width` of the pooling."""
    if noise is None:
        kept.fill(1 / width)
        return
    draws = noise.bit_generator.random_raw(kept.size // 4).view(np.uint16)
    _keep(draws, int(rate * 2**16), 1 / (width * (1 - rate)), kept.reshape(-1))


@brief_kernel
def _keep(draws: Array, threshold: int, factor: float, kept: Array) -> None:
    for i in range(len(kept)):
        kept[i] = factor if draws[i] >= threshold else 0


def _allocate(network: EEGNet, size: int) -> EEGNetWork:
    n_groups, n_out_groups = n_vectors(network.n_signals), n_vectors(network.n_pointwise)
    temporal = new_convolution(size, n_groups, network.layout.n_times, network.n_taps)
    depthwise = new_convolution(size, n_groups, temporal.n_out // FIRST_POOL, SEPARABLE_LENGTH)
    n_steps = depthwise.n_out // SECOND_POOL
    return EEGNetWork(
        folding=new_folding(n_groups, network.n_taps),
        temporal=temporal,
        first=new_stage(size, n_groups, temporal.n_out, FIRST_POOL, depthwise.n_times),
        first_kept=aligned_zeros(size, n_groups, depthwise.n_times, LANES),
        depthwise=depthwise,
        smoothed=aligned_zeros(size, n_groups, depthwise.n_out, LANES),
        second=new_stage(size, n_out_groups, depthwise.n_out, SECOND_POOL, n_steps),
        second_kept=aligned_zeros(size, n_out_groups, n_steps, LANES),
        transposed=aligned_zeros(n_groups, n_out_groups * LANES, LANES),
        by_pointwise=aligned_zeros(n_out_groups, depthwise.n_out, LANES),
        by_mixture=aligned_zeros(temporal.n_times, LANES),
        depth=network.depth,
        n_signals=network.n_signals,
    )


def compiled_eegnets(networks: Sequence[EEGNet], inputs: Inputs, size: int) -> list[CompiledEEGNet]:
    scratch = Scratch(lambda size: _allocate(networks[0], size), size)
    moments = Moments(networks[0], inputs)
    return [CompiledEEGNet(network, inputs, scratch, moments) for network in networks]
