"""Sharing the computation of overlapping windows, for a network that reads them as frames.

A frame is the features of one short segment of the signal. Neighbouring windows have most of their
frames in common, so a causal network can share most of its computation between them.
"""

import copy
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from rolandic.common.arrays import Array, Indices
from rolandic.data.trials import Trials
from rolandic.data.windows import SharedFrames, SlidingWindows, Windows, mapped
from rolandic.models.network import Network
from rolandic.models.threads import one_thread_each

_WINDOWS_AT_ONCE = 64
_MOST_FRAMES_FOR_A_SCALE = 8192


class Framing(NamedTuple):
    """Where a window's frames lie, in samples. The last one ends with the window."""

    first: int
    length: int
    hop: int
    n_frames: int

    @classmethod
    def within(cls, n_times: int, length: int, hop: int) -> Self:
        """Return as many frames as the window holds."""
        n_hops, first = divmod(n_times - length, hop)
        return cls(first, length, hop, n_hops + 1)

    def segments(self, windows: Tensor) -> Tensor:
        """Cut windows (batch, chans, times) into segments (batch, frames, chans, samples)."""
        starts = (self.first + self.hop * number for number in range(self.n_frames))
        return torch.stack([windows[..., at : at + self.length] for at in starts], dim=1)

    def of_all(self, transform: Callable[[Tensor], Tensor], windows: Windows) -> SharedFrames:
        """Return the frames of every window, transforming each shared segment only once.

        `transform` turns segments (..., chans, samples) into frames (..., features).
        """
        if isinstance(windows, SlidingWindows):
            # Windows share frames only if they lie a whole number of hops apart.
            hops, phases = np.divmod(windows.starts, self.hop)
            starts = phases * (hops.max() + self.n_frames) + hops
        else:
            starts = self._found_starts(windows)
        held = starts[:, None] + np.arange(self.n_frames)
        distinct, sources = np.unique(held, return_index=True)
        rows, numbers = np.divmod(sources, self.n_frames)
        segments = _Segments(windows, rows, self.first + self.hop * numbers, self.length)
        frames = mapped(lambda some: transform(torch.from_numpy(some)).numpy(), segments)
        return SharedFrames(frames, distinct.searchsorted(starts), self.n_frames)

    def _found_starts(self, windows: Windows) -> Indices:
        """Return the starts, in hops, of windows that were cut without a record of their places."""
        distances = [0]
        for first in range(0, len(windows) - 1, _WINDOWS_AT_ONCE):
            some = windows[first : first + _WINDOWS_AT_ONCE + 1]
            distances += map(self._hops_between, some, some[1:])
        return np.cumsum(distances)

    def _hops_between(self, window: Array, following: Array) -> int:
        """Return by how many hops a window's very samples recur in the next, or `n_frames`."""
        starts_alike = window[0, self.hop : self.n_frames * self.hop : self.hop] == following[0, 0]
        for n_hops in 1 + np.flatnonzero(starts_alike):
            shift = n_hops * self.hop
            if np.array_equal(window[:, shift:], following[:, :-shift]):
                return int(n_hops)
        return self.n_frames


@dataclass(frozen=True)
class _Segments:
    """A segment from each of some rows of the windows."""

    windows: Windows
    rows: Indices
    offsets: Indices
    length: int

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: Indices | slice) -> Array:
        windows, rows, offsets = self.windows, self.rows[chosen], self.offsets[chosen]
        if isinstance(windows, SlidingWindows):
            return SlidingWindows(windows.signal, windows.starts[rows] + offsets, self.length)[:]
        distinct, places = np.unique(rows, return_inverse=True)
        read, pairs = windows[distinct], zip(places, offsets, strict=True)
        return np.stack([read[place, :, at : at + self.length] for place, at in pairs])


@dataclass(frozen=True)
class Stretches:
    """A batch of windows as one sequence, which holds each of their frames once and no other.

    A stretch is a run of windows that share frames. The stretches follow one another.
    """

    frames: Tensor  # (frames, features), or (batch, frames, features) from `apart`
    starts: Tensor  # (batch,): each window's number among all that these frames could hold

    @classmethod
    def apart(cls, frames: Tensor) -> Self:
        """Make each window a sequence of its own, so that every layer has a row for each."""
        return cls(frames, torch.arange(frames.shape[0], device=frames.device))

    @property
    def device(self) -> torch.device:
        return self.frames.device

    @property
    def dtype(self) -> torch.dtype:
        return self.frames.dtype


class FramedNetwork(Network):
    """A network that reads its window as frames, and so trains on stretches of windows.

    A subclass sets `framing`. It has no band-pass, which would depend on where a window starts.
    """

    framing: Framing

    @property
    def frames_key(self) -> Hashable:
        """A key that is equal for networks whose `frames` compute the same function."""
        raise NotImplementedError

    def frames(self, segments: Tensor) -> Tensor:
        """Turn segments (..., chans, samples) into frames (..., features). Nothing is learned."""
        raise NotImplementedError

    def fit_frames(self, frames: Tensor) -> None:
        """Take the scale of the input from these frames (frames, features) of training windows."""

    def scores_along(self, stretches: Stretches) -> Tensor:
        """Return the scores of the windows, each of which depends on its own frames alone."""
        raise NotImplementedError

    def scores(self, windows: Tensor | Stretches) -> Tensor:
        if not isinstance(windows, Stretches):
            windows = Stretches.apart(self.frames(self.framing.segments(windows)))
        return self.scores_along(windows)

    def shared_frames(self, trials: Trials) -> SharedFrames:
        def compute() -> SharedFrames:
            on_host = copy.deepcopy(self).cpu().float()
            with one_thread_each(), torch.no_grad():
                return self.framing.of_all(on_host.frames, trials.windows)

        return trials.remember(("frames", self.framing, self.frames_key), compute)

    @torch.no_grad()
    def fit_input_scale(self, trials: Trials, rows: Indices) -> None:
        shared = self.shared_frames(trials)
        held, _ = shared.frames_of(rows)
        some = held[:: math.ceil(len(held) / _MOST_FRAMES_FOR_A_SCALE)]
        self.fit_frames(torch.from_numpy(shared.frames[some]))
