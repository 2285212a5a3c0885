"""A different recursive filter in each lane, as a sum of resonators (partial fractions).

A resonator's state is its level and its latest change (Reinsch's form). Unlike the usual
coefficients of a section, that stays accurate in float32 for a narrow band at a high rate.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import signal

from rolandic.common.arrays import Array
from rolandic.training.compiled.kernels.compiling import part
from rolandic.training.compiled.kernels.layout import in_lanes
from rolandic.training.compiled.kernels.vectors import (
    ROWS,
    load,
    multiply_add,
    store,
    sum_rows,
    zeros,
)

FORWARDS, BACKWARDS = np.array([1, -1])  # a plain int would be compiled in, once for each
_AT_ONCE = 4
_DAMPING, _PULL, _OF_LEVEL, _OF_CHANGE, _DIRECT = range(5)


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
