"""Whitening by a person's mean covariance, which makes people's trials comparable."""

import torch
from torch import Tensor

from rolandic.models.covariance import POWER_FLOOR, identity_like, mean_eigenvalue
from rolandic.models.riemann import on_eigenvalues


def mean_covariance(signals: Tensor) -> Tensor:
    """(trials, bands, samples, chans) -> float64 (bands, chans, chans)."""
    rows = signals.transpose(0, 1).flatten(1, 2)
    return (rows.mT @ rows).double() / rows.shape[1]


def level(covariances: Tensor) -> Tensor:
    """The mean power of a channel, (..., 1, 1)."""
    return mean_eigenvalue(covariances) + POWER_FLOOR


def shrunk(covariances: Tensor, shrinkage: float) -> Tensor:
    """Part of the way to a multiple of the identity, and so invertible."""
    sphere = level(covariances) * identity_like(covariances)
    return (1 - shrinkage) * covariances + shrinkage * sphere


def whitener(covariances: Tensor, shrinkage: float) -> Tensor:
    """The symmetric inverse root, under which each channel keeps its place on the scalp."""
    return on_eigenvalues(torch.rsqrt, shrunk(covariances, shrinkage))


def typical_covariance(covariances: Tensor) -> Tensor:
    """(people, bands, chans, chans) -> their mean, in which a loud recording counts no more."""
    levels = level(covariances)
    return (covariances / levels).mean(dim=0) * levels.log().mean(dim=0).exp()
