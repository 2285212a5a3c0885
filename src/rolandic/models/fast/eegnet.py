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
from rolandic.models.fast.folded_norm import lag_moments, new_folding
from rolandic.models.fast.layout import Scratch, aligned_zeros, in_lanes, n_vectors, read_only
from rolandic.models.fast.twin import Twin, head_weights, limit_lanes, norm_state
from rolandic.models.fast.vectors import LANES

MOMENTS_BUDGET = 2**29  # bytes; beyond it, each batch computes its own


class Inputs:
    """Band-passed windows and their lag moments, prepared once for all folds where they fit."""

    def __init__(self, network: EEGNet, windows: Array | SlidingWindows) -> None:
        self.band_pass, self.n_taps, self.windows = network.band_pass, network.n_taps, windows
        self.passed: Array | None = None
        self.moments: Array | None = None
        if len(windows) * 4 * self.n_taps**2 <= MOMENTS_BUDGET:
            self.moments = in_batches(self._moments_of_raw, windows).numpy()
        if not isinstance(windows, SlidingWindows):
            unchanged = self.band_pass.filter is None
            self.passed = read_only(windows if unchanged else in_batches(self.band_pass, windows))

    def take(self, rows: Indices, training: bool) -> tuple[Array, Array, Indices]:
        """Windows (trials, 1, chans, times), their moments, and where `rows` lie in both."""
        if self.passed is not None and self.moments is not None:
            return self.passed[:, None], self.moments, rows
        passed = read_only(self.band_pass(torch.from_numpy(self.windows[rows])).numpy())
        if self.moments is not None:
            moments = self.moments[rows]
        else:
            moments = self._moments(passed if training else passed[:0])
        return passed[:, None], moments, np.arange(len(rows))

    def _moments_of_raw(self, windows: torch.Tensor) -> torch.Tensor:
        return torch.from_numpy(self._moments(read_only(self.band_pass(windows).numpy())))

    def _moments(self, passed: Array) -> Array:
        (n_trials, n_chans, n_times), n_taps = passed.shape, self.n_taps
        moments = np.empty((n_trials, n_taps + 1, n_taps), np.float32)
        lag_moments(passed, np.zeros((n_chans, n_times + n_taps // 2 * 2), np.float32), moments)
        return moments.reshape(n_trials, (n_taps + 1) * n_taps)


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
        windows, moments, rows = self.inputs.take(rows, mode.training)
        self.scratch.batch = windows, rows
        scores = np.empty((len(rows), len(self.weights.bias)), np.float32)
        eegnet_kernels.forward(windows, moments, rows, self.weights, mode, work, scores)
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


def _allocate(network: EEGNet, size: int) -> Work:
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
        depth=network.depth,
        n_signals=network.n_signals,
    )


def eegnet_twins(networks: Sequence[EEGNet], windows: Array | SlidingWindows) -> list[EEGNetTwin]:
    first = networks[0]
    inputs = Inputs(first, windows)
    scratch = Scratch(lambda: _allocate(first, min(first.recipe.batch_size, len(windows))))
    return [EEGNetTwin(network, inputs, scratch) for network in networks]
