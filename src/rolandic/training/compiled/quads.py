"""Spatial filters for lines that hold four trials, a quad, so that few lanes stay empty.

Each signal has four neighbouring lanes, and its weights have a copy in each. In a line, those lanes
are the quad's trials. In a mixture, they are four successive samples of one trial, because that is
how a window lies in memory. Transposing squares turns the one into the other.

A trial's mixtures are (GROUPS, quarter of the samples, LANES). Where four does not divide the
samples, the last row overlaps the one before it.
"""

from typing import Any

from rolandic.common.arrays import Array
from rolandic.training.compiled.compiling import inlined, part
from rolandic.training.compiled.vectors import (
    LANES,
    add_to,
    load,
    load_across,
    multiply_add,
    prefetch,
    repeat_run,
    stack,
    store,
    sum_rows,
    transpose_squares,
    unstack,
    zeros,
)

QUAD = 4
GROUPS = 3 if LANES == 16 else 2  # mixed at once, with all sums and factors in registers
_STRETCH = 128  # rows of each group that stay in the first cache

Four = tuple[Any, Any, Any, Any]


@inlined
def _four(first: int, step: int, last: int) -> Four:
    return first, min(first + step, last), min(first + 2 * step, last), min(first + 3 * step, last)


@inlined
def _accumulated(sums: Four, factors: Any, window: Array, channels: Four, times: Four) -> Four:
    """Add to each sum the `factors` times the four samples of its channel from its time on."""
    return (
        multiply_add(factors, repeat_run(window, (channels[0], times[0]), QUAD), sums[0]),
        multiply_add(factors, repeat_run(window, (channels[1], times[1]), QUAD), sums[1]),
        multiply_add(factors, repeat_run(window, (channels[2], times[2]), QUAD), sums[2]),
        multiply_add(factors, repeat_run(window, (channels[3], times[3]), QUAD), sums[3]),
    )


@inlined
def _of_group(sums: Four, g: int) -> Any:
    a, b, c, d = sums
    return stack((unstack(a)[g], unstack(b)[g], unstack(c)[g], unstack(d)[g]))


@part
def mix_trial(window: Array, weights: Array, mixtures: Array) -> None:
    """Write the weighted sums of a window's channels, for up to GROUPS groups of weights."""
    last = window.shape[1] - QUAD
    assert last >= 0
    for n in range(0, mixtures.shape[1], QUAD):
        times = _four(min(QUAD * n, last), QUAD, last)
        sums = zeros(GROUPS), zeros(GROUPS), zeros(GROUPS), zeros(GROUPS)
        for c in range(len(window)):
            prefetch(window, (c, times[0] + 48))  # more streams than the processor follows
            factors = load_across(weights, (0, c), GROUPS)
            sums = _accumulated(sums, factors, window, (c, c, c, c), times)
        for g in range(GROUPS):
            store(mixtures, (g, n), _of_group(sums, g))


@part
def trial_gradient(window: Array, by_mixtures: Array, gradient: Array) -> None:
    """Add the gradient of `mix_trial` by its weights, which `sum_copies` must then complete."""
    for first in range(0, by_mixtures.shape[1], _STRETCH):
        for c in range(0, len(window), QUAD):
            channels = _four(c, 1, len(window) - 1)
            sums = zeros(GROUPS), zeros(GROUPS), zeros(GROUPS), zeros(GROUPS)
            for n in range(first, min(first + _STRETCH, by_mixtures.shape[1])):
                t = min(QUAD * n, window.shape[1] - QUAD)
                prefetch(window, (c + QUAD, QUAD * QUAD * n))  # on through the next four channels
                slopes = load_across(by_mixtures, (0, n), GROUPS)
                sums = _accumulated(sums, slopes, window, channels, (t, t, t, t))
            for g in range(len(gradient)):
                add_to(gradient, (g, c), _of_group(sums, g))


@inlined
def _to_trials(array: Array, first: int, g: int, k: int, block: Any) -> None:
    """Transpose a block's squares, and store a row in each of the four trials from `first` on."""
    rows = unstack(transpose_squares(block))
    for j in range(QUAD):
        store(array, (first + j, g, k), rows[j])


@part
def join_trials(mixtures: Array, g: int, line: Array) -> Any:
    """Make a line of one group of up to four trials' mixtures, and return its mean."""
    n_whole, totals = len(line) // QUAD, zeros(QUAD)
    for n in range(mixtures.shape[2]):
        block = transpose_squares(load_across(mixtures, (0, g, n), QUAD))
        store(line, (min(QUAD * n, len(line) - QUAD),), block)
        if n < n_whole:
            totals += block
    total = sum_rows(totals)
    for t in range(QUAD * n_whole, len(line)):
        total += load(line, (t,), 1)
    return total / len(line)


@part
def split_trials(line: Array, offset: Any, g: int, by_mixtures: Array) -> None:
    """Write the gradient of `join_trials`, given that by its line plus `offset`."""
    n_whole, n_left = len(line) // QUAD, len(line) % QUAD
    for n in range(n_whole):
        _to_trials(by_mixtures, 0, g, n, load(line, (QUAD * n,), QUAD) - offset)
    if n_left:  # the samples that overlap must not count twice
        (_, a, b, c), none = unstack(load(line, (len(line) - QUAD,), QUAD) - offset), zeros(1)
        block = stack((none, a if n_left > 2 else none, b if n_left > 1 else none, c))
        _to_trials(by_mixtures, 0, g, n_whole, block)


@inlined
def store_by_trial(array: Array, q: int, g: int, k: int, row: Any) -> None:
    """Store a quad's row in (batch, groups, n, LANES), with a copy in each of a signal's lanes."""
    _to_trials(array, QUAD * q, g, k, stack((row, row, row, row)))


@inlined
def load_by_trial(array: Array, q: int, g: int, k: int) -> Any:
    """Undo `store_by_trial`."""
    return unstack(transpose_squares(load_across(array, (QUAD * q, g, k), QUAD)))[0]


@part
def sum_copies(gradient: Array) -> None:
    """Give each of a weight's four copies the sum of their gradients."""
    for g in range(len(gradient)):
        for c in range(gradient.shape[1]):
            row = load(gradient, (g, c), 1)
            store(gradient, (g, c), sum_rows(transpose_squares(stack((row, row, row, row)))))
