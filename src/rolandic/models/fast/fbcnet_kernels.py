"""FBCNet's forward and backward pass, with the spatial filters before the filter bank.

Filtering 36 mixtures at every step costs less than reading 9 filtered copies of every channel
from memory would, and it needs no memory to keep them.
"""

import math
from typing import NamedTuple

from rolandic.common.arrays import Array, Indices
from rolandic.models.fast.activations import elu, swish
from rolandic.models.fast.batch_norm import (
    Mode,
    Stage,
    coefficients,
    line_gradient,
    measure,
    norm_gradient,
    tally,
)
from rolandic.models.fast.compiling import kernel, part
from rolandic.models.fast.linear import head, head_gradient, mix, mix_gradient
from rolandic.models.fast.recursion import BACKWARDS, FORWARDS, recurse, remove_mean
from rolandic.models.fast.vectors import load, store, zeros
from rolandic.models.fbcnet import VARIANCE_FLOOR


class Weights(NamedTuple):
    spatial: Array
    norm: Array
    head: Array
    bias: Array


class Design(NamedTuple):
    filters: Array
    uses_swish: bool
    log_variance: bool


class Work(NamedTuple):
    stage: Stage  # its pieces are the variance layer's windows
    factors: Array  # (batch, features): what turns a feature's gradient into its piece's factor
    line: Array
    other_line: Array


@part
def _variances(b: int, g: int, norm: Array, uses_swish: bool, work: Work) -> None:
    """One line's variances, with slopes that still lack the factor 2 / width."""
    stage, width = work.stage, work.stage.width
    mean, scale, bias = coefficients(norm, stage.used, g)
    for p in range(stage.pieces.shape[2]):
        first, total = stage.start + p * width, zeros(1)
        for t in range(first, first + width):
            normalised = (load(stage.values, (b, g, t), 1) - mean) * scale + bias
            value, slope = swish(normalised) if uses_swish else elu(normalised)
            store(work.line, (t,), value)
            store(work.other_line, (t,), slope)
            total += value
        level, squares, slopes, products = total / width, zeros(1), zeros(1), zeros(1)
        for t in range(first, first + width):
            deviation = load(work.line, (t,), 1) - level
            slope = deviation * load(work.other_line, (t,), 1)
            store(stage.slopes, (b, g, t), slope)
            squares += deviation * deviation
            slopes += slope
            products += slope * (load(stage.values, (b, g, t), 1) - mean)
        store(stage.pieces, (b, g, p), squares / width)
        store(stage.sums, (b, g, 2 * p), slopes)
        store(stage.sums, (b, g, 2 * p + 1), products)


@kernel
def forward(
    windows: Array,
    rows: Indices,
    design: Design,
    weights: Weights,
    mode: Mode,
    work: Work,
    scores: Array,
) -> None:
    """`windows` is (trials, 1, chans, times)."""
    stage, n_groups = work.stage, len(weights.norm)
    for b in range(len(rows)):
        for g in range(n_groups):
            mix(windows[rows[b]], weights.spatial[g], work.line)
            remove_mean(work.line)
            recurse(work.line, design.filters, g, FORWARDS, stage.values[b, g])
            tally(stage.values[b, g], stage.tallies[b, g])
    measure(len(rows), weights.norm, mode, stage)
    features = stage.pieces.reshape(len(work.factors), -1)
    for b in range(len(rows)):
        for g in range(n_groups):
            _variances(b, g, weights.norm, design.uses_swish, work)
        for f in range(features.shape[1]):
            variance, work.factors[b, f] = features[b, f], 2 / stage.width
            if design.log_variance:
                work.factors[b, f] *= 0 if variance < VARIANCE_FLOOR else 1 / variance
                features[b, f] = math.log(VARIANCE_FLOOR if variance < VARIANCE_FLOOR else variance)
    head(features, weights.head, weights.bias, scores)


@kernel
def backward(
    windows: Array,
    rows: Indices,
    design: Design,
    weights: Weights,
    upstream: Array,
    work: Work,
    gradient: Weights,
) -> None:
    features = work.stage.pieces.reshape(len(work.factors), -1)
    head_gradient(features, weights.head, upstream, work.factors, gradient.head, gradient.bias)
    norm_gradient(len(rows), work.stage, gradient.norm)
    for b in range(len(rows)):
        for g in range(len(weights.norm)):
            line_gradient(b, g, weights.norm, work.stage, work.other_line)
            recurse(work.other_line, design.filters, g, BACKWARDS, work.line)
            remove_mean(work.line)
            mix_gradient(windows[rows[b]], work.line, gradient.spatial[g])
