"""EEGNet's twin: the arrays that its kernels work on."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch

from rolandic.common.arrays import Array, Indices
from rolandic.data.trials import SlidingWindows
from rolandic.models.decoder import in_batches
from rolandic.models.eegnet import FIRST_POOL, SECOND_POOL, SEPARABLE_LENGTH, EEGNet
from rolandic.models.fast import eegnet_kernels
from rolandic.models.fast.batch_norm import new_stage
from rolandic.models.fast.compiling import brief_kernel
from rolandic.models.fast.eegnet_kernels import Weights, Work
from rolandic.models.fast.eegnet_layers import new_convolution
from rolandic.models.fast.folded_norm import average, lag_moments, new_folding
from rolandic.models.fast.layout import (
    Scratch,
    aligned_zeros,
    batch_of,
    in_lanes,
    n_vectors,
    read_only,
)
from rolandic.models.fast.recursion import rotations
from rolandic.models.fast.twin import Twin, head_weights, limit_lanes, norm_state
from rolandic.models.fast.vectors import LANES

MOMENTS_BUDGET = 2**29  # bytes; beyond it, each batch computes its own


class Inputs:
    """What all folds share: the windows, and the lag moments of their band.

    Trials are band-passed once. A trajectory's windows would not fit in memory, so there the
    kernels pass the mixtures through `filters` instead.
    """

    def __init__(self, network: EEGNet, windows: Array | SlidingWindows) -> None:
        self.band_pass, self.n_taps, self.raw = network.band_pass, network.n_taps, windows
        fits = len(windows) * 4 * self.n_taps**2 <= MOMENTS_BUDGET
        self.moments = in_batches(self._moments, windows).numpy() if fits else None
        self.windows, self.filters = windows, np.empty((0, 0, 0, LANES), np.float32)
        sections = self.band_pass.sections
        if not isinstance(windows, SlidingWindows):
            passed = windows if sections is None else in_batches(self.band_pass, windows).numpy()
            self.windows = read_only(passed)
        elif sections is not None:
            self.filters = rotations([sections] * LANES)

    def average_moments(self, rows: Indices, out: Array) -> None:
        moments = self.moments
        if moments is None:
            moments = self._moments(torch.from_numpy(self.raw[rows])).numpy()
            rows = np.arange(len(rows))
        average(moments.reshape(len(moments), -1), rows, out.reshape(-1))

    def _moments(self, windows: torch.Tensor) -> torch.Tensor:
        (n_trials, n_chans, n_times), n_taps = windows.shape, self.n_taps
        moments = np.empty((n_trials, n_taps + 1, n_taps), np.float32)
        padded = np.zeros((n_chans, n_times + n_taps // 2 * 2), np.float32)
        lag_moments(read_only(self.band_pass(windows).numpy()), padded, moments)
        return torch.from_numpy(moments)


class EEGNetTwin(Twin):
    network: EEGNet

    def __init__(self, network: EEGNet, inputs: Inputs, scratch: Scratch) -> None:
        super().__init__(network)
        self.inputs, self.scratch = inputs, scratch

    def arrange(self, tensors: Mapping[str, Array]) -> Weights:
        def matrix(layer: str) -> Array:
            weight = tensors[f"layers.{layer}.weight"]
            return weight.reshape(len(weight), -1)

        depth, pointwise = self.network.depth, matrix("pointwise")
        return Weights(
            in_lanes(matrix("temporal").repeat(depth, axis=0)),
            in_lanes(norm_state(tensors, "layers.temporal_norm").repeat(depth, axis=0)),
            in_lanes(matrix("spatial")),
            in_lanes(norm_state(tensors, "layers.spatial_norm")),
            in_lanes(matrix("depthwise")),
            in_lanes(np.pad(pointwise, ((0, 0), (0, -pointwise.shape[1] % LANES)))),
            in_lanes(norm_state(tensors, "layers.separable_norm")),
            *head_weights(tensors, len(pointwise)),
        )

    def forward(self, rows: Indices, noise: np.random.Generator | None) -> Array:
        work, mode = self.scratch.arrays, self.mode(noise)
        _draw_dropout(work.first_kept[: len(rows)], FIRST_POOL, self.network.dropout, noise)
        _draw_dropout(work.second_kept[: len(rows)], SECOND_POOL, self.network.dropout, noise)
        if mode.training:
            self.inputs.average_moments(rows, work.folding.moments)
        windows, rows = self.scratch.batch = batch_of(self.inputs.windows, rows)
        scores = np.empty((len(rows), len(self.weights.bias)), np.float32)
        eegnet_kernels.forward(windows, rows, self.weights, mode, work, scores)
        return scores

    def backward(self, upstream: Array) -> None:
        (windows, rows), work = self.scratch.batch, self.scratch.arrays
        eegnet_kernels.backward(windows, rows, self.weights, upstream, work, self.by_weights)

    def constrain(self) -> None:
        limit_lanes(self.weights.spatial, self.network.max_norms["layers.spatial.weight"])


def _draw_dropout(kept: Array, width: int, rate: float, noise: np.random.Generator | None) -> None:
    if noise is None:
        kept.fill(1 / width)
        return
    draws = noise.bit_generator.random_raw(kept.size // 4).view(np.uint16)
    _keep(draws, int(rate * 2**16), 1 / (width * (1 - rate)), kept.reshape(-1))


@brief_kernel
def _keep(draws: Array, threshold: int, factor: float, kept: Array) -> None:
    for i in range(len(kept)):
        kept[i] = factor if draws[i] >= threshold else 0


def _allocate(network: EEGNet, size: int, filters: Array) -> Work:
    n_groups, n_out_groups = n_vectors(network.n_signals), n_vectors(network.n_pointwise)
    temporal = new_convolution(size, n_groups, network.layout.n_times, network.n_taps)
    depthwise = new_convolution(size, n_groups, temporal.n_out // FIRST_POOL, SEPARABLE_LENGTH)
    n_steps = depthwise.n_out // SECOND_POOL
    return Work(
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
        filters=filters,
        depth=network.depth,
        n_signals=network.n_signals,
    )


def eegnet_twins(networks: Sequence[EEGNet], windows: Array | SlidingWindows) -> list[EEGNetTwin]:
    first = networks[0]
    inputs, size = Inputs(first, windows), min(first.recipe.batch_size, len(windows))
    scratch = Scratch(lambda: _allocate(first, size, inputs.filters))
    return [EEGNetTwin(network, inputs, scratch) for network in networks]
