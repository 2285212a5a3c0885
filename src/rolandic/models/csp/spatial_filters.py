"""Common spatial patterns from the classes' mean covariances, many problems at a time."""

import torch
from torch import Tensor

from rolandic.models.covariance import POWER_FLOOR, identity_like, mean_eigenvalue

# Covariances are kept in float32, whose rounding can turn a zero eigenvalue negative.
_LEAST_TIKHONOV = 1e-5


def _own_and_rest(means: Tensor) -> Tensor:
    """Pair each class's mean with the others': (..., classes, n, n) -> (..., problems, 2, n, n)."""
    n_classes = means.shape[-3]
    if n_classes == 2:
        return means.unsqueeze(-4)
    rest = (means.sum(dim=-3, keepdim=True) - means) / (n_classes - 1)
    return torch.stack([means, rest], dim=-3)


def _generalised_eigh(numerator: Tensor, denominator: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rising ratios (..., n) of two powers, and their filters (..., n, n) as rows."""
    root = torch.linalg.cholesky(denominator)
    whitener = torch.linalg.solve_triangular(root, identity_like(root), upper=False)
    # Once whitened, the problem is well conditioned, and float32 is a third faster.
    ratios, vectors = torch.linalg.eigh((whitener @ numerator @ whitener.mT).float())
    return ratios, vectors.mT.double() @ whitener


def csp_filters(means: Tensor, n_filters: int) -> Tensor:
    """Return the filters whose power differs most between the classes, best first.

    `means` is (..., classes, chans, chans), none singular, and the result (..., filters, chans).
    With more than two classes, the filters of each class against the rest follow one another.
    """
    own, rest = _own_and_rest(means).unbind(-3)
    shares, filters = _generalised_eigh(rest, own + rest)
    best = (shares - 0.5).abs().argsort(descending=True, stable=True)[..., :n_filters]
    return filters.take_along_dim(best[..., None], dim=-2).flatten(-3, -2)


def tikhonov_filters(means: Tensor, n_pairs: int, tikhonov: float) -> Tensor:
    """Return the `n_pairs` filters with the most power in a class, then those for the rest.

    The shapes are those of `csp_filters`. `tikhonov` is a share of the mean eigenvalue. It is added
    to the denominator, so each end has its own eigenproblem, and directions without signal come
    last at both.
    """
    sides = _own_and_rest(means)
    level = mean_eigenvalue(sides.mean(dim=-3, keepdim=True))
    penalty = (max(tikhonov, _LEAST_TIKHONOV) * level + POWER_FLOOR) * identity_like(sides)
    _, filters = _generalised_eigh(sides, sides.flip(-3) + penalty)
    # With few channels the two ends would meet, and repeat each other.
    kept = min(n_pairs, max(1, means.shape[-1] // 2))
    return filters[..., -kept:, :].flip(-2).flatten(-4, -2)
