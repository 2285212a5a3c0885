"""The half that FBCNet's two twins share: from the variances to the scores, and back."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from torch import nn

from rolandic.common.arrays import Array, Indices
from rolandic.models.fast.compiling import brief_kernel
from rolandic.models.fast.linear import head, head_gradient
from rolandic.models.fast.nonlinear import Mode
from rolandic.models.fast.twin import (
    Scratch,
    Twin,
    in_lanes,
    limit_lanes,
    limit_rows,
    norm_state,
)
from rolandic.models.fbcnet import VARIANCE_FLOOR, FBCNet

_LOG_FLOOR = np.float32(math.log(VARIANCE_FLOOR))


class Weights(NamedTuple):
    spatial: Array  # (groups, chans, LANES)
    norm: Array
    head: Array
    bias: Array


@brief_kernel
def _decide(features: Array, logarithm: bool, weights: Array, bias: Array, scores: Array) -> None:
    """Variances (batch, features) -> scores. The variances become their logarithms, if asked."""
    for b in range(len(scores) if logarithm else 0):
        for f in range(features.shape[1]):
            variance = features[b, f]
            features[b, f] = _LOG_FLOOR if variance < VARIANCE_FLOOR else math.log(variance)
    head(features, weights, bias, scores)


@brief_kernel
def _decide_gradient(
    features: Array, logarithm: bool, weights: Array, upstream: Array, slopes: Weights
) -> None:
    """Replace the features with the gradient by the variances."""
    logarithms = features.copy()
    head_gradient(features, weights, upstream, slopes.head, slopes.bias)
    for b in range(len(upstream) if logarithm else 0):
        for f in range(features.shape[1]):
            features[b, f] *= math.exp(-logarithms[b, f]) if logarithms[b, f] > _LOG_FLOOR else 0


class FBCNetTwin(Twin):
    """The scratch arrays hold `features`, (batch, groups, windows, LANES)."""

    network: FBCNet

    def __init__(self, network: FBCNet, scratch: Scratch) -> None:
        super().__init__(network)
        self.scratch = scratch
        self.swish = isinstance(network.activation, nn.SiLU)

    def find_variances(self, rows: Indices, mode: Mode) -> None:
        """Write the variances into `features`."""
        raise NotImplementedError

    def follow_variances(self) -> None:
        """Add to the gradient, where `features` now holds that by the variances."""
        raise NotImplementedError

    def spaced(self, by_signal: Array) -> Array:
        """(signals, n), with any empty lanes that the kernels want between the bands."""
        return by_signal

    def arrange(self, tensors: Mapping[str, Array]) -> Weights:
        def laid_out(by_signal: Array) -> Array:
            return in_lanes(self.spaced(by_signal))

        spatial, norm = tensors["spatial.weight"], norm_state(tensors, "norm")
        rows = [laid_out(row.reshape(len(spatial), -1)).ravel() for row in tensors["head.weight"]]
        return Weights(laid_out(spatial), laid_out(norm), np.stack(rows), tensors["head.bias"])

    def forward(self, rows: Indices, noise: np.random.Generator | None) -> Array:
        self.find_variances(rows, self.mode(noise))
        weights = self.weights
        scores = np.empty((len(rows), len(weights.bias)), np.float32)
        _decide(self._features(), self.network.log_variance, weights.head, weights.bias, scores)
        return scores

    def backward(self, upstream: Array) -> None:
        logarithm = self.network.log_variance
        _decide_gradient(self._features(), logarithm, self.weights.head, upstream, self.slopes)
        self.follow_variances()

    def constrain(self) -> None:
        limit_lanes(self.weights.spatial, self.network.max_norms["spatial.weight"])
        limit_rows(self.weights.head, self.network.max_norms["head.weight"])

    def _features(self) -> Array:
        features: Array = self.scratch.arrays.features
        return features.reshape(len(features), -1)
