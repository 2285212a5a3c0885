"""The layers that kernels are built of, with their gradients.

Signals lie side by side in the lanes of a vector: signal `s` is lane `s % LANES` of group
`s // LANES`. A line is one group in one trial, (times, LANES). Lines fit in the processor's cache,
so the kernels take each through as many layers as they can. Weights are (inputs or taps, LANES).
An activation returns its value and its slope.

A batch norm is followed by a function that sums up each piece of a line in one number. The gradient
that reaches a sample is its piece's slope by it, times one factor for the piece. The forward pass
sums up those slopes, so that the norm's own gradient needs no pass over the samples.
"""

from typing import Any, NamedTuple

from rolandic.common.arrays import Array
from rolandic.training.compiled.compiling import inlined, part
from rolandic.training.compiled.vectors import (
    LANES,
    ROWS,
    add_to,
    aligned_zeros,
    if_less,
    load,
    multiply_add,
    prefetch,
    spread,
    spread_clipped,
    sqrt,
    store,
    sum_rows,
    zeros,
)

# The rows of a norm's state, (groups, 4, LANES)...
GAIN, BIAS, RUNNING_MEAN, RUNNING_VARIANCE = range(4)
# ...and of `used`, which has the same shape and holds what the current step has found.
MEAN, INVERSE_DEVIATION, LEVEL, TILT = range(4)  # the last two come from `norm_gradient`


@inlined
def _expm1(z: Any) -> Any:
    """Return exp(z) - 1 for z <= 0 in float32, by a polynomial for z / 8, doubled 3 times.

    The coefficients are a minimax fit of the result, whose relative error they keep below 2e-8.
    """
    z = if_less(z, -17.4, -17.4, z)  # below that, the result rounds to -1
    e = multiply_add(z, 0.000928954118 / 8**6, 0.00790608971 / 8**5)
    e = multiply_add(z, multiply_add(z, e, 0.0414935827 / 8**4), 0.166638162 / 8**3)
    e = z * multiply_add(z, multiply_add(z, e, 0.499998603 / 8**2), 1 / 8)
    for _ in range(3):
        e = e * (e + 2.0)
    return e


@inlined
def elu(z: Any) -> tuple[Any, Any]:
    below = _expm1(if_less(z, 0.0, z, 0.0))
    return if_less(z, below, below, z), below + 1.0


@inlined
def swish(z: Any) -> tuple[Any, Any]:
    decay = _expm1(if_less(z, 0.0, z, 0.0 - z)) + 1.0
    gate = if_less(z, 0.0, decay, 1.0) / (decay + 1.0)
    return z * gate, gate * (1.0 + z * (1.0 - gate))


@inlined
def _mixed(inputs: Array, weights: Array, g: int, t: int) -> Any:
    (n_parts, n_chans, _), total = inputs.shape, zeros(ROWS)
    for p in range(n_parts):
        for c in range(n_chans):
            weight = load(weights, (g, p * n_chans + c), 1)
            total = multiply_add(weight, spread(inputs, (p, c, t), ROWS, 2), total)
    return total


@part
def mix(inputs: Array, weights: Array, out: Array, start: int) -> None:
    """Write weighted sums of the channels of `inputs` (parts, chans, times) to each group."""
    n_times = inputs.shape[2]
    assert n_times >= ROWS
    for first in range(0, n_times, ROWS):
        t = min(first, n_times - ROWS)  # the last block overlaps
        for c in range(inputs.shape[1]):  # more streams than the processor follows by itself
            prefetch(inputs, (0, c, t + 4 * ROWS))
        for g in range(len(weights)):
            store(out, (g, start + t), _mixed(inputs, weights, g, t))


@part
def mix_gradient(inputs: Array, upstream: Array, gradient: Array) -> None:
    """Add the gradient of `mix` by one group's weights."""
    n_parts, n_chans, n_times = inputs.shape
    for p in range(n_parts):
        of_part = gradient[p * n_chans : (p + 1) * n_chans]
        for c in range(0, n_chans, ROWS):
            total = zeros(ROWS)
            for t in range(n_times):
                slope = load(upstream, (t,), 1)
                total = multiply_add(slope, spread_clipped(inputs, (p, c, t), ROWS, 1), total)
            add_to(of_part, (c,), total)


