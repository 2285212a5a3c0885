"""The geometry of covariance matrices: logarithms, the Riemannian mean and tangent vectors."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from rolandic.models.covariance import identity_like, mean_eigenvalue

_SMALLEST_EIGENVALUE = 1e-12  # as a share of the trace
_SERIES_FROM, _SERIES_TERMS = 0.6, 20
# Newton's error is about the square of its last step, here the steps' root-mean-square eigenvalue.
_LAST_STEP = 0.1
_MOST_STEPS = 30
_FLOAT32_RESOLVES = 1e-4  # of the largest eigenvalue


def _from_spectrum(values: Tensor, vectors: Tensor) -> Tensor:
    return (vectors * values[..., None, :]) @ vectors.mT


def on_eigenvalues(function: Callable[[Tensor], Tensor], matrices: Tensor) -> Tensor:
    """A function of symmetric matrices (..., n, n). ONNX cannot hold it."""
    values, vectors = torch.linalg.eigh(matrices)
    return _from_spectrum(function(values), vectors)


def whiten(covariances: Tensor, whitener: Tensor) -> Tensor:
    """W C W' for symmetric (trials, n, n), as two tall products, which beat many small ones."""
    return (covariances @ whitener.T).transpose(-2, -1).contiguous() @ whitener.T


def _square_root(matrices: Tensor, smallest: float) -> Tensor:
    """Scaled Newton-Schulz iterations, as many as eigenvalues in [smallest, 1] need."""
    identity = identity_like(matrices)
    root, inverse_root, worst = matrices, identity, math.sqrt(smallest)
    while worst < 1 - 1e-9:
        bound = max(worst, 0.1)  # bolder scaling would fold the largest eigenvalue onto zero
        scale = math.sqrt(3 / (1 + bound + bound**2))
        step = 1.5 * scale * identity - 0.5 * scale**3 * (inverse_root @ root)
        root, inverse_root = root @ step, step @ inverse_root
        worst = 1.5 * scale * worst - 0.5 * (scale * worst) ** 3
    return root


def matrix_log(matrices: Tensor) -> Tensor:
    """The logarithm of positive definite float64 matrices (..., n, n), from products alone.

    Square roots bring the eigenvalues near 1, where a short series takes over. So it exports.
    """
    identity = identity_like(matrices)
    trace = mean_eigenvalue(matrices) * matrices.shape[-1]
    roots, smallest, power = matrices / trace, _SMALLEST_EIGENVALUE, 1
    while smallest < _SERIES_FROM:
        roots, smallest, power = _square_root(roots, smallest), math.sqrt(smallest), 2 * power
    gap = identity - roots
    series = gap / _SERIES_TERMS
    for term in range(_SERIES_TERMS - 1, 0, -1):
        series = gap @ (identity / term + series)
    return trace.log() * identity - power * series


def _rough_log_spectrum(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Log eigenvalues and eigenvectors, in float32 wherever that resolves the smallest."""
    values, vectors = torch.linalg.eigh(matrices.float())
    if (values[:, 0] < _FLOAT32_RESOLVES * values[:, -1]).any():
        values, vectors = torch.linalg.eigh(matrices)
    return values.clamp_min(1e-30).log(), vectors


def rough_log(matrices: Tensor) -> Tensor:
    """The logarithm of (trials, n, n), closely enough to fit on, in about half the time."""
    return _from_spectrum(*_rough_log_spectrum(matrices)).to(matrices.dtype)


def _newton_step(whitened: Tensor) -> Tensor:
    """The move from the identity towards the mean of (trials, n, n), by conjugate gradients."""
    logs, vectors = _rough_log_spectrum(whitened)
    half_gaps = ((logs[:, :, None] - logs[:, None, :]) / 2).abs().clamp_min(1e-8)
    curvature = half_gaps / half_gaps.tanh()
    residual = _from_spectrum(logs, vectors).mean(dim=0)
    step, direction = torch.zeros_like(residual), residual
    size = residual.square().sum()
    enough = max(1e-4 * float(size), 1e-14)
    while size > enough:
        bent = (vectors @ (curvature * (vectors.mT @ direction @ vectors)) @ vectors.mT).mean(dim=0)
        length = size / (direction * bent).sum()
        step, residual = step + length * direction, residual - length * bent
        size, previous = residual.square().sum(), size
        direction = residual + size / previous * direction
    return step.to(whitened.dtype)


def mean_whitener(covariances: Tensor) -> Tensor:
    """(trials, n, n) -> W (n, n), such that the Riemannian mean of W C W' is the identity."""
    # Start midway between the arithmetic and harmonic means, which enclose the Riemannian one.
    whitener = on_eigenvalues(torch.rsqrt, covariances.mean(dim=0))
    inverses = torch.linalg.inv(whiten(covariances, whitener))
    whitener = on_eigenvalues(lambda values: values**0.25, inverses.mean(dim=0)) @ whitener
    for _ in range(_MOST_STEPS):
        step = _newton_step(whiten(covariances, whitener))
        size = float(step.square().sum() / len(step)) ** 0.5
        whitener = torch.linalg.matrix_exp(-step / (2 * max(size, 1))) @ whitener
        if size < _LAST_STEP:
            break
    return whitener


def exact_log(matrices: Tensor) -> Tensor:
    """Return the same as `matrix_log`, sooner, but in a way that does not export."""
    return on_eigenvalues(torch.log, matrices)
