"""Common spatial patterns, solved from the classes' covariances, many problems at a time."""

import torch
from torch import Tensor

from rolandic.models.covariance import POWER_FLOOR, identity_like, mean_eigenvalue


def generalised_eigh(numerator: Tensor, denominator: Tensor) -> tuple[Tensor, Tensor]:
    """Rising ratios (..., n) of two powers, and the filters (..., n, n) that give them, as rows."""
    root = torch.linalg.cholesky(denominator)
    whitener = torch.linalg.solve_triangular(root, identity_like(root), upper=False)
    ratios, vectors = torch.linalg.eigh(whitener @ numerator @ whitener.mT)
    return ratios, vectors.mT @ whitener


def csp_filters(means: Tensor, n_filters: int) -> Tensor:
    """Two classes' covariances (2, chans, chans) -> the filters that differ most between them.

    They run from the most power in the first class to the most in the second.
    """
    shares, filters = generalised_eigh(means[1], means.sum(dim=0))
    return filters[(shares - 0.5).abs().argsort(descending=True)[:n_filters].sort().values]


def contrast_filters(sums: Tensor, counts: Tensor, n_pairs: int, tikhonov: float) -> Tensor:
    """Tikhonov-regularised CSP of each class against the rest; two classes make one problem.

    Summed covariances (..., classes, chans, chans) of `counts` (classes,) trials ->
    (..., problems, 2, n_pairs, chans): the filters for the class, then for the rest, best first.
    `tikhonov` is a share of the mean eigenvalue. It penalises the denominator, so each end has its
    own eigenproblem, and directions without signal come last at both.
    """
    n_problems = 1 if len(counts) == 2 else len(counts)
    own, sizes = sums[..., :n_problems, :, :], counts[:n_problems, None, None]
    rest = (sums.sum(dim=-3, keepdim=True) - own) / (counts.sum() - sizes)
    sides = torch.stack([own / sizes, rest], dim=-3)
    level = mean_eigenvalue(sides.mean(dim=-3, keepdim=True))
    penalty = (tikhonov * level + POWER_FLOOR) * identity_like(sides)
    _, filters = generalised_eigh(sides, sides.flip(-3) + penalty)
    return filters[..., -n_pairs:, :].flip(-2)
