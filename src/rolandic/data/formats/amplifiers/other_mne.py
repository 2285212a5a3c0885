"""Every other format that MNE reads.

Neuroscan's .cnt needs help, since its header does not say whether a sample has 16 or 32 bits.
"""

import struct
from importlib.util import find_spec
from pathlib import Path

import mne
import numpy as np

from rolandic.common.errors import UserError, missing_extra
from rolandic.data.formats.amplifiers.raw_contents import raw_contents
from rolandic.data.formats.contents import Contents
from rolandic.data.formats.file_names import bare_name, starts_with, suffix_of
from rolandic.data.formats.limits import check_event_count, check_size
from rolandic.data.formats.options import ReadOptions

_NAMES = {"CNT": "Neuroscan", "ANT": "ANT Neuro", "Mff": "EGI"}
_PACKAGES = {".mff": "mffpy", ".mefd": "pymef"}

_SETUP_BYTES, _CHANNEL_BYTES, _SMALLEST_EVENT = 900, 75, 8
_N_CHANNELS_AT, _N_SAMPLES_AT, _EVENTS_AT = 370, 864, 886
_LARGE = 2 * 10**9  # bytes; from here on, the header's place of the events has overflowed


def read(path: Path, options: ReadOptions) -> Contents:
    raw = open_raw(path, "warning")
    name = type(raw).__name__.removeprefix("Raw")
    return raw_contents(path, raw, _NAMES.get(name, name), options)


def open_raw(path: Path, verbose: str) -> mne.io.BaseRaw:
    """Open a file without loading it. Makers share suffixes, so its content chooses the reader."""
    suffix = suffix_of(path)
    if suffix == ".cnt" and starts_with(path, b"RIFF", b"RF64"):
        _require("antio", path)
        return mne.io.read_raw_ant(path, verbose=verbose)
    if suffix == ".cnt":
        return _open_neuroscan(path, verbose)
    if suffix == ".eeg" and starts_with(path, b"Version 3"):
        raise UserError(
            f"{path} contains Neuroscan's epochs, which cannot be read.",
            "Use the continuous recording, a .cnt file.",
        )
    if suffix == ".dat" or (suffix == ".eeg" and not starts_with(path, b"EEG-", b"QI-", b"DAE-")):
        raise UserError(
            f"{path} does not say how its samples are stored, and has no header beside it.",
            f"Keep it with its header: {bare_name(path)}.vhdr (BrainVision), .set (EEGLAB), .dap "
            "(Curry) or .lay (Persyst). If it is a table of text, rename it to end in .txt.",
        )
    if suffix in _PACKAGES:
        _require(_PACKAGES[suffix], path)
    return mne.io.read_raw(path, verbose=verbose)


def _require(package: str, path: Path) -> None:
    if find_spec(package) is None:
        remedy = missing_extra(package, "formats").remedy
        raise UserError(f"reading {path} needs {package}, which is not installed.", remedy)


def _open_neuroscan(path: Path, verbose: str) -> mne.io.BaseRaw:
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
