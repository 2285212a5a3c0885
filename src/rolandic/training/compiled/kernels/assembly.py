"""Filtering trials, and putting a batch's windows together from them."""

from typing import NamedTuple

import numpy as np

from rolandic.common.arrays import Array, Indices
from rolandic.training.compiled.kernels.compiling import inlined, kernel
from rolandic.training.compiled.kernels.recursion import band_pass, mean_of
from rolandic.training.compiled.kernels.runs import (
    load_run,
    load_tile,
    prefetch,
    store_run,
    store_tile,
)
from rolandic.training.compiled.kernels.vectors import LANES, load, store


class Plan(NamedTuple):
    """A `Draw` with every step filled in, in the form that `assemble` reads."""

    sources: Indices  # (batch, pieces)
    edges: Indices
    orders: Indices  # (batch, chans)
    partners: Indices
    shares: Array
    starts: Indices


class Batch(NamedTuple):
    """Place `b` holds `windows[rows[b]]`, or `made[~rows[b]]` where that row is negative."""

    windows: Array
    rows: Indices
    made: Array


@inlined
def window_of(batch: Batch, b: int) -> Array:
    """Return the window at place `b` as (1, chans, times), which is what `mix` takes."""
    row = batch.rows[b]
    return batch.made[~row : ~row + 1] if row < 0 else batch.windows[row : row + 1]


@kernel
def assemble(windows: Array, plan: Plan, places: Indices, out: Array) -> None:
    """Make the windows at these places of the batch."""
    sources, edges, orders, partners, shares, starts = plan
    for n in range(len(places)):
        b = places[n]
        start, share, rest, partner = starts[b], shares[b], np.float32(1) - shares[b], partners[b]
        assert 0 <= start <= windows.shape[2] - out.shape[2]
        for p in range(len(edges) - 1):
            first, stop = max(edges[p], start), min(edges[p + 1], start + out.shape[2])
            own, other = sources[b, p], sources[partner, p]
            if stop - first < LANES:
                for t in range(first, stop):
                    for c in range(out.shape[1]):
                        mixed = rest * windows[other, orders[partner, c], t]
                        out[n, c, t - start] = share * windows[own, orders[b, c], t] + mixed
                continue
            for c in range(out.shape[1]):
                i, j = orders[b, c], orders[partner, c]
                for step in range(first, stop, LANES):
                    t = min(step, stop - LANES)  # the last run overlaps
                    prefetch(windows, (own, i + 4, t))
                    run = load_run(windows, (own, i, t))
                    if rest:
                        run = share * run + rest * load_run(windows, (other, j, t))
                    store_run(out, (n, c, t - start), run)


@kernel
def filter_signals(signals: Array, filters: Array, lines: Array, out: Array) -> None:
    """Apply a `BandPass` to (signals, times), with two `lines` to work in."""
    line, n_times = lines[0], signals.shape[1]
    assert n_times >= LANES
    for s in range(0, len(signals), LANES):
        for step in range(0, n_times, LANES):
            t = min(step, n_times - LANES)
            store(line, (t,), load_tile(signals, (s, t)))
        band_pass(line, mean_of(line), filters, lines[1])
        for step in range(0, n_times, LANES):
            t = min(step, n_times - LANES)
            store_tile(out, (s, t), load(line, (t,), LANES))
