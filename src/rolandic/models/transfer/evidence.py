"""How much each part of the model counts, judged on trials that the part has not learned from."""

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax
from torch import Tensor

from rolandic.common.arrays import Array

# Twice the log-likelihood that a base must gain over guessing. Noise seldom gains as much.
_NOISE_GAIN = 8.0
_SPREAD_IN_POOL, _SPREAD_BETWEEN_PEOPLE = 3.0, 0.5
_LEAST_SHARE = 0.05  # keeps a part's ranking of trials where the few at hand speak against it


def _loss(weights: Array, opinions: Array, targets: Array) -> tuple[float, Array]:
    """The summed cross-entropy of the weighted opinions, and its gradient."""
    logs = log_softmax(weights @ opinions, axis=1)
    truth = np.eye(logs.shape[1])[targets]
    return -float((logs * truth).sum()), np.einsum("npc,nc->p", opinions, np.exp(logs) - truth)


def _most_probable(
    opinions: Array, targets: Array, *, mean: float, spread: float, least: float
) -> Array:
    """Logistic regression with one weight for each part, under a normal prior."""

    def objective(weights: Array) -> tuple[float, Array]:
        loss, gradient = _loss(weights, opinions, targets)
        gap = (weights - mean) / spread
        return loss + float(gap @ gap) / 2, gradient + gap / spread

    start = np.full(opinions.shape[1], mean)
    bounds = [(least, None)] * len(start)
    return np.asarray(minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds).x)


def pool_weights(opinions: Tensor, targets: Tensor) -> Tensor:
    """Held-out logits (trials, parts, classes) -> (parts,); zeros where they may be noise."""
    logits, labels = opinions.double().numpy(), targets.numpy()
    weights = _most_probable(logits, labels, mean=0.0, spread=_SPREAD_IN_POOL, least=0.0)
    gain = 2 * (_loss(0 * weights, logits, labels)[0] - _loss(weights, logits, labels)[0])
    return torch.from_numpy(weights * (1 - _NOISE_GAIN / max(gain, _NOISE_GAIN))).float()


def personal_weights(opinions: Tensor, targets: Tensor, usual: Tensor) -> Tensor:
    """The `usual` weights (parts,), each scaled by how well its part does on this person."""
    logits = (opinions * usual[:, None]).double().numpy()
    shares = _most_probable(
        logits, targets.numpy(), mean=1.0, spread=_SPREAD_BETWEEN_PEOPLE, least=_LEAST_SHARE
    )
    return usual * torch.from_numpy(shares).float()