@part
def correlate(padded: Array, taps: Array, out: Array) -> None:
    """Set out[t] to the sum of taps[k] * padded[t + k]. `padded` must have ROWS rows to spare.

    This is a convolution layer, and with the right arguments both of its gradients.
    """
    whole = len(taps) - len(taps) % ROWS
    for t in range(0, len(out), ROWS):
        total = zeros(ROWS)
        for first in range(0, whole, ROWS):
            for k in range(ROWS):  # unrolled, so that neighbouring taps share their loads
                total += load(taps, (first + k,), 1) * load(padded, (t + first + k,), ROWS)
        for k in range(whole, len(taps)):
            total += load(taps, (k,), 1) * load(padded, (t + k,), ROWS)
        store(out, (t,), total)


@part
def head(features: Array, weights: Array, bias: Array, scores: Array) -> None:
    """Apply the last layer: (batch, features), (outputs, features) -> (batch, outputs)."""
    for b in range(len(scores)):
        for o in range(len(bias)):
            total = bias[o]
            for f in range(weights.shape[1]):
                total += weights[o, f] * features[b, f]
            scores[b, o] = total


@part
def head_gradient(
    features: Array,
    weights: Array,
    upstream: Array,
    by_features: Array,
    factors: Array,
    by_weights: Array,
    by_bias: Array,
) -> None:
    """Add to the head's gradients, and overwrite `features` with their gradient times `factors`.

    `by_features` is a gradient that reaches the features directly. It may have no rows.
    """
    for b in range(len(upstream)):
        for o in range(len(by_bias)):
            by_bias[o] += upstream[b, o]
        for f in range(weights.shape[1]):
            total = 0.0
            for o in range(len(by_bias)):
                by_weights[o, f] += upstream[b, o] * features[b, f]
                total += upstream[b, o] * weights[o, f]
            features[b, f] = total * factors[b, f]
    for b in range(len(by_features)):
        for f in range(weights.shape[1]):
            features[b, f] += by_features[b, f] * factors[b, f]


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
    width: int


def new_stage(size: int, n_groups: int, n_times: int, width: int, count: int) -> Stage:
    values, tallies, slopes, sums, pieces = (
        aligned_zeros(size, n_groups, length, LANES)
        for length in (n_times, 2, n_times, 2 * count, count)
    )
    used = aligned_zeros(n_groups, 4, LANES)
    return Stage(values, tallies, used, slopes, sums, pieces, width)


@part
def tally(line: Array, out: Array) -> None:
    """Write a line's mean and variance to `out`."""
    # Sums of distances from a typical value do not cancel, whatever the signal's offset.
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
        store(stage.used, (g, LEVEL), by_bias / count)
        store(stage.used, (g, TILT), by_scale * inverse * inverse / count)


@part
def line_gradient(b: int, g: int, norm: Array, stage: Stage, out: Array) -> None:
    """Write the gradient by one line of values. `norm_gradient` must have run."""
    mean, scale, _ = coefficients(norm, stage.used, g)
    level, tilt = load(stage.used, (g, LEVEL), 1), load(stage.used, (g, TILT), 1)
    n_pieces, n_times = stage.pieces.shape[2], stage.values.shape[2]
    # The samples after the last piece still count in the statistics.
    for p in range(n_pieces + 1):
        factor = load(stage.pieces, (b, g, p), 1) if p < n_pieces else zeros(1)
        for t in range(p * stage.width, (p + 1) * stage.width if p < n_pieces else n_times):
            explained = level + tilt * (load(stage.values, (b, g, t), 1) - mean)
            store(out, (t,), scale * (factor * load(stage.slopes, (b, g, t), 1) - explained))


@part
def mean_of(line: Array) -> Any:
    whole, blocks = len(line) - len(line) % ROWS, zeros(ROWS)
    for t in range(0, whole, ROWS):
        blocks += load(line, (t,), ROWS)
    total = sum_rows(blocks)
    for t in range(whole, len(line)):
        total += load(line, (t,), 1)
    return total / len(line)


@part
def subtract(line: Array, level: Any) -> None:
    for t in range(len(line)):
        store(line, (t,), load(line, (t,), 1) - level)
