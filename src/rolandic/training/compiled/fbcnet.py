"""The compiled FBCNet: the arrays that its kernels work on."""

from collections.abc import Mapping, Sequence

import numpy as np
from torch import nn

from rolandic.common.arrays import Array
from rolandic.models.networks.fbcnet import FBCNet
from rolandic.training.compiled.inputs import Inputs
from rolandic.training.compiled.kernels.assembly import Batch
from rolandic.training.compiled.kernels.batch_norm import new_stage
from rolandic.training.compiled.kernels.fbcnet_kernels import (
    FBCNetDesign,
    FBCNetWeights,
    FBCNetWork,
    backward_pass,
    forward_pass,
)
from rolandic.training.compiled.kernels.layout import Scratch, aligned_zeros, in_lanes, n_vectors
from rolandic.training.compiled.kernels.recursion import resonators
from rolandic.training.compiled.kernels.vectors import LANES
from rolandic.training.compiled.network import (
    NO_GRADIENT,
    CompiledNetwork,
    head_weights,
    limit_lanes,
    limit_rows,
    norm_state,
)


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
    n_times, n_windows = network.layout.n_times, network.n_windows
    n_groups, unused = n_vectors(network.norm.num_features), n_times % n_windows
    return FBCNetWork(
        stage=new_stage(size, n_groups, n_times, unused, network.window_length, n_windows),
        factors=aligned_zeros(size, n_groups * n_windows * LANES),
        mixtures=aligned_zeros(n_groups, n_times, LANES),
        line=aligned_zeros(n_times, LANES),
        other_line=aligned_zeros(n_times, LANES),
    )


def compiled_fbcnets(networks: Sequence[FBCNet], inputs: Inputs, size: int) -> list[CompiledFBCNet]:
    first = networks[0]
    filters = resonators([band for band in first.sections for _ in range(first.n_filters)])
    design = FBCNetDesign(filters, isinstance(first.activation, nn.SiLU), first.log_variance)
    scratch = Scratch(lambda size: _allocate(first, size), size)
    return [CompiledFBCNet(network, inputs, scratch, design) for network in networks]
