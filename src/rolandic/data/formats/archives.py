"""Compressed files, opened only as far as the limits allow."""

import gzip
import io
import math
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np

from rolandic.common.arrays import Array
from rolandic.data.formats.limits import MAX_UNPACKED_BYTES, check_size, check_unpacked

_BLOCK = 2**20


def check_zip(path: Path, most: int = MAX_UNPACKED_BYTES) -> None:
    """Refuse a zip file whose entries declare too much. `zipfile` never inflates more."""
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    if {member.compress_type for member in members} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise ValueError("it is compressed by a method other than deflate")
    check_unpacked(path, sum(member.file_size for member in members), most)


def is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def gunzip(path: Path, target: IO[bytes]) -> None:
    """Unpack as much as is there; the format's own reader notices a missing end."""
    with gzip.open(path) as packed, suppress(EOFError):
        while block := packed.read1(_BLOCK):
            check_unpacked(path, target.tell() + len(block))
            target.write(block)


def load_numpy(path: Path, npy_name: str = "data") -> dict[str, Array | None]:
    """Return the arrays of an NPZ or NPY file, with None for any that needs unpickling."""
    if path.suffix.lower() == ".npy":
        with path.open("rb") as file:
            return {npy_name: _array(path, file, path.stat().st_size)}
    check_zip(path)
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as packed:
                    arrays[member.filename[:-4]] = _array(path, packed, member.file_size)
    return arrays


def _array(path: Path, file: IO[bytes], n_bytes: int) -> Array | None:
    start = io.BytesIO(file.read(2**14))
    npy = np.lib.format
    is_first_version = npy.read_magic(start) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(start)
    if dtype.hasobject:
        return None
    if math.prod(shape) * max(1, dtype.itemsize) > n_bytes - start.tell():
        raise ValueError(f"an array claims the shape {shape}, which is more than it holds")
    check_size(str(path), 1, math.prod(shape))
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
