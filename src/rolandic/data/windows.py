"""Windows that are read only when indexed, because all at once they would not fit in memory."""

import logging
import os
import tempfile
import threading
import typing
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError
from rolandic.common.storage import cache_folder

log = logging.getLogger(__name__)

IN_MEMORY = 2**29  # the bytes that `held` keeps in memory
MEMORY_BUDGET = 2**25  # the bytes that `mapped` keeps in memory before it uses a file
_AT_ONCE = 64  # windows
_BATCH_BYTES = 2**22
_RESTORING = threading.Lock()


class Windows(typing.Protocol):
    """An array (trials, chans, times), or anything that gives one for the rows that are indexed."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: Any, /) -> Array: ...


@dataclass(frozen=True)
class SlidingWindows:
    """Overlapping windows along one signal."""

    signal: Array  # (chans, samples)
    starts: Indices
    n_times: int

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, rows: Indices | slice) -> Array:
        every_window = sliding_window_view(self.signal, self.n_times, axis=1).swapaxes(0, 1)
        return np.ascontiguousarray(every_window[self.starts[rows]])


def file_stamp(descriptor: int) -> tuple[int, ...]:
    stat = os.fstat(descriptor)
    return stat.st_ino, stat.st_size, stat.st_mtime_ns


@dataclass(eq=False)
class ArrayFile:
    """An array in a file. It is not mapped, since mapped pages count as the process's memory."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    stamp: tuple[int, ...]
    restore: "Callable[[], ArrayFile | Array] | None" = None  # for when the file has gone
    _successor: "ArrayFile | Array | None" = field(default=None, repr=False)

    def __len__(self) -> int:
        return self.shape[0]

    def read(self, rows: Indices, out: Array) -> None:
        if self._successor is None:
            with suppress(OSError):
                return self._read(rows, out)
            with _RESTORING:
                if self.restore is None:
                    raise UserError(
                        f"the temporary file {self.path} has gone.", "Run the command again."
                    )
                if self._successor is None:
                    self._successor = self.restore()
        return _read(self._successor, rows, out)

    def _read(self, rows: Indices, out: Array) -> None:
        # Opened for each batch: threads share no position, and many subjects hold no descriptors.
        with self.path.open("rb", buffering=0) as file:
            if file_stamp(file.fileno()) != self.stamp:
                raise OSError("the file has changed")
            for start, stop in _runs(np.diff(rows) != 1):
                file.seek(self.offset + int(rows[start]) * out[0].nbytes)
                missing = out[start:stop].data.cast("B")
                while len(missing):
                    if not (count := file.readinto(missing)):
                        raise OSError("the file ends early")
                    missing = missing[count:]


def _read(part: ArrayFile | Array, rows: Indices, out: Array) -> None:
    if isinstance(part, ArrayFile):
        part.read(rows, out)
    else:
        out[:] = part[rows]


def _runs(breaks: Array) -> list[tuple[int, int]]:
    return list(pairwise([0, *(np.flatnonzero(breaks) + 1).tolist(), len(breaks) + 1]))


@dataclass(frozen=True, eq=False)
class StoredWindows:
    """Chosen rows of arrays that follow one another. Threads and child processes may share it."""

    parts: tuple[ArrayFile | Array, ...]
    owners: Indices  # each row's part...
    places: Indices  # ...and its row there

    @classmethod
    def of(cls, part: ArrayFile | Array) -> "StoredWindows":
        return cls((part,), np.zeros(len(part), np.int64), np.arange(len(part)))

    def __len__(self) -> int:
        return len(self.places)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self), *self.parts[0].shape[1:]

    def __getitem__(self, rows: Indices | slice | int) -> Array:
        owners, places = np.ravel(self.owners[rows]), np.ravel(self.places[rows])
        out = np.empty((len(places), *self.shape[1:]), self.parts[0].dtype)
        for start, stop in _runs(np.diff(owners) != 0) if len(places) else ():
            _read(self.parts[owners[start]], places[start:stop], out[start:stop])
        return out.reshape(np.shape(self.places[rows]) + self.shape[1:])


@dataclass(frozen=True, eq=False)
class SharedFrames:
    """Windows as (frames, features), in which a frame that several of them share is stored once."""

    frames: Array | StoredWindows  # (frames, features)
    starts: Indices  # each window's first frame
    n_frames: int

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, rows: Indices | slice) -> Array:
        return self.frames[self.starts[rows, None] + np.arange(self.n_frames)]

    def frames_of(self, rows: Indices) -> tuple[Indices, Indices]:
        """Return the frames of these windows, each once, and where among them each one starts."""
        is_held = np.zeros(len(self.frames), bool)
        is_held[self.starts[rows, None] + np.arange(self.n_frames)] = True
        held = np.flatnonzero(is_held)
        return held, held.searchsorted(self.starts[rows])


@dataclass(frozen=True, eq=False)
class ChosenRows:
    """Some rows of any other windows, which stay unread until they are indexed."""

    _windows: Windows
    _rows: Indices

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, rows: Indices | slice) -> Array:
        return self._windows[self._rows[rows]]


@dataclass(frozen=True, eq=False)
class Mapped:
    """Applies `function` to windows as they are indexed. It must treat each window by itself."""

    function: Callable[[Array], Array]
    windows: Windows

    def __len__(self) -> int:
        return len(self.windows)

    def __getitem__(self, rows: Indices | slice) -> Array:
        return self.function(self.windows[rows])


