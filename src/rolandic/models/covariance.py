"""Covariances of trials, and the power that spatial filters draw from them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from rolandic.common.arrays import Indices

# In square microvolts. It keeps a flat signal from producing -inf.
POWER_FLOOR = 1e-12


def identity_like(matrices: Tensor) -> Tensor:
    return torch.eye(int(matrices.shape[-1]), device=matrices.device).to(matrices.dtype)


def mean_eigenvalue(matrices: Tensor) -> Tensor:
    """(..., n, n) -> (..., 1, 1)."""
    return (matrices * identity_like(matrices)).sum(-2, keepdim=True).mean(-1, keepdim=True)


def floored_log(power: Tensor) -> Tensor:
    return power.clamp_min(POWER_FLOOR).log()


def covariance(signals: Tensor) -> Tensor:
    """(..., chans, times) -> (..., chans, chans)."""
    centred = signals - signals.mean(dim=-1, keepdim=True)
    return centred @ centred.transpose(-2, -1) / int(signals.shape[-1])


def oas_covariance(signals: Tensor) -> Tensor:
    """Oracle approximating shrinkage, as scikit-learn's `oas`: in float64, and never singular."""
    n_chans, n_times = map(int, signals.shape[-2:])
    sample = covariance(signals.double())
    level = mean_eigenvalue(sample) + POWER_FLOOR
    mean_square = (sample / level).square().mean((-2, -1), keepdim=True)
    spread = (n_times + 1) * (mean_square - 1 / n_chans)
    shrinkage = (mean_square + 1) / torch.maximum(spread, mean_square + 1)
    return (1 - shrinkage) * sample + shrinkage * level * identity_like(sample)


def class_means(covariances: Tensor, targets: Tensor, trains: Sequence[Indices]) -> Tensor:
    """Each class's mean in each training set: (trials, n, n) -> float64 (sets, classes, n, n).

    One product with weights, zero outside the set, spares a copy of the trials for each.
    """
    weights = covariances.new_zeros(len(trains), int(targets.max()) + 1, len(covariances))
    for members, train in zip(weights, trains, strict=True):
        members[targets[train], train] = 1
    weights /= weights.sum(dim=-1, keepdim=True).clamp_min(1)
    return (weights @ covariances.flatten(1)).unflatten(-1, covariances.shape[1:]).double()


def log_power(covariances: Tensor, filters: Tensor) -> Tensor:
    """(trials, chans, chans), (filters, chans) -> float64 (trials, filters)."""
    weights = filters.to(covariances.dtype)
    products = (weights[:, :, None] * weights[:, None, :]).flatten(1)
    return floored_log((covariances.flatten(1) @ products.T).double())


def log_power_by_set(covariances: Tensor, filters: Tensor) -> Tensor:
    """The same for (sets, filters, chans), in one pass over the trials: (sets, trials, filters)."""
    power = log_power(covariances, filters.flatten(0, 1))
    return power.unflatten(1, filters.shape[:2]).transpose(0, 1)
