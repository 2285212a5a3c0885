"""GDF 1 and 2, whose sizes MNE takes on trust."""

import shutil
import struct
import tempfile
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np

from rolandic.data.formats.contents import Contents, cut_short
from rolandic.data.formats.limits import check_size
from rolandic.data.formats.options import ReadOptions
from rolandic.data.formats.raw_contents import raw_contents

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 8, 8: 8, 16: 4, 17: 8}
_UNIT_CODES = {4256: ("V", 1.0), 4274: ("mV", 1e-3), 4275: ("µV", 1e-6), 4276: ("nV", 1.0)}
_CUES = {"769": "left", "770": "right", "771": "feet", "772": "tongue"}  # from the standard
_N_RECORDS_AT = 236


def read(path: Path, options: ReadOptions) -> Contents:
    size = path.stat().st_size
    with path.open("rb") as file:
        start = file.read(256)
        if start[:3] != b"GDF":
            raise ValueError("it does not start with a GDF header")
        is_old = float(start[4:8]) < 1.9
        (n_channels,) = struct.unpack_from("<I" if is_old else "<H", start, 252)
        check_size(str(path), n_channels, 0)
        fields = file.read(256 * n_channels)
    counts, types = np.frombuffer(fields, "<u4", 2 * n_channels, 216 * n_channels).reshape(2, -1)
    record_bytes = sum(int(n) * _TYPE_BYTES[kind] for n, kind in zip(counts, types, strict=True))
    header_bytes = 256 * (1 + n_channels)
    n_records = (size - header_bytes) // record_bytes
    declared = _units(fields, n_channels, is_old)
    if 0 <= struct.unpack_from("<q", start, _N_RECORDS_AT)[0] <= n_records:
        return _contents(path, path, declared, options)

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        mended = Path(shutil.copyfile(path, Path(folder, "mended.gdf")))
        with mended.open("rb+") as file:
            file.seek(_N_RECORDS_AT)
            file.write(struct.pack("<q", n_records))
            file.truncate(header_bytes + n_records * record_bytes)
            file.seek(0, 2)
            file.write(b"\x01" + bytes(7))  # an empty table of events
        contents = _contents(path, mended, declared, options)
    contents.notes.append(cut_short(contents.duration) + " Its events, which come last, are lost.")
    return contents


def _units(fields: bytes, n_channels: int, is_old: bool) -> list[tuple[str, float]]:
    """Each channel's unit, and the gain that MNE gives it."""
    if is_old:
        texts = np.frombuffer(fields, "S8", n_channels, 96 * n_channels)
        units = [text.decode("latin-1").strip() for text in texts]
        return [(unit, 1e-6 if unit.startswith("uV") else 1.0) for unit in units]
    codes = np.frombuffer(fields, "<u2", n_channels, 102 * n_channels)
    return [_UNIT_CODES.get(code, ("", 1.0)) for code in codes.tolist()]


def _contents(
    origin: Path, file: Path, declared: list[tuple[str, float]], options: ReadOptions
) -> Contents:
    raw = mne.io.read_raw_gdf(file, stim_channel=None, verbose="error")
    contents = raw_contents(origin, raw, "GDF", options, declared)
    contents.events["annotations"] = [
        replace(event, aliases=(_CUES[event.label],)) if event.label in _CUES else event
        for event in contents.events["annotations"]
    ]
    return contents
