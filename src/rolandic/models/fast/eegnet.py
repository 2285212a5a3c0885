"""EEGNet's twin: the arrays that its kernels work on."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch

from rolandic.common.arrays import Array, Indices
from rolandic.data.trials import SlidingWindows
from rolandic.models.decoder import in_batches
from rolandic.models.eegnet import (
    FIRST_POOL,
    SECOND_POOL,
    SEPARABLE_LENGTH,
    EEGNet,
    convolved_length,
)
from rolandic.models.fast import eegnet_kernels
from rolandic.models.fast.eegnet_kernels import Stage, Weights, Work
from rolandic.models.fast.folded_norm import new_folding
from rolandic.models.fast.lag_moments import lag_moments
from rolandic.models.fast.linear import ROWS
from rolandic.models.fast.twin import (
    Scratch,
    Twin,
    aligned_zeros,
    in_lanes,
    limit_lanes,
    n_vectors,
    norm_state,
    read_only,
)
from rolandic.models.fast.vectors import LANES

_MOMENTS_BUDGET = 2**29  # bytes; beyond it, each batch computes its own


class Batch(NamedTuple):
    windows: Array  # (trials, 1, chans, times), band-passed
    moments: Array  # (trials, moments); left empty for eval mode
    rows: Indices


class Inputs:
    """Band-passed windows and their lag moments, prepared once for all folds where they fit."""

    def __init__(self, network: EEGNet, windows: Array | SlidingWindows) -> None:
        self.band_pass, self.n_taps, self.windows = network.band_pass, network.n_taps, windows
        self.passed: Array | None = None
        self.moments: Array | None = None
        if len(windows) * 4 * self.n_taps**2 <= _MOMENTS_BUDGET:
            self.moments = in_batches(self._moments_of_raw, windows).numpy()
        if not isinstance(windows, SlidingWindows):
            unchanged = self.band_pass.filter is None
            self.passed = read_only(windows if unchanged else in_batches(self.band_pass, windows))

    def take(self, rows: Indices, training: bool) -> Batch:
        if self.passed is not None and self.moments is not None:
            return Batch(self.passed[:, None], self.moments, rows)
        passed = read_only(self.band_pass(torch.from_numpy(self.windows[rows])).numpy())
        if self.moments is not None:
            moments = self.moments[rows]
        else:
            moments = self._moments(passed if training else passed[:0])
        return Batch(passed[:, None], moments, np.arange(len(rows)))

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

        depth, pointwise, head = self.network.depth, matrix("pointwise"), tensors["head.weight"]
        return Weights(
            in_lanes(matrix("temporal").repeat(depth, axis=0)),
            in_lanes(norm_state(tensors, "layers.temporal_norm").repeat(depth, axis=0)),
            in_lanes(matrix("spatial")),
            in_lanes(norm_state(tensors, "layers.spatial_norm")),
            in_lanes(matrix("depthwise")),
            in_lanes(np.pad(pointwise, ((0, 0), (0, -pointwise.shape[1] % LANES)))),
            in_lanes(norm_state(tensors, "layers.separable_norm")),
            in_lanes(head.reshape(len(head), len(pointwise), -1)).reshape(len(head), -1),
            tensors["head.bias"],
        )

    def forward(self, rows: Indices, noise: np.random.Generator | None) -> Array:
        work, mode = self.scratch.arrays, self.mode(noise)
        if noise is not None:
            for stage in (work.first, work.second):
                _draw_dropout(stage.kept[: len(rows)], self.network.dropout, noise)
        self._batch = self.inputs.take(rows, mode.training)
        scores = np.empty((len(rows), len(self.weights.bias)), np.float32)
        eegnet_kernels.forward(*self._batch, self.weights, mode, work, scores)
        return scores

    def backward(self, upstream: Array) -> None:
        (windows, _, rows), network = self._batch, self.network
        sizes, work = (network.depth, network.n_signals), self.scratch.arrays
        eegnet_kernels.backward(windows, rows, upstream, self.weights, self.slopes, *sizes, work)

    def constrain(self) -> None:
        limit_lanes(self.weights.spatial, self.network.max_norms["layers.spatial.weight"])


def _draw_dropout(kept: Array, rate: float, noise: np.random.Generator) -> None:
    draws = noise.bit_generator.random_raw(kept.size // 4).view(np.uint16).reshape(kept.shape)
    np.multiply(draws >= int(rate * 2**16), np.float32(1 / (1 - rate)), out=kept)


def _allocate(network: EEGNet, size: int) -> Work:
    n_times, n_taps = network.layout.n_times, network.n_taps
    n_groups, n_out_groups = n_vectors(network.n_signals), n_vectors(network.n_pointwise)

    def stage(groups: int, length: int, width: int) -> Stage:
        values, flow = (aligned_zeros(size, groups, length, LANES) for _ in range(2))
        kept, pooled = (aligned_zeros(size, groups, length // width, LANES) for _ in range(2))
        return Stage(values, flow, aligned_zeros(groups, 2, LANES), kept, pooled)

    first_length = convolved_length(n_times, n_taps)
    second_length = convolved_length(first_length // FIRST_POOL, SEPARABLE_LENGTH)
    return Work(
        folding=new_folding(1, n_groups, n_taps),
        mixtures=aligned_zeros(size, n_groups, n_times, LANES),
        first=stage(n_groups, first_length, FIRST_POOL),
        smoothed=aligned_zeros(size, n_groups, second_length, LANES),
        transposed=aligned_zeros(n_groups, n_out_groups * LANES, LANES),
        second=stage(n_out_groups, second_length, SECOND_POOL),
        line=aligned_zeros(first_length + max(n_taps, SEPARABLE_LENGTH) + ROWS, LANES),
        in_order=np.arange(size),
    )


def eegnet_twins(networks: Sequence[EEGNet], windows: Array | SlidingWindows) -> list[EEGNetTwin]:
    first = networks[0]
    inputs = Inputs(first, windows)
    scratch = Scratch(lambda: _allocate(first, min(first.recipe.batch_size, len(windows))))
    return [EEGNetTwin(network, inputs, scratch) for network in networks]
