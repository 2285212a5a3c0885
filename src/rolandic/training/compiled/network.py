"""What compiled networks share: a network's numbers, rearranged for vector arithmetic."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rolandic.common.arrays import Array
from rolandic.models.network import Network
from rolandic.training.augmentation import AugmentationPlan
from rolandic.training.compiled.compiling import brief_kernel
from rolandic.training.compiled.inputs import Batch, Inputs
from rolandic.training.compiled.layers import Mode
from rolandic.training.compiled.vectors import (
    LANES,
    Scratch,
    aligned_zeros,
    if_less,
    in_lanes,
    load,
    sqrt,
    store,
    zeros,
)

NORMS = (nn.BatchNorm1d, nn.BatchNorm2d)
NO_GRADIENT = np.empty((0, 0), np.float32)
_RENORM_EPS = 1e-7  # as in torch.renorm


def norm_state(tensors: Mapping[str, Array], name: str) -> Array:
    """Return a batch norm's numbers, (signals, 4), in the order that the kernels expect."""
    parts = ("weight", "bias", "running_mean", "running_var")
    return np.stack([tensors[f"{name}.{part}"] for part in parts], axis=1)


def head_weights(tensors: Mapping[str, Array], n_signals: int) -> tuple[Array, Array]:
    """Return the last layer's weights (outputs, features), for features in lanes, and its bias."""
    weights = tensors["head.weight"]
    by_signal = weights.reshape(len(weights), n_signals, -1)
    return in_lanes(by_signal).reshape(len(weights), -1), tensors["head.bias"]


@brief_kernel
def limit_lanes(weights: Array, longest: float) -> None:
    """Apply a max-norm to each signal's weights, which are (groups, inputs, LANES)."""
    for g in range(len(weights)):
        squares = zeros(1)
        for i in range(weights.shape[1]):
            squares += load(weights, (g, i), 1) * load(weights, (g, i), 1)
        length = sqrt(squares)
        factor = if_less(longest, length, longest / (length + _RENORM_EPS), 1.0)
        for i in range(weights.shape[1]):
            store(weights, (g, i), factor * load(weights, (g, i), 1))


@brief_kernel
def limit_rows(weights: Array, longest: float) -> None:
    """Apply a max-norm to each row of a matrix."""
    for row in weights:
        squares = 0.0
        for weight in row:
            squares += weight * weight
        if squares > longest**2:
            for i in range(len(row)):
                row[i] *= longest / (math.sqrt(squares) + _RENORM_EPS)


class CompiledNetwork:
    """Computes what a network does, with hand-written gradients, on one thread.

    `values` holds the weights and running statistics, and `gradient` has the same layout.
    `weights` and `by_weights` are the parts of those two, as `arrange` names them.
    """

    def __init__(self, network: Network, inputs: Inputs, scratch: Scratch) -> None:
        self.network, self.inputs, self.scratch = network, inputs, scratch
        norm = next(layer for layer in network.modules() if isinstance(layer, NORMS))
        self._modes = [Mode(training, norm.momentum or 0.0, norm.eps) for training in (False, True)]
        # The network's own buffers, unlike its layers', are fixed before training.
        self._tensors = {
            name: tensor.numpy()
            for name, tensor in network.state_dict().items()
            if tensor.is_floating_point() and "." in name
        }
        # Arranging the numbers' positions, counted from 1, shows where each goes. 0 is padding.
        sizes = [tensor.size for tensor in self._tensors.values()]
        parts = self.arrange(self._split(np.arange(1, sum(sizes) + 1)))
        padded = [np.pad(part.ravel(), (0, -part.size % LANES)) for part in parts]
        self._origin = np.concatenate(padded)
        # The head's weights are arranged like the features, so they show where each feature goes.
        self._feature_places = parts.head[0].argsort()[-self._tensors["head.weight"].shape[1] :]
        self.values = self.flat(self._tensors)
        self.gradient = aligned_zeros(len(self.values))
        self.is_learned = self.flat({name: 1 for name, _ in network.named_parameters()})
        # With these factors on the squared gradient, a weight and its copies count once.
        copies = np.bincount(self._origin)[self._origin]
        self.gradient_weights = (self.is_learned / copies).astype(np.float32)
        starts = np.cumsum([0, *map(len, padded[:-1])])
        spans = [(slice(at, at + p.size), p.shape) for at, p in zip(starts, parts, strict=True)]
        self.weights, self.by_weights = (
            parts._make(flat[span].reshape(shape) for span, shape in spans)
            for flat in (self.values, self.gradient)
        )

    def arrange(self, tensors: Mapping[str, Array]) -> Any:
        """Return the `state_dict` as a named tuple of arrays in the kernels' layout."""
        raise NotImplementedError

    def forward(self, plan: AugmentationPlan, noise: np.random.Generator | None) -> Array:
        """Return the scores (rows, outputs) in training mode, or in eval mode without `noise`."""
        return self.forward_batch(self.inputs.batch(plan), noise)

    def forward_batch(self, batch: Batch, noise: np.random.Generator | None) -> Array:
        """Return the scores of a batch that has already been assembled."""
        raise NotImplementedError

    def head_input(self) -> Array:
        """Return the working array (batch, ...) of features, in the order that the head reads."""
        raise NotImplementedError

    def features(self, size: int) -> Array:
        """Return the features of this thread's latest forward pass, in the torch module's order."""
        return self.head_input()[:size].reshape(size, -1).take(self._feature_places, axis=1)

    def arrange_features(self, features: Array) -> Array:
        """Put (batch, features) from the torch module's order into the kernels'."""
        arranged = np.zeros((len(features), self.weights.head.shape[1]), np.float32)
        arranged[:, self._feature_places] = features
        return arranged

    def backward(self, upstream: Array, by_features: Array = NO_GRADIENT) -> None:
        """Fill `gradient`, which must be zero, for this thread's latest forward pass.

        `upstream` is the gradient by the scores, and `by_features` that by the arranged features.
        """
        raise NotImplementedError

    def constrain(self) -> None:
        raise NotImplementedError

    def mode(self, noise: np.random.Generator | None) -> Mode:
        return self._modes[noise is not None]

    def named(self, flat: Array) -> dict[str, Tensor]:
        """Return `values` or `gradient` with the names and shapes of the `state_dict`."""
        plain = np.zeros(1 + sum(tensor.size for tensor in self._tensors.values()), np.float32)
        plain[self._origin] = flat
        return {name: torch.from_numpy(array) for name, array in self._split(plain[1:]).items()}

    def _split(self, flat: Array) -> dict[str, Array]:
        ends = np.cumsum([tensor.size for tensor in self._tensors.values()])
        pieces = zip(self._tensors.items(), np.split(flat, ends[:-1]), strict=True)
        return {name: piece.reshape(tensor.shape) for (name, tensor), piece in pieces}

    def flat(self, named: Mapping[str, Any]) -> Array:
        """Undo `named`. A number fills its whole tensor, and a missing name stands for 0."""
        parts = [
            np.broadcast_to(named.get(k, 0), v.shape).ravel() for k, v in self._tensors.items()
        ]
        flat = aligned_zeros(len(self._origin))
        flat[:] = np.concatenate([np.zeros(1), *parts])[self._origin]
        return flat
