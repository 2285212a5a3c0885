"""The summed power spectrum of many signals, by a fast Fourier transform in each lane.

Two real signals share a transform as its real and imaginary part. What that adds to the power at
one frequency it takes from the negative one, so it cancels in an autocorrelation.
"""

from typing import Any, NamedTuple

import numpy as np

from rolandic.common.arrays import Array, Indices
from rolandic.training.compiled.kernels.compiling import inlined, part
from rolandic.training.compiled.kernels.layout import aligned_zeros
from rolandic.training.compiled.kernels.runs import load_tile
from rolandic.training.compiled.kernels.vectors import (
    LANES,
    add_to,
    load,
    spread,
    store,
    sum_rows,
    zeros,
)

_FIRST_LANES = np.tri(LANES + 1, LANES, -1, np.float32)  # row n has n ones


class Spectrum(NamedTuple):
    lines: Array  # the real and the imaginary part
    power: Array  # a line, in the order that the transform leaves
    places: Indices  # of each frequency in that order
    turns: Array  # (length, 6): cosine and sine of once, twice and three times each angle
    halves_first: bool  # whether the length is no power of four
    folded: Array  # the power at each frequency and its negative


def new_spectrum(least: int) -> Spectrum:
    """Allocate the arrays for signals of `least` samples, padded to the next power of two."""
    n_bits = max(4, (least - 1).bit_length())
    length, frequencies = 2**n_bits, np.zeros(1, np.intp)
    for radix in [4] * (n_bits // 2) + [2] * (n_bits % 2):
        frequencies = (np.arange(radix)[:, None] + radix * frequencies).ravel()
    turns = np.exp(-2j * np.pi * np.outer(np.arange(length), [1, 2, 3]) / length)
    return Spectrum(
        aligned_zeros(2, length + 34, LANES),  # the gap keeps the parts in different cache sets
        aligned_zeros(length, LANES),
        np.argsort(frequencies),
        turns.astype(np.complex64).view(np.float32),
        bool(n_bits % 2),
        np.zeros(length // 2 + 1),
    )


@inlined
def _store_turned(z: Array, at: int, real: Any, imag: Any, turns: Array, j: int, n: int) -> None:
    cosine, sine = spread(turns, (j, 2 * n - 2), 1, 1), spread(turns, (j, 2 * n - 1), 1, 1)
    store(z, (0, at), real * cosine - imag * sine)
    store(z, (1, at), real * sine + imag * cosine)


@inlined
def _butterfly(z: Array, at: int, gap: int) -> tuple[Any, ...]:
    """Return the transform of four numbers, as real and imaginary parts in turn."""
    ar, ai = load(z, (0, at), 1), load(z, (1, at), 1)
    br, bi = load(z, (0, at + gap), 1), load(z, (1, at + gap), 1)
    cr, ci = load(z, (0, at + 2 * gap), 1), load(z, (1, at + 2 * gap), 1)
    dr, di = load(z, (0, at + 3 * gap), 1), load(z, (1, at + 3 * gap), 1)
    ar, ai, cr, ci = ar + cr, ai + ci, ar - cr, ai - ci
    br, bi, dr, di = br + dr, bi + di, br - dr, bi - di
    return ar + br, ai + bi, cr + di, ci - dr, ar - br, ai - bi, cr - di, ci + dr


@part
def _add_power(spectrum: Spectrum) -> Any:
    """Transform `lines` and add to `power`. Returns each lane's sum of both lines."""
    z, turns, power = spectrum.lines, spectrum.turns, spectrum.power
    length = span = len(power)
    if spectrum.halves_first:
        span //= 2
        for j in range(span):
            ar, ai = load(z, (0, j), 1), load(z, (1, j), 1)
            br, bi = load(z, (0, j + span), 1), load(z, (1, j + span), 1)
            store(z, (0, j), ar + br)
            store(z, (1, j), ai + bi)
            _store_turned(z, j + span, ar - br, ai - bi, turns, j, 1)
    while span > 4:
        gap, stride = span // 4, length // span
        for block in range(stride):
            for j in range(gap):
                at = block * span + j
                ar, ai, br, bi, cr, ci, dr, di = _butterfly(z, at, gap)
                store(z, (0, at), ar)
                store(z, (1, at), ai)
                _store_turned(z, at + gap, br, bi, turns, j * stride, 1)
                _store_turned(z, at + 2 * gap, cr, ci, turns, j * stride, 2)
                _store_turned(z, at + 3 * gap, dr, di, turns, j * stride, 3)
        span = gap
    for at in range(0, length, 4):
        ar, ai, br, bi, cr, ci, dr, di = _butterfly(z, at, 1)
        add_to(power, (at,), ar * ar + ai * ai)
        add_to(power, (at + 1,), br * br + bi * bi)
        add_to(power, (at + 2,), cr * cr + ci * ci)
        add_to(power, (at + 3,), dr * dr + di * di)
    return sum_rows(load(z, (0, 0), 4) + load(z, (1, 0), 4))


@part
def add_signals(signals: Array, first: int, spectrum: Spectrum) -> Any:
    """Add the power of 2 * LANES rows of (signals, times). Returns their sums, two in a lane."""
    (n_signals, n_times), lines = signals.shape, spectrum.lines
    for half in range(2):
        s = first + half * LANES
        present = load(_FIRST_LANES, (max(0, min(LANES, n_signals - s)),), 1)
        for start in range(0, n_times, LANES):
            t = min(start, n_times - LANES)  # the last tile overlaps
            store(lines, (half, t), present * load_tile(signals, (s, t)))
        for t in range(n_times, len(spectrum.power)):
            store(lines, (half, t), zeros(1))
    return _add_power(spectrum)


@part
def take_autocorrelation(spectrum: Spectrum, out: Array) -> None:
    """Write the first lags of the circular autocorrelation of all signals, and clear `power`."""
    power, folded, length = spectrum.power, spectrum.folded, len(spectrum.power)
    for f in range(len(folded)):
        folded[f] = 0
    for f in range(length):
        place, total = spectrum.places[f], 0.0
        for lane in range(LANES):
            total += power[place, lane]
        folded[min(f, length - f)] += total
        store(power, (place,), zeros(1))
    for lag in range(len(out)):
        total = 0.0
        for f in range(len(folded)):
            total += folded[f] * spectrum.turns[f * lag & length - 1, 0]
        out[lag] = total / length
