"""FBCNet's twin: the arrays that its kernels work on."""

from collections.abc import Mapping, Sequence

import numpy as np
from torch import nn

from rolandic.common.arrays import Array, Indices
from rolandic.data.trials import SlidingWindows
from rolandic.models.fast import fbcnet_kernels
from rolandic.models.fast.batch_norm import new_stage
from rolandic.models.fast.fbcnet_kernels import Design, Weights, Work
from rolandic.models.fast.layout import (
    Scratch,
    aligned_zeros,
    batch_of,
    in_lanes,
    n_vectors,
    read_only,
)
from rolandic.models.fast.recursion import rotations
from rolandic.models.fast.twin import Twin, head_weights, limit_lanes, limit_rows, norm_state
from rolandic.models.fast.vectors import LANES
from rolandic.models.fbcnet import FBCNet


class FBCNetTwin(Twin):
    def __init__(
        self, network: FBCNet, windows: Array | SlidingWindows, design: Design, scratch: Scratch
    ) -> None:
        super().__init__(network)
        self.windows, self.design, self.scratch = windows, design, scratch

    def arrange(self, tensors: Mapping[str, Array]) -> Weights:
        spatial, norm = tensors["spatial.weight"], norm_state(tensors, "norm")
        return Weights(in_lanes(spatial), in_lanes(norm), *head_weights(tensors, len(spatial)))

    def forward(self, rows: Indices, noise: np.random.Generator | None) -> Array:
        work, mode = self.scratch.arrays, self.mode(noise)
        windows, rows = self.scratch.batch = batch_of(self.windows, rows)
        scores = np.empty((len(rows), len(self.weights.bias)), np.float32)
        fbcnet_kernels.forward(windows, rows, self.design, self.weights, mode, work, scores)
        return scores

    def backward(self, upstream: Array) -> None:
        (windows, rows), work = self.scratch.batch, self.scratch.arrays
        fbcnet_kernels.backward(
            windows, rows, self.design, self.weights, upstream, work, self.by_weights
        )

    def constrain(self) -> None:
        limit_lanes(self.weights.spatial, self.network.max_norms["spatial.weight"])
        limit_rows(self.weights.head, self.network.max_norms["head.weight"])


def _allocate(network: FBCNet, size: int) -> Work:
    n_times, n_windows = network.layout.n_times, network.n_windows
    n_groups, unused = n_vectors(network.norm.num_features), n_times % n_windows
    return Work(
        stage=new_stage(size, n_groups, n_times, unused, network.window_length, n_windows),
        factors=aligned_zeros(size, n_groups * n_windows * LANES),
        line=aligned_zeros(n_times, LANES),
        other_line=aligned_zeros(n_times, LANES),
    )


def fbcnet_twins(networks: Sequence[FBCNet], windows: Array | SlidingWindows) -> list[FBCNetTwin]:
    first = networks[0]
    filters = rotations([band for band in first.sections for _ in range(first.n_filters)])
    design = Design(filters, isinstance(first.activation, nn.SiLU), first.log_variance)
    shared = windows if isinstance(windows, SlidingWindows) else read_only(windows)
    scratch = Scratch(lambda: _allocate(first, min(first.recipe.batch_size, len(windows))))
    return [FBCNetTwin(network, shared, design, scratch) for network in networks]