class Joined:
    """Concatenates several sets of windows without reading them."""

    def __init__(self, parts: Sequence[Windows]) -> None:
        self.parts, self.starts = parts, np.cumsum([0, *map(len, parts)])
        self.one = parts[0][np.arange(1)]

    def __len__(self) -> int:
        return int(self.starts[-1])

    def __getitem__(self, rows: Indices | slice) -> Array:
        chosen = np.arange(len(self))[rows]
        owners = self.starts.searchsorted(chosen, side="right") - 1
        windows = np.empty((len(chosen), *self.one.shape[1:]), np.float32)
        for owner in np.unique(owners):
            own = owners == owner
            windows[own] = self.parts[owner][chosen[own] - self.starts[owner]]
        return windows


def held(windows: Windows, n_bytes: int = IN_MEMORY) -> Windows:
    """Return the windows as an array if that takes at most `n_bytes`, and else as they are."""
    one = windows[np.arange(1)]
    if len(windows) * one.nbytes > n_bytes:
        return windows
    array = np.empty((len(windows), *one.shape[1:]), np.float32)
    for start in range(0, len(array), _AT_ONCE):
        rows = np.arange(start, min(start + _AT_ONCE, len(array)))
        array[rows] = windows[rows]
    return array


def size_in_bytes(windows: Windows) -> int:
    """Return the size of the windows as one array."""
    return len(windows) * windows[np.arange(1)].nbytes


def take_windows(windows: Windows, rows: Indices) -> Windows:
    """Return these rows, which stay unread if the windows are."""
    if isinstance(windows, SlidingWindows | SharedFrames):
        return replace(windows, starts=windows.starts[rows])
    if isinstance(windows, StoredWindows):
        return replace(windows, owners=windows.owners[rows], places=windows.places[rows])
    return windows[rows] if isinstance(windows, np.ndarray) else ChosenRows(windows, rows)


def join_windows(parts: Sequence[Windows]) -> Windows:
    if len(parts) == 1:
        return parts[0]
    if any(isinstance(part, StoredWindows) for part in parts):
        stored = [p if isinstance(p, StoredWindows) else StoredWindows.of(p[:]) for p in parts]
        firsts = np.cumsum([0, *(len(one.parts) for one in stored[:-1])])
        return StoredWindows(
            tuple(part for one in stored for part in one.parts),
            np.concatenate([one.owners + at for one, at in zip(stored, firsts, strict=True)]),
            np.concatenate([one.places for one in stored]),
        )
    sliding = [part for part in parts if isinstance(part, SlidingWindows)]
    if not sliding:
        return np.concatenate([part[:] for part in parts])
    offsets = np.cumsum([0, *(part.signal.shape[1] for part in sliding[:-1])])
    return SlidingWindows(
        np.concatenate([part.signal for part in sliding], axis=1),
        np.concatenate([part.starts + at for part, at in zip(sliding, offsets, strict=True)]),
        sliding[0].n_times,
    )


def mapped(function: Callable[[Array], Array], windows: Windows) -> Array | StoredWindows:
    """Compute `function(windows)` once, in memory while small and else in a temporary file.

    It is called a batch at a time, so it must treat each window by itself.
    """
    return mapped_rows(lambda rows: function(windows[rows]), windows)


def mapped_rows(function: Callable[[Indices], Array], windows: Windows) -> Array | StoredWindows:
    """Work like `mapped`, but pass `function` the row indices instead of the windows."""
    rows = np.arange(len(windows))
    first = np.asarray(function(rows[:1]))
    size = max(1, _BATCH_BYTES // max(1, first.nbytes, windows[rows[:1]].nbytes))
    shape = (len(rows), *first.shape[1:])

    def batches() -> Iterator[tuple[int, Array]]:
        for start in range(0, len(rows), size):
            yield start, np.ascontiguousarray(function(rows[start : start + size]), first.dtype)

    if len(rows) * first.nbytes > MEMORY_BUDGET:
        try:
            file = _temporary(shape, first)
            with file.path.open("wb") as written:
                written.writelines(batch.data for _, batch in batches())
                written.flush()
                file.stamp = file_stamp(written.fileno())
            return StoredWindows.of(file)
        except OSError as error:
            log.warning(
                "cannot write a temporary file (%s), so these trials stay in memory. Set "
                "ROLANDIC_CACHE to another folder.",
                error.strerror,
            )
    result = np.empty(shape, first.dtype)
    for start, batch in batches():
        result[start : start + size] = batch
    return result


def _temporary(shape: tuple[int, ...], like: Array) -> ArrayFile:
    """Return an empty file that is deleted with the result. It avoids /tmp, which is often RAM."""
    (folder := cache_folder() / "scratch").mkdir(parents=True, exist_ok=True)
    descriptor, name = tempfile.mkstemp(dir=folder)
    path, link = Path(name), Path(f"/proc/{os.getpid()}/fd/{descriptor}")
    with suppress(OSError):
        # Without a name, the file goes even if this process is killed.
        if link.samefile(path):
            path.unlink()
            path = link
    file = ArrayFile(path, 0, shape, like.dtype, ())
    weakref.finalize(file, _remove, descriptor, Path(name), os.getpid())
    return file


def _remove(descriptor: int, path: Path, owner: int) -> None:
    if os.getpid() == owner:
        os.close(descriptor)
        with suppress(OSError):
            path.unlink()
