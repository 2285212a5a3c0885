"""The moments of a convolution's input at each pair of lags, for `folded_norm`.

Each is the autocorrelation at the lags' distance, less the few products that the convolution's
ends leave out. The cost therefore hardly grows with the number of taps.
"""

from typing import NamedTuple

import numpy as np

from rolandic.common.arrays import Array
from rolandic.training.compiled.kernels.compiling import inlined, kernel, part
from rolandic.training.compiled.kernels.layout import aligned_zeros, n_vectors
from rolandic.training.compiled.kernels.runs import load_run, store_run
from rolandic.training.compiled.kernels.spectrum import (
    Spectrum,
    add_signals,
    new_spectrum,
    take_autocorrelation,
)
from rolandic.training.compiled.kernels.vectors import LANES, ROWS, add_to, spread, store, zeros

_HEAD, _TAIL, _WRAP = range(3)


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
