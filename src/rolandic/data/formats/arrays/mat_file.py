"""MATLAB files of any version, whose sizes and types are checked before a library reads them."""

import math
import struct
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.data.formats.limits import MAX_EVENTS, check_unpacked, parsing, require_file

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
_COMPLEX_FLAG = 0x800
_BLOCK = 2**20
_MAX_PARTS = 10 * MAX_EVENTS  # EEGLAB stores each field of each event as an array

_REMEDY = "Check that the file is the dataset's own, and unchanged."


def load_mat(path: Path) -> dict[str, Any]:
    """Return a MAT file's variables: arrays squeezed, structs as dicts, and cells as lists."""
    from pymatreader import read_mat

    require_file(path)
    with parsing(path, "a MATLAB file"), path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        order = {b"IM": "<", b"MI": ">"}.get(header[126:])
        if order is None or 0 in header[:4]:
            raise ValueError("it lacks the header of MATLAB 5 and later")
        if struct.unpack(f"{order}H", header[124:126])[0] >> 8 == 2:
            _check_hdf5(path)
        else:
            _check_version_5(path, file, order)
        variables = read_mat(str(path))
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def numbers(variables: Mapping[str, Any], name: str, path: Path, n_axes: int) -> Array:
    """Return a variable that must be a vector (`n_axes` 1) or a matrix (2) of real numbers."""
    if (value := variables.get(name)) is None:
        present = listing(variables) or "none"
        raise UserError(f"{path} has no variable {name}. It has {present}.", _REMEDY)
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "iuf" or value.ndim != n_axes:
        shape = "vector" if n_axes == 1 else "matrix"
        raise UserError(f"{name} in {path} is not a {shape} of numbers.", _REMEDY)
    return value


def _check_hdf5(path: Path) -> None:
    """Refuse a file that unpacks past the limit, or that reaches into other files."""
    import h5py

    with h5py.File(path, "r") as file:
        todo, n_bytes, n_parts = [file], 0, 0
        while todo:
            item = todo.pop()
            if isinstance(item, h5py.Group):
                names = [name for name in item if name != "#refs#"]
                if not all(isinstance(item.get(n, getlink=True), h5py.HardLink) for n in names):
                    raise ValueError("it links to other files")
                todo += [item[name] for name in names]
            elif item.external or item.is_virtual:
                raise ValueError("it keeps its data in other files")
            else:
                # An array counts each time that a cell refers to it, as each makes a copy.
                n_bytes += item.nbytes + _BLOCK // 1024
                check_unpacked(path, n_bytes)
                if h5py.check_ref_dtype(item.dtype):
                    todo += [file[reference] for reference in item[()].flat]
            if (n_parts := n_parts + 1) + len(todo) > _MAX_PARTS:
                raise ValueError("it has too many parts")


class _Variable:
    """One variable's bytes, inflated a block at a time."""

    def __init__(self, file: BinaryIO, order: str, packed_bytes: int | None) -> None:
        self.file, self.order, self.packed_bytes = file, order, packed_bytes
        self.inflater = zlib.decompressobj()
        self.position = 0

    def _some(self, most: int) -> bytes:
        if self.packed_bytes is None:
            return self.file.read(most)
        while not self.inflater.eof:
            packed = self.inflater.unconsumed_tail
            if not packed:
                packed = self.file.read(min(self.packed_bytes, 2**14))
                self.packed_bytes -= len(packed)
            if (block := self.inflater.decompress(packed, most)) or not packed:
                return block
        return b""

    def read(self, count: int) -> bytes:
        """Pass over `count` bytes, and return the first few."""
        start = b""
        self.position += count
        while count:
            if not (block := self._some(min(count, _BLOCK))):
                raise ValueError("it is cut short")
            start += block[: 256 - len(start)]
            count -= len(block)
        return start

    def numbers(self, content: bytes) -> tuple[int, ...]:
        return struct.unpack(f"{self.order}{len(content) // 4}I", content)

    def check_matrix(self, n_bytes: int) -> None:
        """Refuse wrong types and shapes, which would crash SciPy or make it fill the memory."""
        stop, n_matrices = self.position + n_bytes, 0
        parts: list[tuple[int, bytes]] = []  # each element's size, and its first bytes
        while self.position < stop:
            tag = self.read(8)
            kind, size = self.numbers(tag)
            if kind == _MATRIX:
                self.check_matrix(size)
                n_matrices += 1
            elif kind & 0xFFFF not in _PLAIN_TYPES or len(parts) > 8:
                raise ValueError("it has an element of an unknown type")
            elif kind >> 16:
                parts.append((kind >> 16, tag[4 : 4 + (kind >> 16)]))
            else:
                parts.append((size, self.read(size + -size % 8)[:size]))
        if self.position != stop or (n_bytes and not self._is_whole(parts, n_matrices)):
            raise ValueError("an array does not hold what its header claims")

    def _is_whole(self, parts: list[tuple[int, bytes]], n_matrices: int) -> bool:
        flags = self.numbers(parts[0][1])[0]
        kind, n_copies = flags & 0xFF, 1 + bool(flags & _COMPLEX_FLAG)
        if kind in (_FUNCTION, _OPAQUE):
            return n_matrices == 1
        length = math.prod(self.numbers(parts[1][1]))
        if kind == _CELL:
            return n_matrices == length
        if kind in (_STRUCT, _OBJECT):
            n_fields = parts[-1][0] // max(1, self.numbers(parts[-2][1])[0])
            return n_matrices == length * n_fields and length <= _MAX_PARTS
        if kind == _SPARSE:
            return not n_matrices and len(parts) == 5 + n_copies
        return not n_matrices and len(parts) == 3 + n_copies and length <= max(parts[3][0], 256)


def _check_version_5(path: Path, file: BinaryIO, order: str) -> None:
    unpacked = 0
    while tag := file.read(8):
        kind, size = struct.unpack(f"{order}2I", tag.ljust(8, b"\xff"))
        if (stop := file.tell() + size) > path.stat().st_size:
            raise ValueError("it is cut short")
        variable = _Variable(file, order, size if kind == _COMPRESSED else None)
        if kind == _COMPRESSED:
            kind, size = variable.numbers(variable.read(8))
        if kind != _MATRIX:
            raise ValueError("it has an element of an unknown type")
        check_unpacked(path, unpacked := unpacked + size)
        variable.check_matrix(size)
        file.seek(stop)
