"""Training a compiled twin: the loss and Adam as torch computes them, without its overhead."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from torch import Tensor

from rolandic.common.arrays import Array, Indices
from rolandic.data.trials import Trials
from rolandic.models.eegnet import EEGNet
from rolandic.models.fast.compiling import brief_kernel
from rolandic.models.fast.eegnet import eegnet_twins
from rolandic.models.fast.fbcnet import fbcnet_twins
from rolandic.models.fast.twin import Twin
from rolandic.models.fbcnet import FBCNet
from rolandic.models.network import Network
from rolandic.training.learner import Learner, Snapshot

_BETA_1, _BETA_2, _EPS = 0.9, 0.999, 1e-8
_TWINS: dict[type, Callable[..., Sequence[Twin]]] = {FBCNet: fbcnet_twins, EEGNet: eegnet_twins}


@brief_kernel
def _cross_entropy_gradient(scores: Array, labels: Array, rows: Indices, out: Array) -> None:
    for b in range(len(rows)):
        for k in range(scores.shape[1]):
            inverse_probability = 0.0
            for other in range(scores.shape[1]):
                inverse_probability += math.exp(float(scores[b, other] - scores[b, k]))
            out[b, k] = (1 / inverse_probability - (labels[rows[b]] == k)) / len(rows)


@brief_kernel
def _adam(
    values: Array, gradient: Array, mask: Array, moments: Array, step: int, lr: float
) -> None:
    """Update `values` where `mask` is 1, and clear `gradient`."""
    single = np.float32
    rate, correction = single(lr / (1 - _BETA_1**step)), single((1 - _BETA_2**step) ** -0.5)
    means, squares = moments[0], moments[1]
    for i in range(len(values)):
        slope, gradient[i] = gradient[i] * mask[i], 0
        means[i] += single(1 - _BETA_1) * (slope - means[i])
        squares[i] += single(1 - _BETA_2) * (slope * slope - squares[i])
        values[i] -= rate * means[i] / (np.sqrt(squares[i]) * correction + single(_EPS))


class TwinLearner:
    def __init__(self, twin: Twin, targets: Array) -> None:
        self.twin, self.lr = twin, twin.network.recipe.lr
        self.targets = twin.network.standardised(targets)
        self.moments = np.zeros((2, len(twin.values)), np.float32)
        self.n_steps = 0

    def learn(self, batches: Sequence[Indices], random: np.random.Generator) -> Array:
        return np.concatenate([self._step(rows, random) for rows in batches])

    def score(self, batches: Sequence[Indices]) -> Array:
        return np.concatenate([self.twin.forward(rows, None) for rows in batches])

    def snapshot(self) -> Snapshot:
        values, moments = self.twin.values.copy(), self.moments.copy()
        return {"values": values, "moments": moments, "n_steps": np.array(self.n_steps)}

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        self.twin.values[:], self.moments[:] = snapshot["values"], snapshot["moments"]
        self.n_steps = snapshot["n_steps"].item()

    def state_dict(self) -> dict[str, Tensor]:
        state = self.twin.network.state_dict()
        counters = {k: v + self.n_steps for k, v in state.items() if not v.is_floating_point()}
        return state | counters | self.twin.named(self.twin.values)

    def _step(self, rows: Indices, random: np.random.Generator) -> Array:
        twin = self.twin
        scores = twin.forward(rows, random)
        twin.backward(self._loss_gradient(scores, rows))
        self.n_steps += 1
        _adam(twin.values, twin.gradient, twin.is_learned, self.moments, self.n_steps, self.lr)
        twin.constrain()
        return scores

    def _loss_gradient(self, scores: Array, rows: Indices) -> Array:
        if self.targets.ndim == 2:
            return (scores - self.targets[rows]) * np.float32(2 / scores.size)
        gradient = np.empty_like(scores)
        _cross_entropy_gradient(scores, self.targets, rows, gradient)
        return gradient


def twin_learners(networks: Sequence[Network], trials: Trials) -> list[Learner]:
    """A learner for each of these networks of one design; none if their family has no twin."""
    make_twins = _TWINS.get(type(networks[0]))
    twins = make_twins(networks, trials.windows) if make_twins else []
    return [TwinLearner(twin, trials.targets) for twin in twins]
