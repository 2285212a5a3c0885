"""Linear layers and their gradients.

Signals lie side by side in the lanes of a vector: signal `s` is lane `s % LANES` of group
`s // LANES`. A line is one group in one trial, (times, LANES). Lines fit in the processor's cache,
so the kernels take each through as many layers as they can. Weights are (inputs or taps, LANES).
"""

from rolandic.common.arrays import Array
from rolandic.models.fast.compiling import part
from rolandic.models.fast.vectors import ROWS, add_to, load, spread, spread_clipped, store, zeros


@part
def mix(inputs: Array, weights: Array, out: Array) -> None:
    """A line of weighted sums of the channels of `inputs`, which is (parts, chans, times)."""
    n_parts, n_chans, n_times = inputs.shape
    assert n_times >= ROWS
    for first in range(0, n_times, ROWS):
        t, total = min(first, n_times - ROWS), zeros(ROWS)  # the last block overlaps
        for p in range(n_parts):
            for c in range(n_chans):
                total += load(weights, (p * n_chans + c,), 1) * spread(inputs, (p, c, t), ROWS, 2)
        store(out, (t,), total)


@part
def mix_gradient(inputs: Array, upstream: Array, gradient: Array) -> None:
    """Add the gradient of `mix` by its weights."""
    n_parts, n_chans, n_times = inputs.shape
    for p in range(n_parts):
        of_part = gradient[p * n_chans : (p + 1) * n_chans]
        for c in range(0, n_chans, ROWS):
            total = zeros(ROWS)
            for t in range(n_times):
                total += load(upstream, (t,), 1) * spread_clipped(inputs, (p, c, t), ROWS, 1)
            add_to(of_part, (c,), total)


@part
def correlate(padded: Array, taps: Array, out: Array) -> None:
    """out[t] = the sum of taps[k] * padded[t + k], where `padded` has ROWS rows to spare.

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
    """(batch, features), (outputs, features) -> (batch, outputs)."""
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
    factors: Array,
    by_weights: Array,
    by_bias: Array,
) -> None:
    """Add to the head's gradients, and replace the features with theirs times `factors`."""
    for b in range(len(upstream)):
        for o in range(len(by_bias)):
            by_bias[o] += upstream[b, o]
        for f in range(weights.shape[1]):
            total = 0.0
            for o in range(len(by_bias)):
                by_weights[o, f] += upstream[b, o] * features[b, f]
                total += upstream[b, o] * weights[o, f]
            features[b, f] = total * factors[b, f]
