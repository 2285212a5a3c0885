"""Linear layers and their gradients.

Signals lie side by side in the lanes of a vector: signal `s` is lane `s % LANES` of group
`s // LANES`. A line is one group in one trial, (times, LANES). Lines fit in the processor's cache,
so the kernels take each through as many layers as they can. Weights are (inputs or taps, LANES).
"""

from typing import Any

from rolandic.common.arrays import Array
from rolandic.training.compiled.kernels.compiling import inlined, part
from rolandic.training.compiled.kernels.runs import prefetch
from rolandic.training.compiled.kernels.vectors import (
    ROWS,
    add_to,
    load,
    multiply_add,
    spread,
    spread_clipped,
    store,
    zeros,
)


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
