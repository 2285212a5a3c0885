"""A different recursive filter in each lane, as a sum of decaying rotations (partial fractions).

Unlike the coefficients of a section, a rotation stays accurate in float32 for a narrow band.
"""

from collections.abc import Sequence

import numpy as np
from scipy import signal

from rolandic.common.arrays import Array
from rolandic.models.fast.compiling import part
from rolandic.models.fast.twin import in_lanes
from rolandic.models.fast.vectors import load, store, sum_rows, zeros

FORWARDS, BACKWARDS = np.array([1, -1])  # a plain int would be compiled in, once for each
_AT_ONCE = 4
_POLE_REAL, _POLE_IMAG, _RESIDUE_REAL, _RESIDUE_IMAG, _DIRECT = range(5)


def _fractions(sections: Array) -> Array:
    """The five rows named above, with a column for each real pole or conjugate pair."""
    roots, poles, gain = signal.sos2zpk(sections)
    gaps = poles[:, None] - poles + np.eye(len(poles))
    residues = gain * np.prod(poles[:, None] - roots, axis=1) / np.prod(gaps, axis=1)
    residues = np.where(poles.imag > 0, 2 * residues, residues)
    direct = np.zeros(len(poles))
    kept = poles.imag >= 0
    direct[kept.argmax()] = gain
    return np.stack([poles.real, poles.imag, residues.real, residues.imag, direct])[:, kept]


def rotations(filters: Sequence[Array]) -> Array:
    """Each signal's sections -> (5, groups, poles, LANES), for `recurse`."""
    each = [_fractions(sections) for sections in filters]
    n_poles = -(-max(one.shape[1] for one in each) // _AT_ONCE) * _AT_ONCE
    padded = [np.pad(one, ((0, 0), (0, n_poles - one.shape[1]))) for one in each]
    return in_lanes(np.stack(padded, axis=1).astype(np.float32))


@part
def recurse(source: Array, filters: Array, g: int, step: int, out: Array) -> None:
    """Filter a line from rest with a group's filters. A `step` BACKWARDS gives the gradient."""
    n_times = len(source)
    first = 0 if step > 0 else n_times - 1
    for p in range(0, filters.shape[2], _AT_ONCE):
        pole_real = load(filters, (_POLE_REAL, g, p), _AT_ONCE)
        pole_imag = load(filters, (_POLE_IMAG, g, p), _AT_ONCE)
        residue_real = load(filters, (_RESIDUE_REAL, g, p), _AT_ONCE)
        residue_imag = load(filters, (_RESIDUE_IMAG, g, p), _AT_ONCE)
        direct = load(filters, (_DIRECT, g, p), 1)
        real, imag = zeros(_AT_ONCE), zeros(_AT_ONCE)
        for i in range(n_times):
            t = first + step * i
            sample = load(source, (t,), 1)
            result = direct * sample + sum_rows(residue_real * real - residue_imag * imag)
            store(out, (t,), result + load(out, (t,), 1) if p else result)
            real, imag = (
                pole_real * real + (sample - pole_imag * imag),
                pole_real * imag + pole_imag * real,
            )


@part
def remove_mean(values: Array) -> None:
    """Centre a line. This is its own gradient."""
    total = zeros(1)
    for t in range(len(values)):
        total += load(values, (t,), 1)
    mean = total / len(values)
    for t in range(len(values)):
        store(values, (t,), load(values, (t,), 1) - mean)
