"""Batch norm, followed by any function that sums up each piece of a line in one number.

The forward pass leaves behind each piece's slope by its samples. The gradient that reaches a
sample is then its slope times one factor for its piece, and needs no pass of its own.
"""

from typing import Any, NamedTuple

from rolandic.common.arrays import Array
from rolandic.training.compiled.kernels.compiling import inlined, part
from rolandic.training.compiled.kernels.layout import aligned_zeros
from rolandic.training.compiled.kernels.vectors import LANES, load, sqrt, store, sum_rows, zeros

# The rows of a norm's state, (groups, 4, LANES)...
GAIN, BIAS, RUNNING_MEAN, RUNNING_VARIANCE = range(4)
# ...and of `used`, which has the same shape and holds what the current step has found.
MEAN, INVERSE_DEVIATION, _LEVEL, _TILT = range(4)  # the last two are for `line_gradient`


class Mode(NamedTuple):
    training: bool
    momentum: float
    eps: float


class Stage(NamedTuple):
    """The working arrays of one norm. All but `used` start with (batch, groups)."""

    values: Array  # the lines to normalise
    tallies: Array  # each line's mean and variance
    used: Array
    slopes: Array  # lines: the pieces' slopes by the normalised values
    sums: Array  # two for each piece: of its slopes, and of slopes times values less their mean
    pieces: Array  # the results, and later their factors
    start: int  # of the first piece
    width: int


def new_stage(size: int, n_groups: int, n_times: int, start: int, width: int, count: int) -> Stage:
    values, tallies, slopes, sums, pieces = (
        aligned_zeros(size, n_groups, length, LANES)
        for length in (n_times, 2, n_times, 2 * count, count)
    )
    used = aligned_zeros(n_groups, 4, LANES)
    return Stage(values, tallies, used, slopes, sums, pieces, start, width)


@part
def tally(line: Array, out: Array) -> None:
    # Sums of distances from a typical value do not cancel, whatever the signal's offset.
    """Write a line's mean and variance to `out`."""
    typical, totals, powers = load(line, (len(line) // 2,), 1), zeros(4), zeros(4)
    whole = len(line) - len(line) % 4
    for t in range(0, whole, 4):
        distances = load(line, (t,), 4) - typical
        totals += distances
        powers += distances * distances
    total, squares = sum_rows(totals), sum_rows(powers)
    for t in range(whole, len(line)):
        distance = load(line, (t,), 1) - typical
        total += distance
        squares += distance * distance
    shift = total / len(line)
    store(out, (0,), typical + shift)
    store(out, (1,), squares / len(line) - shift * shift)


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
def measure(n_trials: int, norm: Array, mode: Mode, stage: Stage) -> None:
    """Find the statistics to normalise with, from the lines' tallies."""
    for g in range(len(norm)):
        mean, variance = zeros(1), zeros(1)
        for b in range(n_trials):
            mean += load(stage.tallies, (b, g, 0), 1) / n_trials
        for b in range(n_trials):
            distance = load(stage.tallies, (b, g, 0), 1) - mean
            variance += (load(stage.tallies, (b, g, 1), 1) + distance * distance) / n_trials
        count = n_trials * stage.values.shape[2]
        adopt_statistics(mean, variance, count, g, norm, mode, stage.used)


@inlined
def coefficients(norm: Array, used: Array, g: int) -> tuple[Any, Any, Any]:
    """Return the mean, scale and bias with which the norm gives (value - mean) * scale + bias."""
    scale = load(norm, (g, GAIN), 1) * load(used, (g, INVERSE_DEVIATION), 1)
    return load(used, (g, MEAN), 1), scale, load(norm, (g, BIAS), 1)


@part
def norm_gradient(n_trials: int, stage: Stage, gradient: Array) -> None:
    """Write the gradient by the gain and the bias. `stage.pieces` must hold the factors."""
    count = n_trials * stage.values.shape[2]
    for g in range(len(gradient)):
        by_bias, by_scale = zeros(1), zeros(1)
        for b in range(n_trials):
            for p in range(stage.pieces.shape[2]):
                factor = load(stage.pieces, (b, g, p), 1)
                by_bias += factor * load(stage.sums, (b, g, 2 * p), 1)
                by_scale += factor * load(stage.sums, (b, g, 2 * p + 1), 1)
        inverse = load(stage.used, (g, INVERSE_DEVIATION), 1)
        store(gradient, (g, BIAS), by_bias)
        store(gradient, (g, GAIN), by_scale * inverse)
        store(stage.used, (g, _LEVEL), by_bias / count)
        store(stage.used, (g, _TILT), by_scale * inverse * inverse / count)


@part
def line_gradient(b: int, g: int, norm: Array, stage: Stage, out: Array) -> None:
    """Write the gradient by one line of values. `norm_gradient` must have run."""
    mean, scale, _ = coefficients(norm, stage.used, g)
    level, tilt = load(stage.used, (g, _LEVEL), 1), load(stage.used, (g, _TILT), 1)
    n_pieces, n_times = stage.pieces.shape[2], stage.values.shape[2]
    # The samples before the first piece and after the last still count in the statistics.
    for p in range(-1, n_pieces + 1):
        factor = load(stage.pieces, (b, g, p), 1) if 0 <= p < n_pieces else zeros(1)
        first = 0 if p < 0 else stage.start + p * stage.width
        for t in range(first, n_times if p == n_pieces else stage.start + (p + 1) * stage.width):
            explained = level + tilt * (load(stage.values, (b, g, t), 1) - mean)
            store(out, (t,), scale * (factor * load(stage.slopes, (b, g, t), 1) - explained))
