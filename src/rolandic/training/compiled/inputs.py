"""From a plan for a batch to the samples that the kernels read."""

import numpy as np

from rolandic.common.arrays import Array, Indices
from rolandic.data.windows import Windows
from rolandic.models.window_filter import BandPass
from rolandic.training.compiled.kernels.assembly import Batch, Plan, assemble, filter_signals
from rolandic.training.compiled.kernels.layout import Scratch, aligned_zeros, read_only
from rolandic.training.compiled.kernels.recursion import resonators
from rolandic.training.compiled.kernels.vectors import LANES
from rolandic.training.draw import Draw, piece_edges

COPY_BUDGET = 2**26  # bytes; trials beyond it are read and filtered batch by batch
_TRIALS_AT_ONCE = 32


def batch_of(windows: Array) -> Batch:
    """Return a batch that holds all of these windows as they are."""
    shared = read_only(windows)
    return Batch(shared, np.arange(len(shared)), shared[:0])


class Inputs:
    """The trials that all folds share. A batch is valid until its thread asks for the next."""

    def __init__(self, windows: Windows, own_filter: BandPass, n_times: int) -> None:
        self.windows, self.n_times, sections = windows, n_times, own_filter.sections
        self.filters = None if sections is None else resonators([sections] * LANES)
        self.shape = windows[np.arange(1)].shape[1:] if len(windows) else (0, n_times)
        n_chans, length = self.shape
        self._lines = Scratch(lambda _: aligned_zeros(2, length, LANES))
        self._passed = Scratch(lambda size: aligned_zeros(size, n_chans, length))
        self._assembled = Scratch(lambda size: aligned_zeros(size, n_chans, n_times))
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
        signals, lines = raw.windows.reshape(-1, length), self._lines.for_batch()
        filter_signals(signals, self.filters, lines, out.reshape(-1, length))
        return batch_of(out)

    def batch(self, draw: Draw, *, copy_all: bool = False) -> Batch:
        """Return the batch that `assembled` defines, copying only the trials that change."""
        batch = self.filtered(draw.rows)
        if is_plain(draw):
            return batch
        size, (n_chans, length) = len(draw.rows), self.shape
        places = np.arange(size)
        donors = places[:, None] if draw.donors is None else draw.donors
        changed = (donors != places[:, None]).any(axis=1) | (copy_all or length != self.n_times)
        orders = np.arange(n_chans)[None].repeat(size, axis=0)
        partners, shares = places, np.ones(size, np.float32)
        if draw.mirrored is not None and draw.mirror_order is not None:
            mirrored = np.asarray(draw.mirrored, bool)
            orders[mirrored] = draw.mirror_order
            changed |= mirrored
        if draw.partners is not None:
            partners, shares = np.array(draw.partners, np.intp), np.array(draw.shares, np.float32)
            changed |= shares != 1
        starts = np.zeros(size, np.intp) if draw.starts is None else np.array(draw.starts, np.intp)
        sources = np.ascontiguousarray(batch.rows[donors], np.intp)
        plan = Plan(sources, piece_edges(length, donors.shape[1]), orders, partners, shares, starts)
        chosen, rows = places[changed], batch.rows.copy()
        made = self._assembled.for_batch(size)[: len(chosen)]
        assemble(batch.windows, plan, chosen, made)
        rows[chosen] = ~places[: len(chosen)]
        return Batch(batch.windows, rows, read_only(made))


def is_plain(draw: Draw) -> bool:
    """Return whether the draw takes its trials without any augmentation."""
    return all(step is None for step in draw[1:])


def _needs_no_copy(windows: Array) -> bool:
    return bool(windows.flags.c_contiguous and windows.dtype == np.float32)
