"""Neuroscan's .cnt files, whose header does not say whether a sample has 16 or 32 bits."""

import struct
from pathlib import Path

import mne
import numpy as np

from rolandic.data.formats.limits import check_event_count, check_size

_SETUP_BYTES, _CHANNEL_BYTES, _SMALLEST_EVENT = 900, 75, 8
_N_CHANNELS_AT, _N_SAMPLES_AT, _EVENTS_AT = 370, 864, 886
_LARGE = 2 * 10**9  # bytes; from here on, the header's place of the events has overflowed


def open_neuroscan(path: Path, verbose: str) -> mne.io.BaseRaw:
    size = path.stat().st_size
    with path.open("rb") as file:
        setup = file.read(_SETUP_BYTES)
        if len(setup) < _SETUP_BYTES:
            raise ValueError("it ends inside its header")
        (n_channels,) = struct.unpack_from("<H", setup, _N_CHANNELS_AT)
        (n_samples,) = struct.unpack_from("<i", setup, _N_SAMPLES_AT)
        (events_at,) = struct.unpack_from("<I", setup, _EVENTS_AT)
        check_size(str(path), n_channels, 0)
        start = _SETUP_BYTES + _CHANNEL_BYTES * n_channels
        if not n_channels or (size < _LARGE and not start < events_at <= size - 9):
            raise ValueError("it ends before its table of events")
        file.seek(start)
        words = np.frombuffer(file.read(min(events_at - start, 2**22) // 2 * 2), "<i2")
        file.seek(events_at + 1)
        if size < _LARGE:
            check_event_count(str(path), int.from_bytes(file.read(4), "little") // _SMALLEST_EVENT)
    fitting = [n for n in (2, 4) if n * n_channels * n_samples == events_at - start]
    width = fitting[0] if fitting else _bytes_per_sample(words, n_channels)
    return mne.io.read_raw_cnt(
        path,
        data_format=f"int{8 * width}",
        # Many programs leave the header's count of samples empty, or wrong.
        recompute_n_samples=size < _LARGE,
        verbose=verbose,
    )


def _bytes_per_sample(words: np.ndarray, n_channels: int) -> int:
    """Return 4 if every second 16-bit word hardly moves, as a sample's upper half does, else 2."""
    frames = words[: len(words) // (2 * n_channels) * 2 * n_channels].reshape(-1, n_channels, 2)
    if len(frames) < 2:
        return 2
    lower, upper = np.abs(np.diff(frames.astype(np.int32), axis=0)).mean(axis=(0, 1))
    return 4 if 20 * upper < lower else 2
