"""Trial covariances, the power of spatial filters, and the Riemannian geometry.

ONNX has no eigendecomposition, so what a decision needs is computed by matrix products alone.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from rolandic.common.arrays import Indices
from rolandic.models.networks.devices import at_least_32_bits, full_precision

# In square microvolts. It keeps a flat signal from producing -inf.
POWER_FLOOR = 1e-12

_SMALLEST_EIGENVALUE = 1e-12  # as a share of the trace
_SERIES_FROM, _SERIES_TERMS = 0.6, 20
# Newton's error is about the square of its last step, here the steps' root-mean-square eigenvalue.
_LAST_STEP = 0.1
_MOST_STEPS = 30
_FLOAT32_RESOLVES = 1e-4  # of the largest eigenvalue


def identity_like(matrices: Tensor) -> Tensor:
    return torch.eye(int(matrices.shape[-1]), device=matrices.device).to(matrices.dtype)


def mean_eigenvalue(matrices: Tensor) -> Tensor:
    """Return the mean eigenvalue of matrices (..., n, n), shaped (..., 1, 1)."""
    return (matrices * identity_like(matrices)).sum(-2, keepdim=True).mean(-1, keepdim=True)


def floored_log(power: Tensor) -> Tensor:
    return power.clamp_min(POWER_FLOOR).log()


def covariance(signals: Tensor) -> Tensor:
    """Return the covariance (..., chans, chans) of signals (..., chans, times)."""
    signals = at_least_32_bits(signals)
    centred = signals - signals.mean(dim=-1, keepdim=True)
    with full_precision(signals.device):
        return centred @ centred.transpose(-2, -1) / int(signals.shape[-1])


def oas_covariance(signals: Tensor) -> Tensor:
    """Return a shrunk covariance as scikit-learn's `oas` does, in float64 and never singular."""
    n_chans, n_times = map(int, signals.shape[-2:])
    sample = covariance(signals.double())
    level = mean_eigenvalue(sample) + POWER_FLOOR
    mean_square = (sample / level).square().mean((-2, -1), keepdim=True)
    spread = (n_times + 1) * (mean_square - 1 / n_chans)
    shrinkage = (mean_square + 1) / torch.maximum(spread, mean_square + 1)
    return (1 - shrinkage) * sample + shrinkage * level * identity_like(sample)


def class_means(covariances: Tensor, targets: Tensor, trains: Sequence[Indices]) -> Tensor:
    """Return each class's mean covariance in each training set, as (sets, classes, n, n).

    One product with weights, zero outside the set, spares a copy of the trials for each.
    """
    weights = covariances.new_zeros(len(trains), int(targets.max()) + 1, len(covariances))
    for of_set, train in zip(weights, trains, strict=True):
        of_set[targets[train], train] = 1
    weights /= weights.sum(dim=-1, keepdim=True).clamp_min(1)
    return (weights @ covariances.flatten(1)).unflatten(-1, covariances.shape[1:]).double()


def log_power(covariances: Tensor, filters: Tensor) -> Tensor:
    """Return the log power (trials, filters) of each trial behind the filters (filters, chans)."""
    weights = filters.to(covariances.dtype)
    products = (weights[:, :, None] * weights[:, None, :]).flatten(1)
    return floored_log((covariances.flatten(1) @ products.T).double())


def log_power_by_set(covariances: Tensor, filters: Tensor) -> Tensor:
    """Return the log power (sets, trials, filters) for filters (sets, filters, chans)."""
    power = log_power(covariances, filters.flatten(0, 1))
    return power.unflatten(1, filters.shape[:2]).transpose(0, 1)


def on_eigenvalues(function: Callable[[Tensor], Tensor], matrices: Tensor) -> Tensor:
    """Apply a function to the eigenvalues of symmetric matrices. ONNX cannot export this."""
    values, vectors = torch.linalg.eigh(matrices)
    return _from_spectrum(function(values), vectors)


def whiten(covariances: Tensor, whitener: Tensor) -> Tensor:
    """Return W C W' for each C in (..., n, n). Two tall products are faster than many small."""
    transposed = whitener.transpose(-2, -1)
    return (covariances @ transposed).transpose(-2, -1).contiguous() @ transposed


def matrix_log(matrices: Tensor) -> Tensor:
    """Return the logarithm of positive definite float64 matrices (..., n, n), from products alone.

    Repeated square roots bring the eigenvalues near 1, where a short series converges. Unlike an
    eigendecomposition, this can be exported.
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


def rough_log(matrices: Tensor) -> Tensor:
    """Return the logarithm of (..., n, n), closely enough to fit on, in about half the time."""
    return _from_spectrum(*_rough_log_spectrum(matrices)).to(matrices.dtype)


def mean_whitener(covariances: Tensor) -> Tensor:
    """Return W, such that the Riemannian mean of W C W' over the trials is the identity."""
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
    """Return the same as `matrix_log` by a faster method that cannot be exported."""
    return on_eigenvalues(torch.log, matrices)


def _from_spectrum(values: Tensor, vectors: Tensor) -> Tensor:
    return (vectors * values[..., None, :]) @ vectors.mT


def _square_root(matrices: Tensor, smallest: float) -> Tensor:
    """Run as many scaled Newton-Schulz iterations as eigenvalues in [smallest, 1] need."""
    identity = identity_like(matrices)
    root, inverse_root, worst = matrices, identity, math.sqrt(smallest)
    while worst < 1 - 1e-9:
        bound = max(worst, 0.1)  # bolder scaling would fold the largest eigenvalue onto zero
        scale = math.sqrt(3 / (1 + bound + bound**2))
        step = 1.5 * scale * identity - 0.5 * scale**3 * (inverse_root @ root)
        root, inverse_root = root @ step, step @ inverse_root
        worst = 1.5 * scale * worst - 0.5 * (scale * worst) ** 3
    return root


def _rough_log_spectrum(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log eigenvalues and the eigenvectors, in float32 if that is accurate enough."""
    values, vectors = torch.linalg.eigh(matrices.float())
    if (values[..., 0] < _FLOAT32_RESOLVES * values[..., -1]).any():
        values, vectors = torch.linalg.eigh(matrices)
    return values.clamp_min(1e-30).log(), vectors


def _newton_step(whitened: Tensor) -> Tensor:
    """Return the move from the identity towards the trials' mean, by conjugate gradients."""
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
