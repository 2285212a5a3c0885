"""The layers that kernels are built of, with their gradients.

Signals lie side by side in the lanes of a vector: signal `s` is lane `s % LANES` of group
`s // LANES`. A line is one group in one trial, (times, LANES). Lines fit in the processor's cache,
so the kernels take each through as many layers as they can. Weights are (inputs or taps, LANES).
An activation returns its value and its slope.

A batch norm is followed by a function that sums up each piece of a line in one number. The forward
pass leaves behind each piece's slope by its samples. The gradient that reaches a sample is then its
slope times one factor for its piece, and needs no pass of its own.

Each lane has its own recursive filter, as a sum of resonators (partial fractions). A resonator's
state is its level and its latest change (Reinsch's form). Unlike the usual coefficients of a
section, that stays accurate in float32 for a narrow band at a high rate.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

from rolandic.common.arrays import Array
from rolandic.training.compiled.compiling import inlined, part
from rolandic.training.compiled.vectors import (
    LANES,
    ROWS,
    add_to,
    aligned_zeros,
    if_less,
    in_lanes,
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
MEAN, INVERSE_DEVIATION, _LEVEL, _TILT = range(4)  # the last two are for `line_gradient`

FORWARDS, BACKWARDS = np.array([1, -1])  # a plain int would be compiled in, once for each
_AT_ONCE = 4
_DAMPING, _PULL, _OF_LEVEL, _OF_CHANGE, _DIRECT = range(5)


@inlined
def _expm1(z: Any) -> Any:
    """Return exp(z) - 1 for z <= 0 in float32, by a short series for z / 32, doubled 5 times."""
    z = if_less(z, -20.0, -20.0, z)
    e = multiply_add(z, 1 / (24 * 32**4), 1 / (6 * 32**3))
    e = z * multiply_add(z, multiply_add(z, e, 1 / (2 * 32**2)), 1 / 32)
    for _ in range(5):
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


@lru_cache(256)  # many signals share a filter
def _fractions(sections: tuple[tuple[float, ...], ...]) -> Array:
    """Return the five coefficients named above, for each real pole or conjugate pair."""
    roots, poles, gain = signal.sos2zpk(np.array(sections))
    gaps = poles[:, None] - poles + np.eye(len(poles))
    residues = gain * np.prod(poles[:, None] - roots, axis=1) / np.prod(gaps, axis=1)
    paired = poles.imag > 0
    residues = np.where(paired, 2 * residues, residues)
    conjugates = np.where(paired, poles.conj(), 0)
    of_change, direct = (residues * conjugates).real, np.zeros(len(poles))
    kept = poles.imag >= 0
    direct[kept.argmax()] = gain
    damping, pull = (poles * conjugates).real, -((1 - poles) * (1 - conjugates)).real
    return np.stack([damping, pull, residues.real - of_change, of_change, direct])[:, kept]


def resonators(filters: Sequence[Array]) -> Array:
    """Convert each signal's sections to the (5, groups, poles, LANES) that `recurse` takes."""
    each = [_fractions(tuple(map(tuple, sections))) for sections in filters]
    n_poles = -(-max(one.shape[1] for one in each) // _AT_ONCE) * _AT_ONCE
    padded = [np.pad(one, ((0, 0), (0, n_poles - one.shape[1]))) for one in each]
    return in_lanes(np.stack(padded, axis=1).astype(np.float32))


@part
def recurse(
    source: Array, offset: Any, filters: Array, g: int, step: int, out: Array
) -> tuple[Any, Any]:
    """Filter a line less `offset` from rest. Returns the result's mean and mean square.

    With BACKWARDS as the `step`, this is the filter's gradient.
    """
    n_times, total, squares = len(source), zeros(1), zeros(1)
    first = 0 if step > 0 else n_times - 1
    for p in range(0, filters.shape[2], _AT_ONCE):
        damping = load(filters, (_DAMPING, g, p), _AT_ONCE)
        pull = load(filters, (_PULL, g, p), _AT_ONCE)
        of_level = load(filters, (_OF_LEVEL, g, p), _AT_ONCE)
        of_change = load(filters, (_OF_CHANGE, g, p), _AT_ONCE)
        direct = load(filters, (_DIRECT, g, p), 1)
        level, change, total, squares = zeros(_AT_ONCE), zeros(_AT_ONCE), zeros(1), zeros(1)
        for i in range(n_times):
            t = first + step * i
            sample = load(source, (t,), 1) - offset
            result = sum_rows(multiply_add(of_level, level, of_change * change))
            result = multiply_add(direct, sample, result)
            if p:
                result += load(out, (t,), 1)
            store(out, (t,), result)
            total, squares = total + result, multiply_add(result, result, squares)
            change = multiply_add(pull, level, multiply_add(damping, change, sample))
            level += change
    return total / n_times, squares / n_times


@part
def band_pass(line: Array, offset: Any, filters: Array, scratch: Array) -> Any:
    """Filter a line less `offset` forwards and backwards, in place. Returns the result's mean."""
    group = FORWARDS - 1  # 0, but not compiled in
    recurse(line, offset, filters, group, FORWARDS, scratch)
    return recurse(scratch, zeros(1), filters, group, BACKWARDS, line)[0]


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
