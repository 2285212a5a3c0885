"""Linear layers and their gradients.

Signals lie side by side in the lanes of a vector: (batch, groups, times, LANES), where signal `s`
is lane `s % LANES` of group `s // LANES`. A layer's weights are (groups, inputs or taps, LANES).
"""

from rolandic.common.arrays import Array, Indices
from rolandic.models.fast.compiling import part
from rolandic.models.fast.vectors import add_to, load, spread, store, zeros

ROWS = 8  # sums in flight: enough to keep two multipliers busy


@part
def mix(inputs: Array, rows: Indices, weights: Array, out: Array) -> None:
    """Weighted sums of the channels of `inputs[rows]`, which is (trials, parts, chans, times)."""
    _, n_parts, n_chans, n_times = inputs.shape
    for b in range(len(rows)):
        trial = rows[b]
        for g in range(len(weights)):
            for t in range(0, n_times, ROWS):
                total = zeros(ROWS)
                for p in range(n_parts):
                    for c in range(n_chans):
                        samples = spread(inputs, (trial, p, c, t), ROWS, 3)
                        total += load(weights, (g, p * n_chans + c), 1) * samples
                store(out, (b, g, t), total)


@part
def mix_gradient(inputs: Array, rows: Indices, upstream: Array, gradient: Array) -> None:
    """Add the gradient of `mix` by its weights."""
    _, n_parts, n_chans, n_times = inputs.shape
    for b in range(len(rows)):
        trial = rows[b]
        for g in range(len(gradient)):
            for p in range(n_parts):
                for c in range(0, n_chans, ROWS):
                    total = zeros(ROWS)
                    for t in range(n_times):
                        samples = spread(inputs, (trial, p, c, t), ROWS, 2)
                        total += load(upstream, (b, g, t), 1) * samples
                    add_to(gradient, (g, p * n_chans + c), total)


@part
def _pad(values: Array, b: int, g: int, before: int, n_needed: int, line: Array) -> None:
    for t in range(n_needed + ROWS):
        inside = 0 <= t - before < values.shape[2]
        store(line, (t,), load(values, (b, g, t - before), 1) if inside else zeros(1))


@part
def convolve(values: Array, taps: Array, flipped: bool, out: Array, line: Array) -> None:
    """Filter each signal with its own taps, padded alike on both sides to the length of `out`.

    With `flipped` taps this is the gradient by the input. `line` is scratch.
    """
    n_taps, n_times = taps.shape[1], out.shape[2]
    n_padded = n_times + n_taps - 1
    first, step = (n_taps - 1, -1) if flipped else (0, 1)
    for b in range(len(out)):
        for g in range(len(taps)):
            _pad(values, b, g, (n_padded - values.shape[2]) // 2, n_padded, line)
            for t in range(0, n_times, ROWS):
                total = zeros(ROWS)
                for k in range(n_taps):
                    total += load(taps, (g, first + step * k), 1) * load(line, (t + k,), ROWS)
                store(out, (b, g, t), total)


@part
def convolve_gradient(values: Array, upstream: Array, gradient: Array, line: Array) -> None:
    """Add the gradient of `convolve` by its taps."""
    n_taps, n_times = gradient.shape[1], upstream.shape[2]
    for b in range(len(upstream)):
        for g in range(len(gradient)):
            _pad(values, b, g, n_taps // 2, n_times + n_taps - 1, line)
            for k in range(0, n_taps, ROWS):
                total = zeros(ROWS)
                for t in range(n_times):
                    total += load(upstream, (b, g, t), 1) * load(line, (t + k,), ROWS)
                add_to(gradient, (g, k), total)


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
    features: Array, weights: Array, upstream: Array, by_weight: Array, by_bias: Array
) -> None:
    """Add the gradients by the weights and the bias, and replace the features with theirs."""
    for b in range(len(upstream)):
        for o in range(len(by_bias)):
            slope = upstream[b, o]
            by_bias[o] += slope
            for f in range(weights.shape[1]):
                by_weight[o, f] += slope * features[b, f]
        for f in range(weights.shape[1]):
            features[b, f] = 0
        for o in range(len(by_bias)):
            slope = upstream[b, o]
            for f in range(weights.shape[1]):
                features[b, f] += slope * weights[o, f]
