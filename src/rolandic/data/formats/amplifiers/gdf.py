"""Reads GDF 1 and 2. MNE reads the samples, and we read the header and the events."""

import shutil
import struct
import tempfile
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import mne
import numpy as np

from rolandic.data.formats.amplifiers.raw_contents import info_of, raw_contents, without_annotations
from rolandic.data.formats.contents import Contents, cut_short
from rolandic.data.formats.events.triggers import interpret_gdf_codes
from rolandic.data.formats.limits import check_event_count, check_size, require_file
from rolandic.data.formats.options import ReadOptions
from rolandic.data.recording import Event

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 8, 8: 8, 16: 4, 17: 8}
_UNIT_CODES = {4256: ("V", 1.0), 4274: ("mV", 1e-3), 4275: ("µV", 1e-6), 4276: ("nV", 1.0)}
_LENGTH_AT, _N_RECORDS_AT, _DURATION_AT, _N_CHANNELS_AT = 184, 236, 244, 252
_NO_EVENTS = b"\x01" + bytes(7)


@dataclass(frozen=True)
class _GdfHeader:
    start: bytes  # the first 256
    fields: bytes  # 256 for each channel
    version: float
    n_bytes: int  # with the optional third block
    record_bytes: int

    @property
    def n_channels(self) -> int:
        return len(self.fields) // 256

    def units(self) -> list[tuple[str, float]]:
        """Return each channel's unit, and the gain that MNE gives it."""
        count, is_old = self.n_channels, self.version < 1.9
        texts = np.frombuffer(self.fields, "S8" if is_old else "S6", count, 96 * count)
        units = [text.split(b"\0")[0].decode("latin-1").strip() for text in texts]
        if is_old:
            return [(unit, 1e-6 if unit.startswith("uV") else 1.0) for unit in units]
        codes = np.frombuffer(self.fields, "<u2", count, 102 * count).tolist()
        pairs = zip(codes, units, strict=True)
        return [_UNIT_CODES.get(code, ("" if code else unit, 1.0)) for code, unit in pairs]

    def for_mne(self, n_records: int) -> bytes:
        """Return a header that MNE reads: no third block, ASCII text, a fractional duration."""
        start = bytearray(self.start)
        struct.pack_into("<q", start, _N_RECORDS_AT, n_records)
        if self.version >= 1.9:
            struct.pack_into("<H", start, _LENGTH_AT, 1 + self.n_channels)
            if not start[8:74].isascii():
                start[8:74] = bytes(66)
        (seconds,) = struct.unpack_from("<d", start, _DURATION_AT)
        # Read as a float, a fraction of two integers is vanishingly small.
        if self.version >= 2.21 and 1e-9 < seconds < 1e6:
            fraction = Fraction(seconds).limit_denominator(10**6)
            struct.pack_into("<II", start, _DURATION_AT, *fraction.as_integer_ratio())
        return bytes(start) + self.fields


def read(path: Path, options: ReadOptions) -> Contents:
    header, size = _read_header(path), path.stat().st_size
    (claimed,) = struct.unpack_from("<q", header.start, _N_RECORDS_AT)
    n_present = (size - header.n_bytes) // header.record_bytes
    is_cut = not 0 <= claimed <= n_present
    n_records = n_present if is_cut else claimed
    events_at = header.n_bytes + n_records * header.record_bytes
    table = None if is_cut else _event_table(path, events_at, header.version)
    plain = header.for_mne(n_records)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        is_plain = table and plain == header.start + header.fields
        file = path if is_plain else Path(folder, "mended.gdf")
        if not is_plain:
            with path.open("rb") as source, file.open("wb") as mended:
                mended.write(plain)
                source.seek(header.n_bytes)
                shutil.copyfileobj(source, mended)
                mended.seek(len(plain) + n_records * header.record_bytes)
                mended.write(_NO_EVENTS)
                mended.truncate()
        raw = without_annotations(mne.io.read_raw_gdf, file, stim_channel=None)
        contents = raw_contents(path, raw, "GDF", options, header.units())
    rate, rows = table or (0.0, [])
    rate = rate if 0 < rate < np.inf else contents.sfreq
    events = [Event((at - 1) / rate, str(code), duration=span / rate) for at, code, span in rows]
    events = contents.take_marks(path, sorted(events, key=lambda event: event.onset))
    contents.events["annotations"] = interpret_gdf_codes(events, contents)
    if is_cut or (table is None and size > events_at):
        note = cut_short(contents.duration)
        contents.notes.append(f"{note} Its events, which come last, are lost.")
    return contents


def read_info(path: Path) -> mne.Info:
    """Return MNE's reading of the header, after the same repairs as for reading the signal."""
    require_file(path)
    header = _read_header(path)
    with path.open("rb") as file:
        file.seek(header.n_bytes)
        record = file.read(min(header.record_bytes, path.stat().st_size))
    return info_of(header.for_mne(1) + record + _NO_EVENTS, ".gdf", stim_channel=None)


def _read_header(path: Path) -> _GdfHeader:
    with path.open("rb") as file:
        start = file.read(256)
        if start[:3].upper() != b"GDF":
            raise ValueError("it does not start with a GDF header")
        is_old = (version := float(start[4:8])) < 1.9
        (n_channels,) = struct.unpack_from("<I" if is_old else "<H", start, _N_CHANNELS_AT)
        check_size(str(path), n_channels, 0)
        fields = file.read(256 * n_channels)
    counts, types = np.frombuffer(fields, "<u4", 2 * n_channels, 216 * n_channels).reshape(2, -1)
    if unknown := set(types.tolist()) - set(_TYPE_BYTES):
        raise NotImplementedError(f"its samples are of GDF's type {min(unknown)}")
    record_bytes = sum(int(n) * _TYPE_BYTES[kind] for n, kind in zip(counts, types, strict=True))
    n_bytes = 256 * (1 + n_channels)
    if not is_old:
        n_bytes = max(n_bytes, 256 * struct.unpack_from("<H", start, _LENGTH_AT)[0])
    if n_bytes > path.stat().st_size:
        raise ValueError("it ends inside its header")
    return _GdfHeader(start, fields, version, n_bytes, record_bytes)


def _event_table(path: Path, at: int, version: float) -> tuple[float, list[list[int]]] | None:
    """Return the table's rate and its rows of (position from 1, code, length), if it is whole."""
    with path.open("rb") as file:
        file.seek(at)
        if len(head := file.read(8)) < 8 or head[0] not in (1, 3, 5, 7):
            return None
        small = int.from_bytes(head[1:4], "little")
        if version < 1.94:
            rate, count = float(small), int.from_bytes(head[4:], "little")
        else:
            rate, count = struct.unpack("<f", head[4:])[0], small
        has_lengths = bool(head[0] & 2)
        if (n_bytes := count * (12 if has_lengths else 6)) > path.stat().st_size - at - 8:
            return None
        check_event_count(str(path), count)
        body = file.read(n_bytes)
    columns = [
        np.frombuffer(body, "<u4", count),
        np.frombuffer(body, "<u2", count, 4 * count),
        np.frombuffer(body, "<u4", count, 8 * count) if has_lengths else np.zeros(count, int),
    ]
    return rate, np.column_stack(columns).tolist()
