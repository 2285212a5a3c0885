"""Recursive filters on lines. Each lane has its own cascade of second-order sections.

A section's state is its level and its latest change (Reinsch's form). Unlike the usual coefficients
of a section, that stays accurate in float32 for a narrow band at a high rate. A band near the
Nyquist frequency is mirrored to a low one, by changing the sign of every other sample.
"""

from typing import Any

import numpy as np

from rolandic.common.arrays import Array
from rolandic.training.compiled.compiling import inlined, part
from rolandic.training.compiled.vectors import (
    aligned_zeros,
    in_lanes,
    load,
    multiply_add,
    stack,
    store,
    unstack,
    zeros,
)

FORWARDS, BACKWARDS = np.array([1, -1])  # a plain int would be compiled in, once for each
_YES, _NO = np.array([True, False])  # likewise
_AT_ONCE = 4  # sections
# Each section has the first four. The gain and the sign alternate between even and odd samples.
_DAMPING, _PULL, _OF_LEVEL, _OF_CHANGE, _GAIN, _SIGN, _IS_UNUSUAL = range(7)
_IDENTITY = (1, -2, 1, 1, -2, 1)  # a section whose coefficients here are all 0
_HIGH = 1.5  # the `a1` of poles at about three quarters of the Nyquist frequency


def cascades(sections: Array) -> Array:
    """Convert SciPy's (signals, sections, 6) to the (groups, 7, sections, LANES) of `recurse`."""
    flips = np.where(sections[..., 4].mean(axis=1, keepdims=True) > _HIGH, -1, 1)
    mirrored = sections * flips[..., None] ** np.array([0, 1, 0, 0, 1, 0])
    padding = np.tile(_IDENTITY, (len(sections), -sections.shape[1] % _AT_ONCE, 1))
    b0, b1, b2, _, a1, a2 = np.moveaxis(np.concatenate([mirrored, padding], axis=1), -1, 0)
    signs = flips ** np.arange(b0.shape[1])
    gains = b0.reshape(len(b0), -1, _AT_ONCE).prod(axis=2).repeat(_AT_ONCE, axis=1)
    of_change = 1 - (b2 / b0).astype(np.float32)  # exactly 0 for zeros on the unit circle
    # The usual filters, of an even order and not mirrored, need a quarter fewer products.
    is_unusual = np.full_like(b0, of_change.any() or flips.min() < 0)
    rows = [-2 - a1, -1 - a1 - a2, (b0 + b1 + b2) / b0, of_change, signs * gains, signs, is_unusual]
    arranged = in_lanes(np.stack(rows)).swapaxes(0, 1)
    filters = aligned_zeros(*arranged.shape)
    filters[:] = arranged
    return filters


@inlined
def _through_sections(
    line: Array, offset: Any, filters: Array, s: int, step: int, out: Array, is_unusual: bool
) -> tuple[Any, Any]:
    """Filter a line by the four sections from `s` on. Returns the result's sum and its squares'."""
    damping, pull = load(filters, (_DAMPING, s), _AT_ONCE), load(filters, (_PULL, s), _AT_ONCE)
    of_level, start = load(filters, (_OF_LEVEL, s), _AT_ONCE), 0 if step > 0 else len(line) - 1
    level, change, total, squares = zeros(_AT_ONCE), zeros(_AT_ONCE), zeros(1), zeros(1)
    first, second, third = zeros(1), zeros(1), zeros(1)
    # Each section is a sample behind the one before it, so that none waits for another.
    for i in range(len(line) + _AT_ONCE - 1):
        read, written = min(i, len(line) - 1), max(i - _AT_ONCE + 1, 0)
        gain = load(filters, (_GAIN, s + (i & 1)), 1)
        sample = gain * (load(line, (start + step * read,), 1) - offset)
        inputs = stack((sample, first, second, third))
        bend = multiply_add(damping, change, multiply_add(pull, level, inputs))
        level += change
        outputs = multiply_add(of_level, level, bend)
        if is_unusual:
            outputs = multiply_add(load(filters, (_OF_CHANGE, s), _AT_ONCE), change, outputs)
        change += bend
        first, second, third, result = unstack(outputs)
        if is_unusual:
            result = result * load(filters, (_SIGN, written & 1), 1)
        store(out, (start + step * written,), result)
        total, squares = total + result, multiply_add(result, result, squares)
    return total, squares


@part
def recurse(line: Array, offset: Any, filters: Array, step: int, out: Array) -> tuple[Any, Any]:
    """Filter a line less `offset` from rest. Returns the result's mean and mean square.

    With BACKWARDS as the `step`, this is the filter's gradient. `out` may be the line itself.
    """
    total, squares = zeros(1), zeros(1)
    for s in range(0, filters.shape[1], _AT_ONCE):
        if filters[_IS_UNUSUAL, 0, 0]:  # each call becomes a loop of its own, without branches
            total, squares = _through_sections(line, offset, filters, s, step, out, _YES)
        else:
            total, squares = _through_sections(line, offset, filters, s, step, out, _NO)
        line, offset = out, zeros(1)
    return total / len(line), squares / len(line)


@part
def band_pass(line: Array, offset: Any, filters: Array) -> Any:
    """Filter a line less `offset` forwards and backwards, in place. Returns the result's mean."""
    recurse(line, offset, filters, FORWARDS, line)
    return recurse(line, zeros(1), filters, BACKWARDS, line)[0]
