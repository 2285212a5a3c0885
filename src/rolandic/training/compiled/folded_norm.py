"""A batch norm after a convolution, folded into its taps, with exact gradients.

The mean and variance of the convolution's output follow from the moments of its input at each pair
of lags. Each moment is the autocorrelation at the lags' distance, less the few products that the
convolution's ends leave out, so the cost hardly grows with the number of taps.

The autocorrelation comes from a fast Fourier transform in each lane. Two real signals share a
transform as its real and imaginary part. What that adds to the power at one frequency it takes from
the negative one, so it cancels in an autocorrelation.
"""

from typing import Any, NamedTuple

import numpy as np

from rolandic.common.arrays import Array, Indices
from rolandic.training.compiled.compiling import brief_kernel, inlined, kernel, part
from rolandic.training.compiled.layers import (
    GAIN,
    INVERSE_DEVIATION,
    Mode,
    adopt_statistics,
    coefficients,
)
from rolandic.training.compiled.vectors import (
    LANES,
    ROWS,
    add_to,
    aligned_zeros,
    load,
    load_run,
    load_tile,
    n_vectors,
    spread,
    spread_clipped,
    store,
    store_run,
    sum_rows,
    zeros,
)

_FIRST_LANES = np.tri(LANES + 1, LANES, -1, np.float32)  # row n has n ones

_HEAD, _TAIL, _WRAP = range(3)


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


class Lags(NamedTuple):
    spectrum: Spectrum
    n_wrapped: int  # samples at each end that meet in the circular autocorrelation
    ends: Array  # (2, signals, width): the first and last samples of the signals in hand
    end_sums: Array  # (2, width), over all signals
    products: Array  # (3, groups, width, LANES): head by head, tail by tail, and head by tail
    totals: Array  # a row
    correlation: Array


