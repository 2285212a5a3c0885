"""Covariances of trials, and the power that spatial filters draw from them."""

import torch
from torch import Tensor

# In square microvolts. It keeps a flat signal from producing -inf.
POWER_FLOOR = 1e-12


def identity_like(matrices: Tensor) -> Tensor:
    return torch.eye(matrices.shape[-1], device=matrices.device).to(matrices.dtype)


def mean_eigenvalue(matrices: Tensor) -> Tensor:
    """(..., n, n) -> (..., 1, 1)."""
    return (matrices * identity_like(matrices)).sum((-2, -1), keepdim=True) / matrices.shape[-1]


def covariance(signals: Tensor) -> Tensor:
    """(..., chans, times) -> (..., chans, chans)."""
    centred = signals - signals.mean(dim=-1, keepdim=True)
    return centred @ centred.mT / signals.shape[-1]


def oas_covariance(signals: Tensor) -> Tensor:
    """Oracle approximating shrinkage, as scikit-learn's `oas`: in float64, and never singular."""
    n_chans, n_times = signals.shape[-2:]
    sample = covariance(signals.double())
    level = mean_eigenvalue(sample) + POWER_FLOOR
    mean_square = (sample / level).square().mean((-2, -1), keepdim=True)
    spread = (n_times + 1) * (mean_square - 1 / n_chans)
    shrinkage = (mean_square + 1) / torch.maximum(spread, mean_square + 1)
    return (1 - shrinkage) * sample + shrinkage * level * identity_like(sample)


def class_sums(covariances: Tensor, rows: Tensor, targets: Tensor, n_classes: int) -> Tensor:
    """Each class's sum over `rows`: (..., trials, n, n) -> float64 (..., classes, n, n).

    `targets` are those of `rows`. A product with zeros and ones spares a copy of the trials.
    """
    members = covariances.new_zeros(n_classes, covariances.shape[-3])
    members[targets, rows] = 1
    return (members @ covariances.flatten(-2)).unflatten(-1, covariances.shape[-2:]).double()


def log_power(covariances: Tensor, filters: Tensor) -> Tensor:
    """(trials, chans, chans), (filters, chans) -> (trials, filters)."""
    return ((covariances @ filters.T) * filters.T).sum(dim=-2).clamp_min(POWER_FLOOR).log()
