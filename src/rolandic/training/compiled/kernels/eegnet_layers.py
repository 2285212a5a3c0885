"""The parts of EEGNet's kernels."""

from typing import NamedTuple

from rolandic.common.arrays import Array
from rolandic.models.networks.eegnet import FIRST_POOL
from rolandic.training.compiled.kernels.activations import elu
from rolandic.training.compiled.kernels.batch_norm import Stage, coefficients
from rolandic.training.compiled.kernels.compiling import part
from rolandic.training.compiled.kernels.layout import aligned_zeros
from rolandic.training.compiled.kernels.linear import correlate
from rolandic.training.compiled.kernels.vectors import (
    LANES,
    ROWS,
    add_to,
    load,
    store,
    sum_rows,
    zeros,
)


class Convolution(NamedTuple):
    """The working arrays of one convolution. Their margins stay zero."""

    inputs: Array  # (batch, groups) lines that start at `before`
    before: int
    n_times: int
    upstream: Array  # one line of the gradient by the output, which starts at `upstream_before`
    upstream_before: int
    n_out: int
    taps: Array  # scratch


def new_convolution(size: int, n_groups: int, n_times: int, n_taps: int) -> Convolution:
    before = n_taps // 2
    n_padded = n_times + 2 * before
    inputs = aligned_zeros(size, n_groups, n_padded + ROWS, LANES)
    upstream, taps = aligned_zeros(n_padded + ROWS, LANES), aligned_zeros(n_taps, LANES)
    n_out = n_padded - n_taps + 1
    return Convolution(inputs, before, n_times, upstream, n_taps - 1 - before, n_out, taps)


@part
def input_line(layer: Convolution, b: int, g: int) -> Array:
    return layer.inputs[b, g, layer.before : layer.before + layer.n_times]


@part
def upstream_line(layer: Convolution) -> Array:
    return layer.upstream[layer.upstream_before : layer.upstream_before + layer.n_out]


@part
def convolution_gradient(
    layer: Convolution, b: int, g: int, taps: Array, by_taps: Array, by_input: Array
) -> None:
    """Add to the gradient by the taps and write that by the input, from `upstream_line`."""
    correlate(layer.inputs[b, g], upstream_line(layer), layer.taps)
    for k in range(len(taps)):
        add_to(by_taps, (k,), load(layer.taps, (k,), 1))
        store(layer.taps, (k,), load(taps, (len(taps) - 1 - k,), 1))
    correlate(layer.upstream, layer.taps, by_input)


@part
def add_shift(g: int, spatial: Array, norm: Array, used: Array, line: Array) -> None:
    """Add the first norm's shift, which is alike in all channels, as a spatial filter sums it."""
    total = zeros(1)
    for c in range(spatial.shape[1]):
        total += load(spatial, (g, c), 1)
    mean, scale, bias = coefficients(norm, used, g)
    for t in range(len(line)):
        add_to(line, (t,), total * (bias - mean * scale))


@part
def pool(b: int, g: int, norm: Array, stage: Stage, kept: Array, out: Array) -> None:
    """Apply the norm and ELU, and write each piece's sum times its entry in `kept`."""
    mean, scale, bias = coefficients(norm, stage.used, g)
    for p in range(len(out)):
        total, slopes, products = zeros(1), zeros(1), zeros(1)
        for t in range(p * stage.width, (p + 1) * stage.width, FIRST_POOL):  # divides both widths
            centred = load(stage.values, (b, g, t), FIRST_POOL) - mean
            value, slope = elu(centred * scale + bias)
            store(stage.slopes, (b, g, t), slope)
            total += sum_rows(value)
            slopes += sum_rows(slope)
            products += sum_rows(slope * centred)
        store(out, (p,), total * load(kept, (b, g, p), 1))
        store(stage.sums, (b, g, 2 * p), slopes)
        store(stage.sums, (b, g, 2 * p + 1), products)


@part
def multiply(line: Array, factors: Array) -> None:
    for t in range(len(line)):
        store(line, (t,), load(line, (t,), 1) * load(factors, (t,), 1))


@part
def transpose(weights: Array, out: Array) -> None:
    """Turn the weights of a `mix` into those that carry its gradient back."""
    for i in range(weights.shape[1]):
        for o in range(out.shape[1]):
            out[i // LANES, o, i % LANES] = weights[o // LANES, i, o % LANES]


@part
def sum_over_copies(gradient: Array, depth: int, n_signals: int) -> None:
    """Give each of a temporal filter's `depth` copies the sum of their gradients."""
    for k in range(gradient.shape[1]):
        for first in range(0, n_signals, depth):
            total = 0.0
            for s in range(first, first + depth):
                total += gradient[s // LANES, k, s % LANES]
            for s in range(first, first + depth):
                gradient[s // LANES, k, s % LANES] = total
