"""The compiled EEGNet: the arrays that its kernels work on."""

from collections.abc import Mapping, Sequence

import numpy as np

from rolandic.common.arrays import Array, Indices
from rolandic.data.windows import SlidingWindows
from rolandic.models.networks.eegnet import FIRST_POOL, SECOND_POOL, SEPARABLE_LENGTH, EEGNet
from rolandic.training.compiled.inputs import Inputs, batch_of, is_plain
from rolandic.training.compiled.kernels.assembly import Batch
from rolandic.training.compiled.kernels.batch_norm import new_stage
from rolandic.training.compiled.kernels.compiling import brief_kernel
from rolandic.training.compiled.kernels.eegnet_kernels import (
    EEGNetWeights,
    EEGNetWork,
    backward_pass,
    forward_pass,
)
from rolandic.training.compiled.kernels.eegnet_layers import new_convolution
from rolandic.training.compiled.kernels.folded_norm import blend, new_folding
from rolandic.training.compiled.kernels.lag_moments import lag_moments, new_lags
from rolandic.training.compiled.kernels.layout import (
    Scratch,
    aligned_zeros,
    in_lanes,
    n_vectors,
    read_only,
)
from rolandic.training.compiled.kernels.vectors import LANES
from rolandic.training.compiled.network import (
    NO_GRADIENT,
    CompiledNetwork,
    head_weights,
    limit_lanes,
    norm_state,
)
from rolandic.training.draw import Draw

MOMENTS_BUDGET = 2**29  # bytes; beyond it, each batch computes its own
_NO_FILTERS = np.empty((0, 0, 0, LANES), np.float32)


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

    def forward(self, draw: Draw, noise: np.random.Generator | None) -> Array:
        inputs, must_measure = self.inputs, noise is not None and self.moments.kept is None
        # Where no moments are missing, a few mixtures are cheaper to filter than many channels.
        is_cheaper = inputs.filters_each_batch and self.network.n_signals < inputs.shape[0]
        if is_plain(draw) and is_cheaper and not must_measure:
            unfiltered = batch_of(inputs.windows[draw.rows])
            return self.forward_batch(unfiltered, noise, draw.rows, inputs.filters)
        return self.forward_batch(inputs.batch(draw, copy_all=must_measure), noise, draw.rows)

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

    def features_in_lanes(self) -> Array:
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
        first=new_stage(size, n_groups, temporal.n_out, 0, FIRST_POOL, depthwise.n_times),
        first_kept=aligned_zeros(size, n_groups, depthwise.n_times, LANES),
        depthwise=depthwise,
        smoothed=aligned_zeros(size, n_groups, depthwise.n_out, LANES),
        second=new_stage(size, n_out_groups, depthwise.n_out, 0, SECOND_POOL, n_steps),
        second_kept=aligned_zeros(size, n_out_groups, n_steps, LANES),
        transposed=aligned_zeros(n_groups, n_out_groups * LANES, LANES),
        by_pointwise=aligned_zeros(n_out_groups, depthwise.n_out, LANES),
        by_mixture=aligned_zeros(temporal.n_times, LANES),
        spare=aligned_zeros(temporal.n_times, LANES),
        depth=network.depth,
        n_signals=network.n_signals,
    )


def compiled_eegnets(networks: Sequence[EEGNet], inputs: Inputs, size: int) -> list[CompiledEEGNet]:
    scratch = Scratch(lambda size: _allocate(networks[0], size), size)
    moments = Moments(networks[0], inputs)
    return [CompiledEEGNet(network, inputs, scratch, moments) for network in networks]
