"""The samples that the kernels read: trials are filtered, and assembled as a batch's plan says."""

import copy
from typing import NamedTuple, Self

import numpy as np

from rolandic.common.arrays import Array, Indices
from rolandic.data.windows import Windows
from rolandic.models.window_filter import BandPass
from rolandic.training.augmentation import AugmentationPlan, piece_edges
from rolandic.training.compiled.compiling import inlined, kernel
from rolandic.training.compiled.filters import band_pass, cascades
from rolandic.training.compiled.layers import mean_of
from rolandic.training.compiled.vectors import (
    LANES,
    Scratch,
    aligned_zeros,
    load,
    load_run,
    load_tile,
    prefetch,
    read_only,
    store,
    store_run,
    store_tile,
)

COPY_BUDGET = 2**26  # bytes; trials beyond it are read and filtered batch by batch
_TRIALS_AT_ONCE = 32


class FilledPlan(NamedTuple):
    """An `AugmentationPlan` with every step filled in, in the form that `assemble` reads."""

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
def assemble(windows: Array, plan: FilledPlan, places: Indices, out: Array) -> None:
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
def filter_signals(signals: Array, filters: Array, line: Array, out: Array) -> None:
    """Apply a `BandPass` to (signals, times), with a `line` to work in."""
    n_times = signals.shape[1]
    assert n_times >= LANES
    for s in range(0, len(signals), LANES):
        for step in range(0, n_times, LANES):
            t = min(step, n_times - LANES)
            store(line, (t,), load_tile(signals, (s, t)))
        band_pass(line, mean_of(line), filters)
        for step in range(0, n_times, LANES):
            t = min(step, n_times - LANES)
            store_tile(out, (s, t), load(line, (t,), LANES))


def batch_of(windows: Array) -> Batch:
    """Return a batch that holds all of these windows as they are."""
    shared = read_only(windows)
    return Batch(shared, np.arange(len(shared)), shared[:0])


class Inputs:
    """The trials that all folds share. A batch is valid until its thread asks for the next."""

    def __init__(self, windows: Windows, own_filter: BandPass, n_times: int) -> None:
        self.windows, self.n_times, sections = windows, n_times, own_filter.sections
        self.filters = None if sections is None else cascades(np.array([sections] * LANES))[0]
        self.shape = windows[np.arange(1)].shape[1:] if len(windows) else (0, n_times)
        n_chans, length = self.shape
        self._allocate()
        self.is_small = 4 * len(windows) * n_chans * length <= COPY_BUDGET
        self._ready: Array | None = None
        if sections is None and isinstance(windows, np.ndarray) and _needs_no_copy(windows):
            self._ready = read_only(windows)
        elif self.is_small:
            ready = np.empty((len(windows), n_chans, length), np.float32)
            for first in range(0, len(windows), _TRIALS_AT_ONCE):
                rows = np.arange(first, min(first + _TRIALS_AT_ONCE, len(windows)))
                ready[rows] = self.filtered(rows).windows
            self._ready = read_only(ready)

    def apart(self) -> Self:
        """Return the same trials, whose batches leave those of this object valid."""
        other = copy.copy(self)
        other._allocate()
        return other

    def _allocate(self) -> None:
        (n_chans, length), n_times = self.shape, self.n_times
        self._line = Scratch(lambda _: aligned_zeros(length, LANES))
        self._passed = Scratch(lambda size: aligned_zeros(size, n_chans, length))
        self._assembled = Scratch(lambda size: aligned_zeros(size, n_chans, n_times))

    @property
    def filters_each_batch(self) -> bool:
        return self._ready is None and self.filters is not None

    def filtered(self, rows: Indices) -> Batch:
        """Return these trials after the network's own band-pass."""
        if self._ready is not None:
            return Batch(self._ready, rows, self._ready[:0])
        raw = batch_of(self.windows[rows])
        if self.filters is None:
            return raw
        out, length = self._passed.for_batch(len(rows))[: len(rows)], self.shape[1]
        signals, line = raw.windows.reshape(-1, length), self._line.for_batch()
        filter_signals(signals, self.filters, line, out.reshape(-1, length))
        return batch_of(out)

    def batch(self, plan: AugmentationPlan, *, copy_all: bool = False) -> Batch:
        """Return the batch that `assembled` defines, copying only the trials that change."""
        batch = self.filtered(plan.rows)
        if is_plain(plan):
            return batch
        size, (n_chans, length) = len(plan.rows), self.shape
        places = np.arange(size)
        donors = places[:, None] if plan.donors is None else plan.donors
        changed = (donors != places[:, None]).any(axis=1) | (copy_all or length != self.n_times)
        orders = np.arange(n_chans)[None].repeat(size, axis=0)
        partners, shares = places, np.ones(size, np.float32)
        if plan.mirrored is not None and plan.mirror_order is not None:
            mirrored = np.asarray(plan.mirrored, bool)
            orders[mirrored] = plan.mirror_order
            changed |= mirrored
        if plan.partners is not None:
            partners, shares = np.array(plan.partners, np.intp), np.array(plan.shares, np.float32)
            changed |= shares != 1
        starts = np.zeros(size, np.intp) if plan.starts is None else np.array(plan.starts, np.intp)
        sources = np.ascontiguousarray(batch.rows[donors], np.intp)
        edges = piece_edges(length, donors.shape[1])
        filled = FilledPlan(sources, edges, orders, partners, shares, starts)
        chosen, rows = places[changed], batch.rows.copy()
        made = self._assembled.for_batch(size)[: len(chosen)]
        assemble(batch.windows, filled, chosen, made)
        rows[chosen] = ~places[: len(chosen)]
        return Batch(batch.windows, rows, read_only(made))


def is_plain(plan: AugmentationPlan) -> bool:
    """Return whether the plan takes its trials without any augmentation."""
    return all(step is None for step in plan[1:])


def _needs_no_copy(windows: Array) -> bool:
    return bool(windows.flags.c_contiguous and windows.dtype == np.float32)