def new_lags(n_times: int, n_taps: int) -> Lags:
    spectrum = new_spectrum(max(n_times, n_taps))
    n_wrapped = max(0, n_times + n_taps - 1 - len(spectrum.power))
    n_groups = max(1, n_vectors(max(n_taps // 2, n_wrapped)))
    width = n_groups * LANES
    ends, sums = aligned_zeros(2, 2 * LANES, width), aligned_zeros(2, width)
    products, totals = aligned_zeros(3, n_groups, width, LANES), aligned_zeros(1, LANES)
    return Lags(spectrum, n_wrapped, ends, sums, products, totals, np.zeros(n_taps))


@inlined  # as a call, it rounds otherwise once the kernel comes from the cache
def _add_ends(signals: Array, first: int, half: int, lags: Lags) -> None:
    """Add the sums and products of the first and last samples of 2 * LANES signals."""
    ends, sums, products = lags.ends, lags.end_sums, lags.products
    n_times, width, count = signals.shape[1], ends.shape[2], min(2 * LANES, len(signals) - first)
    for end in range(2):
        start = end * (n_times - width)
        for i in range(0, width, LANES):
            total = load_run(sums, (end, i))
            for s in range(count):
                if n_times >= width:
                    store_run(ends, (end, s, i), load_run(signals, (first + s, start + i)))
                else:
                    for t in range(max(0, start + i), min(n_times, start + i + LANES)):
                        ends[end, s, t - start] = signals[first + s, t]
                total += load_run(ends, (end, s, i))
            store_run(sums, (end, i), total)
    # Only a triangle of each kind of product is needed.
    for kind in range(3):
        left, right = int(kind == _TAIL), int(kind != _HEAD)
        low, high = (width - half, width) if kind == _TAIL else (0, half)
        high, shift = (lags.n_wrapped, width - lags.n_wrapped) if kind == _WRAP else (high, 0)
        for i in range(low - low % ROWS, high, ROWS):
            for g in range((i + shift) // LANES, -(-(high + shift) // LANES)):
                block = zeros(ROWS)
                for s in range(count):
                    run = load_run(ends, (right, s, g * LANES))
                    block += run * spread(ends, (left, s, i), ROWS, 2)
                add_to(products, (kind, g, i), block)


@inlined
def _product(products: Array, kind: int, left: int, right: int) -> float:
    return float(products[kind, right // LANES, left, right % LANES])


@part
def _clear(flat: Array) -> None:
    for i in range(len(flat)):
        flat[i] = 0


@kernel
def lag_moments(signals: Array, lags: Lags, out: Array) -> None:
    """Write the mean products of the signals' lags, then the lags' means: (taps + 1, taps)."""
    n_taps, width, products = out.shape[1], lags.ends.shape[2], lags.products
    half, totals = n_taps // 2, zeros(1)
    _clear(products.reshape(-1))
    _clear(lags.end_sums.reshape(-1))
    for first in range(0, len(signals), 2 * LANES):
        totals += add_signals(signals, first, lags.spectrum)
        _add_ends(signals, first, half, lags)
    take_autocorrelation(lags.spectrum, lags.correlation)
    store(lags.totals, (0,), totals)
    share = 1 / (len(signals) * (signals.shape[1] + 2 * half - n_taps + 1))
    # Tap j misses the head before j - half, and the tail from `missed` + j on.
    missed, gap = width + half - n_taps + 1, len(lags.spectrum.power) - signals.shape[1]
    for lag in range(n_taps):
        total = lags.correlation[lag]
        for i in range(lag - gap):
            total -= _product(products, _WRAP, i, i + gap + width - lag)
        for i in range(missed, width - lag):
            total -= _product(products, _TAIL, i, i + lag)
        for j in range(n_taps - lag):
            out[j, j + lag] = out[j + lag, j] = total * share
            if missed + j + lag < width:
                total += _product(products, _TAIL, missed + j, missed + j + lag)
            if half <= j < 2 * half - lag:
                total -= _product(products, _HEAD, j - half, j - half + lag)
    total = 0.0
    for lane in range(LANES):
        total += lags.totals[0, lane]
    for i in range(missed, width):
        total -= lags.end_sums[_TAIL, i]
    for j in range(n_taps):
        out[n_taps, j] = total * share
        if missed + j < width:
            total += lags.end_sums[_TAIL, missed + j]
        if half <= j < 2 * half:
            total -= lags.end_sums[_HEAD, j - half]


class Folding(NamedTuple):
    moments: Array  # of the batch
    used: Array
    pull: Array  # the lags' covariance times the taps
    taps: Array  # times the norm's scale


def new_folding(n_groups: int, n_taps: int) -> Folding:
    used, pull, taps = (aligned_zeros(n_groups, length, LANES) for length in (4, n_taps, n_taps))
    return Folding(aligned_zeros(n_taps + 1, n_taps), used, pull, taps)


@brief_kernel
def blend(each: Array, rows: Indices, n_others: int, out: Array) -> None:
    """Turn `out`, the mean moments of `n_others` trials, into the mean with `each[rows]` too."""
    share = np.float32(1 / (len(rows) + n_others))
    for i in range(len(out)):
        out[i] = share * n_others * out[i] if n_others else 0
    for row in rows:
        for i in range(len(out)):
            out[i] += share * each[row, i]


@part
def fold_norm(taps: Array, norm: Array, mode: Mode, count: int, folding: Folding) -> None:
    """Fill in `folding` from its moments, which are means over `count` values."""
    moments, used, pull, folded = folding
    n_taps = taps.shape[1]
    for g in range(len(taps)):
        mean, variance = zeros(1), zeros(1)
        if mode.training:
            for k in range(n_taps):
                mean += load(taps, (g, k), 1) * moments[n_taps, k]
            for j in range(0, n_taps, ROWS):
                total = 0.0 - mean * spread_clipped(moments, (n_taps, j), ROWS, 1)
                for k in range(n_taps):
                    total += load(taps, (g, k), 1) * spread_clipped(moments, (k, j), ROWS, 1)
                store(pull, (g, j), total)
            for k in range(n_taps):
                variance += load(taps, (g, k), 1) * load(pull, (g, k), 1)
        adopt_statistics(mean, variance, count, g, norm, mode, used)
        _, scale, _ = coefficients(norm, used, g)
        for k in range(n_taps):
            store(folded, (g, k), scale * load(taps, (g, k), 1))


@part
def unfold_gradient(
    taps: Array, norm: Array, folding: Folding, by_taps: Array, by_norm: Array
) -> None:
    """Turn `by_taps`, the gradient by the folded taps, into those by the taps and the gain.

    Nothing flows through the norm's mean or bias, because the next norm removes both.
    """
    for g in range(len(taps)):
        by_scale = zeros(1)
        for k in range(taps.shape[1]):
            by_scale += load(by_taps, (g, k), 1) * load(taps, (g, k), 1)
        inverse = load(folding.used, (g, INVERSE_DEVIATION), 1)
        store(by_norm, (g, GAIN), by_scale * inverse)
        scale, by_pull = load(norm, (g, GAIN), 1) * inverse, by_scale * inverse * inverse
        for k in range(taps.shape[1]):
            remainder = load(by_taps, (g, k), 1) - by_pull * load(folding.pull, (g, k), 1)
            store(by_taps, (g, k), scale * remainder)
