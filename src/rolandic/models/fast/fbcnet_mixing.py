"""FBCNet's twin for data of any size: it mixes each batch's channels, then filters the mixtures."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rolandic.common.arrays import Array, Indices
from rolandic.data.trials import SlidingWindows
from rolandic.models.fast.compiling import kernel, part
from rolandic.models.fast.fbcnet_common import FBCNetTwin, Weights
from rolandic.models.fast.linear import mix, mix_gradient
from rolandic.models.fast.nonlinear import (
    Mode,
    activation,
    measure,
    norm_gradient,
    scale_and_shift,
)
from rolandic.models.fast.recursion import recurse, remove_mean, rotations
from rolandic.models.fast.twin import Scratch, aligned_zeros, n_vectors, read_only
from rolandic.models.fast.vectors import LANES, load, store, zeros
from rolandic.models.fbcnet import FBCNet


class Work(NamedTuple):
    sources: Array  # (batch, groups, times, LANES)
    flow: Array  # the same: the variance's slope by the norm's output, and later the loss's
    used: Array
    features: Array  # (batch, groups, windows, LANES)
    line: Array  # (times, LANES)


@part
def _variances(norm: Array, swish: bool, n_trials: int, work: Work) -> None:
    sources, flow, used, features, line = work
    n_times, n_windows = sources.shape[2], features.shape[2]
    length = n_times // n_windows
    for b in range(n_trials):
        for g in range(len(norm)):
            scale, shift = scale_and_shift(norm, used, g)
            for w in range(n_windows):
                start, total, squares = n_times % n_windows + w * length, zeros(1), zeros(1)
                for t in range(start, start + length):
                    value, slope = activation(scale * load(sources, (b, g, t), 1) + shift, swish)
                    store(line, (t,), value)
                    store(flow, (b, g, t), slope)
                    total += value
                mean = total / length
                for t in range(start, start + length):
                    deviation = load(line, (t,), 1) - mean
                    squares += deviation * deviation
                    store(flow, (b, g, t), deviation * load(flow, (b, g, t), 1))
                store(features, (b, g, w), squares / length)


@part
def _variances_gradient(by_variance: Array, flow: Array) -> None:
    n_times, n_windows = flow.shape[2], by_variance.shape[2]
    length, unused = divmod(n_times, n_windows)
    for b in range(len(flow)):
        for g in range(flow.shape[1]):
            for t in range(unused):
                store(flow, (b, g, t), zeros(1))
            for w in range(n_windows):
                factor = load(by_variance, (b, g, w), 1) * (2 / length)
                for t in range(unused + w * length, unused + (w + 1) * length):
                    store(flow, (b, g, t), factor * load(flow, (b, g, t), 1))


@kernel
def _forward(
    windows: Array,
    rows: Indices,
    filters: Array,
    weights: Weights,
    mode: Mode,
    swish: bool,
    work: Work,
) -> None:
    n = len(rows)
    mix(windows, rows, weights.spatial, work.flow)
    for b in range(n):
        for g in range(len(weights.norm)):
            remove_mean(work.flow[b, g])
            recurse(work.flow[b, g], filters, g, False, work.sources[b, g])
    measure(work.sources[:n], weights.norm, mode, work.used)
    _variances(weights.norm, swish, n, work)


@kernel
def _backward(
    windows: Array, rows: Indices, filters: Array, weights: Weights, slopes: Weights, work: Work
) -> None:
    n = len(rows)
    _variances_gradient(work.features, work.flow[:n])
    norm_gradient(work.sources[:n], weights.norm, work.used, work.flow, slopes.norm)
    for b in range(n):
        for g in range(len(weights.norm)):
            recurse(work.flow[b, g], filters, g, True, work.sources[b, g])
            remove_mean(work.sources[b, g])
    mix_gradient(windows, rows, work.sources, slopes.spatial)


class MixingTwin(FBCNetTwin):
    def __init__(
        self, network: FBCNet, windows: Array | SlidingWindows, filters: Array, scratch: Scratch
    ) -> None:
        super().__init__(network, scratch)
        self.windows, self.filters = windows, filters

    def find_variances(self, rows: Indices, mode: Mode) -> None:
        if isinstance(self.windows, SlidingWindows):
            self._batch = read_only(self.windows[rows])[:, None], np.arange(len(rows))
        else:
            self._batch = self.windows[:, None], rows
        _forward(*self._batch, self.filters, self.weights, mode, self.swish, self.scratch.arrays)

    def follow_variances(self) -> None:
        _backward(*self._batch, self.filters, self.weights, self.slopes, self.scratch.arrays)


def mixing_twins(networks: Sequence[FBCNet], windows: Array | SlidingWindows) -> list[MixingTwin]:
    first = networks[0]
    size, n_times = min(first.recipe.batch_size, len(windows)), first.layout.n_times
    n_groups = n_vectors(first.norm.num_features)

    def allocate() -> Work:
        return Work(
            sources=aligned_zeros(size, n_groups, n_times, LANES),
            flow=aligned_zeros(size, n_groups, n_times, LANES),
            used=aligned_zeros(n_groups, 2, LANES),
            features=aligned_zeros(size, n_groups, first.n_windows, LANES),
            line=aligned_zeros(n_times, LANES),
        )

    filters = rotations([band for band in first.sections for _ in range(first.n_filters)])
    shared = windows if isinstance(windows, SlidingWindows) else read_only(windows)
    scratch = Scratch(allocate)
    return [MixingTwin(network, shared, filters, scratch) for network in networks]
