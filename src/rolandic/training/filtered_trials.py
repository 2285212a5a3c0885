"""Trials after a network's own filter: computed once, and kept on its device where they fit."""

import copy
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from rolandic.common.arrays import Array, Indices
from rolandic.data.trials import Trials
from rolandic.data.windows import SharedFrames, Windows, mapped, size_in_bytes
from rolandic.models.network import Network
from rolandic.models.networks.devices import sent
from rolandic.models.networks.frames import Stretches
from rolandic.models.threads import in_batches, one_thread_each
from rolandic.models.window_filter import BandPass
from rolandic.training.batches import in_order, owners

_LARGEST_FILE = 2**31  # bytes; more is filtered on the device, and there once if it fits
_BYTES_AT_ONCE = 2**24
_SHARE_OF_FREE_MEMORY = 0.25  # the rest is for the steps, and for other fits on the same device


def filtered_once(windows: Windows, own_filter: nn.Module) -> Windows | None:
    """Return the windows after the filter, or None if they are too many or the filter may learn.

    The filter reads each window alone, so all folds can share the result. Unless that is small, it
    lies in a temporary file.
    """
    if not isinstance(own_filter, BandPass):
        return None
    if own_filter.changes_nothing:
        return windows
    if len(windows) * windows[np.arange(1)].nbytes > _LARGEST_FILE:
        return None
    on_host = copy.deepcopy(own_filter).cpu().float()
    with one_thread_each():
        return mapped(lambda some: in_batches(on_host, some).numpy(), windows)


def room_on(device: torch.device) -> float:
    """Return the bytes of trials that one fit may keep there. The CPU reads them where they lie."""
    if device.type == "cuda":
        unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return _SHARE_OF_FREE_MEMORY * (torch.cuda.mem_get_info(device)[0] + unused)
    if device.type == "mps":
        free = torch.mps.recommended_max_memory() - torch.mps.driver_allocated_memory()
        return _SHARE_OF_FREE_MEMORY * free
    return 0


class FilteredBatch(NamedTuple):
    """A batch as a training step reads it. Its labels are arrays, or tensors on another device."""

    windows: Any  # a tensor after the network's own filter, or `Stretches` of its frames
    targets: Array | Tensor  # in the units of its scores
    owners: Indices | Tensor  # (2, batch): the subjects' and the sessions' numbers


class FilteredTrials:
    """One fit's trials as its network reads them, kept on the device if they fit there.

    `filtered` are their windows from `filtered_once`, if it has given any.
    """

    def __init__(
        self, trials: Trials, filtered: Windows | None, network: Network, device: torch.device
    ) -> None:
        self.trials, self.network, self.device = trials, network, device
        self.targets = network.standardised(trials.targets)
        self._source = trials.windows if filtered is None else filtered
        self._filter: nn.Module = network.own_filter if filtered is None else nn.Identity()
        self._kept: Tensor | None = None
        if isinstance(network.own_filter, BandPass):
            # The network around a LightningModule of the user's stays on the host.
            self._filter = copy.deepcopy(self._filter).float().to(device)
            with suppress(torch.OutOfMemoryError):  # another process may have been quicker
                self._kept = self._uploaded()

    @cached_property
    def dtype(self) -> torch.dtype:
        """The type of the network's weights, once Lightning has set their precision."""
        return next(self.network.parameters()).dtype

    @cached_property
    def owners(self) -> Indices:
        return owners(self.trials, np.arange(len(self.trials)))

    def windows(self, rows: Indices) -> Tensor:
        if self._kept is None:
            return self._read(rows)
        return self._kept.index_select(0, sent(rows, self.device))

    def batch(self, rows: Indices) -> FilteredBatch:
        windows = self.windows(rows).to(self.dtype)
        return FilteredBatch(windows, self.targets[rows], self.owners[:, rows])

    def _read(self, rows: Indices) -> Tensor:
        windows: Tensor = self._filter(sent(self._source[rows], self.device))
        return windows

    def _uploaded(self) -> Tensor | None:
        rows, room = np.arange(len(self._source)), room_on(self.device)
        if not room or len(rows) * (one := self._read(rows[:1])).nbytes > room:
            return None
        kept = one.new_empty(len(rows), *one.shape[1:])
        for some in in_order(rows, max(1, _BYTES_AT_ONCE // one.nbytes)):
            kept[some[0] : some[-1] + 1] = self._read(some)
        return kept


class FramedTrials(FilteredTrials):
    """One fit's trials as the frames that they share. A batch holds `Stretches` of those."""

    _source: SharedFrames

    def batch(self, rows: Indices) -> FilteredBatch:
        held, starts = self._source.frames_of(rows)
        if self._kept is None:
            frames = sent(self._source.frames[held], self.device)
        else:
            frames = self._kept.index_select(0, sent(held, self.device))
        stretches = Stretches(frames.to(self.dtype), sent(starts, self.device))
        return FilteredBatch(stretches, self.targets[rows], self.owners[:, rows])

    def _uploaded(self) -> Tensor | None:
        frames = self._source.frames
        fits = size_in_bytes(frames) <= room_on(self.device)
        return sent(frames[:], self.device) if fits else None


class LazyBatch:
    """A batch of filtered trials that behaves like a `TrialBatch` for the user's code.

    The user's code sees the raw windows. If it reads or changes them, the training step uses those
    windows instead of the filtered ones.
    """

    def __init__(self, source: FilteredTrials, rows: Indices) -> None:
        self._source, self._rows = source, rows

    @cached_property
    def windows(self) -> Tensor:
        return self._sent(self._source.trials.windows[self._rows])

    @cached_property
    def targets(self) -> Tensor:
        targets = self._source.trials.targets[self._rows]
        has_classes = self._source.trials.layout.goal == "classes"
        return self._sent(targets.astype("int64" if has_classes else "float32"))

    @cached_property
    def subjects(self) -> Tensor:
        return self._sent(self._source.owners[0, self._rows])

    @cached_property
    def sessions(self) -> Tensor:
        return self._sent(self._source.owners[1, self._rows])

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: Any) -> Any:
        return (self.windows, self.targets)[index]

    def __iter__(self) -> Any:
        return iter((self.windows, self.targets))

    def filtered_for(self, network: Network) -> FilteredBatch | None:
        """Return the stored filtered batch, or None if other code may have changed the batch."""
        was_read = vars(self).keys() & {"windows", "targets", "subjects", "sessions"}
        if was_read or network is not self._source.network:
            return None
        return self._source.batch(self._rows)

    def _sent(self, values: Array) -> Tensor:
        tensor = sent(values, self._source.device)
        return tensor.to(self._source.dtype) if tensor.is_floating_point() else tensor


def filtered_batch(batch: Any, network: Network) -> FilteredBatch:
    """Return any loader's batch as a step reads it, and copy nothing to the host."""
    if isinstance(batch, LazyBatch) and (kept := batch.filtered_for(network)):
        return kept
    windows, targets = batch
    targets = sent(targets, windows.device)
    if network.layout.goal == "classes":
        targets = targets.long()
    else:
        targets = ((targets - network.target_mean) / network.target_scale).float()
    nobody = torch.zeros(len(windows), dtype=torch.int64)
    numbers = torch.stack([getattr(batch, name, nobody) for name in ("subjects", "sessions")])
    labels = (part.numpy() if part.is_cpu else part for part in (targets, numbers))
    return FilteredBatch(network.own_filter(windows), *labels)
