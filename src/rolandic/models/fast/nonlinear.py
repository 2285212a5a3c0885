"""Batch norm and activations, on signals laid out as in `linear`.

A norm's state is (groups, 4, LANES), with the rows named below. `used` is (groups, 2, LANES): the
mean and the inverse deviation that the latest forward pass normalised with.
"""

from typing import Any, NamedTuple

from rolandic.common.arrays import Array
from rolandic.models.fast.compiling import inlined, part
from rolandic.models.fast.vectors import if_less, load, sqrt, store, zeros

GAIN, BIAS, RUNNING_MEAN, RUNNING_VARIANCE = range(4)
MEAN, INVERSE_DEVIATION = range(2)


class Mode(NamedTuple):
    training: bool
    momentum: float
    eps: float


@inlined
def _expm1(z: Any) -> Any:
    """exp(z) - 1 for z <= 0, to float32 precision: a short series for z / 32, doubled 5 times."""
    z = if_less(z, -20.0, -20.0, z)
    e = z * (1 / 32 + z * (1 / (2 * 32**2) + z * (1 / (6 * 32**3) + z * (1 / (24 * 32**4)))))
    for _ in range(5):
        e = e * (e + 2.0)
    return e


@inlined
def activation(z: Any, swish: bool) -> tuple[Any, Any]:
    """ELU or swish of a block, and its slope."""
    if swish:
        decay = _expm1(if_less(z, 0.0, z, 0.0 - z)) + 1.0
        gate = if_less(z, 0.0, decay, 1.0) / (decay + 1.0)
        return z * gate, gate * (1.0 + z * (1.0 - gate))
    below = _expm1(if_less(z, 0.0, z, 0.0))
    return if_less(z, below, below, z), below + 1.0


@part
def adopt_statistics(
    mean: Any, variance: Any, count: int, g: int, norm: Array, mode: Mode, used: Array
) -> None:
    """Use a group's batch statistics and track them, or in eval mode use the tracked ones."""
    running_mean = load(norm, (g, RUNNING_MEAN), 1)
    running_variance = load(norm, (g, RUNNING_VARIANCE), 1)
    if mode.training:
        change = variance * (count / (count - 1)) - running_variance
        store(norm, (g, RUNNING_MEAN), running_mean + mode.momentum * (mean - running_mean))
        store(norm, (g, RUNNING_VARIANCE), running_variance + mode.momentum * change)
    else:
        mean, variance = running_mean, running_variance
    store(used, (g, MEAN), mean)
    store(used, (g, INVERSE_DEVIATION), 1.0 / sqrt(variance + mode.eps))


@part
def measure(values: Array, norm: Array, mode: Mode, used: Array) -> None:
    """Find the statistics to normalise `values` with."""
    n_trials, n_groups, n_times, _ = values.shape
    count = n_trials * n_times
    for g in range(n_groups):
        # Sums of distances from a typical value do not cancel, whatever the signal's offset.
        typical, total, squares = load(values, (0, g, n_times // 2), 1), zeros(1), zeros(1)
        for b in range(n_trials if mode.training else 0):
            trial_total, trial_squares = zeros(1), zeros(1)
            for t in range(n_times):
                distance = load(values, (b, g, t), 1) - typical
                trial_total += distance
                trial_squares += distance * distance
            total += trial_total
            squares += trial_squares
        shift = total / count
        adopt_statistics(
            typical + shift, squares / count - shift * shift, count, g, norm, mode, used
        )


@inlined
def scale_and_shift(norm: Array, used: Array, g: int) -> tuple[Any, Any]:
    scale = load(norm, (g, GAIN), 1) * load(used, (g, INVERSE_DEVIATION), 1)
    return scale, load(norm, (g, BIAS), 1) - scale * load(used, (g, MEAN), 1)


@part
def norm_gradient(values: Array, norm: Array, used: Array, flow: Array, gradient: Array) -> None:
    """Turn `flow`, the gradient by the norm's output, into that by its input, `values`."""
    n_trials, n_groups, n_times, _ = values.shape
    count = n_trials * n_times
    for g in range(n_groups):
        mean, inverse = load(used, (g, MEAN), 1), load(used, (g, INVERSE_DEVIATION), 1)
        by_bias, by_gain = zeros(1), zeros(1)
        for b in range(n_trials):
            for t in range(n_times):
                upstream = load(flow, (b, g, t), 1)
                by_bias += upstream
                by_gain += upstream * (load(values, (b, g, t), 1) - mean)
        by_gain = by_gain * inverse
        store(gradient, (g, BIAS), by_bias)
        store(gradient, (g, GAIN), by_gain)
        scale = load(norm, (g, GAIN), 1) * inverse
        level, tilt = by_bias / count, by_gain * inverse / count
        for b in range(n_trials):
            for t in range(n_times):
                explained = level + tilt * (load(values, (b, g, t), 1) - mean)
                store(flow, (b, g, t), scale * (load(flow, (b, g, t), 1) - explained))
