"""Reads files safely: limits their size, and turns a library's errors and warnings into ours."""

import gzip
import io
import logging
import math
import re
import sys
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import IO

import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, is_machines_fault

MAX_CHANNELS = 4096
MAX_VALUES = 2 * 10**9  # channels x samples: 8 GB as float32
MAX_EVENTS = 10**6
MAX_UNPACKED_BYTES = 8 * 10**9
MAX_TEXT_BYTES = 20 * 10**9  # signals as text
MAX_TABLE_BYTES = 10**8  # events and participants
# Signals pack to between a half and a twentieth of their size; a bomb to a thousandth.
_MAX_PACKING_RATIO = 100
_ALWAYS_UNPACKED_BYTES = 10**8
# How the stand-ins of git-annex and Git LFS start, and annex links that were copied as text.
_POINTERS = (b"annex/objects/", b"git/annex/objects/", b"version https://git-lfs")
_SPLIT = "If it is a real recording, save it in shorter parts or with fewer channels."

# A warning that is not listed here is shown: it may mean lost or altered samples.
_HARMLESS = re.compile(
    "|".join(
        (
            # Facts that no decoder uses
            r"naming conventions|measurement date|meas_date|patient information|participants\.tsv",
            r"(high|low)-?pass|software filter|montage|coordinate|fiducial|digiti[sz]|head radius",
            r"channel (position|location)|cHPI|MaxShield|Internal Active Shielding|Unable to map",
            r"The unit for channel|Did not find any|Not setting position|Extra field",
            # What the readers mend or report in their own words
            r"Number of records from the header|mixed sampling frequencies|names are not unique",
            r"Limited \d+ annotation|physical dimension|Invalid tag with only|MarkerFile",
            r"No info on DataPoints|'boundary' events|Data will be preloaded|Non-fatal|pymatreader",
            r"encountered in|empty slice|All-NaN|Degrees of freedom",
            # MOABB's housekeeping
            r"concatenated with a buffer|stacked with zero buffer|Creating directory|abbreviation",
            r"download|filelist cache|Setting non-standard config|will be removed|deprecat",
        )
    ),
    re.I,
)
# A skipped file counts, whatever harmless words its path or its error holds.
_LOSS = re.compile(r"Failed to load|Missing(?! (chan|coord))|Download failed|Not found")
_MOST_NOTES = 10


def check_size(origin: str, n_channels: int, n_samples: int) -> None:
    """Refuse a signal that is too large. Call it before the memory is allocated."""
    if n_channels > MAX_CHANNELS:
        raise UserError(
            f"{origin} has {n_channels:,} channels; the limit is {MAX_CHANNELS:,}.", _SPLIT
        )
    if int(n_channels) * int(n_samples) > MAX_VALUES:
        raise UserError(
            f"{origin} has {n_channels:,} channels of {n_samples:,} samples; the limit is "
            f"{MAX_VALUES:,} samples over all channels.",
            _SPLIT,
        )


def check_event_count(origin: str, n_events: int) -> None:
    if n_events > MAX_EVENTS:
        raise UserError(
            f"{origin} has {n_events:,} events; the limit is {MAX_EVENTS:,}.",
            "Put the trials' cues in a table beside the recording, as NAME_events.csv.",
        )


def check_unpacked(path: Path, n_bytes: int, most: int = MAX_UNPACKED_BYTES) -> None:
    """Refuse a compressed file that unpacks to more than a real one would."""
    size = path.stat().st_size
    limit = min(most, max(_ALWAYS_UNPACKED_BYTES, _MAX_PACKING_RATIO * size))
    if n_bytes > limit:
        raise UserError(
            f"{path} unpacks to {n_bytes / 1e6:,.0f} MB or more; the limit for a file of "
            f"{size / 1e6:,.1f} MB is {limit / 1e6:,.0f} MB.",
            "If it is real data, save it without compression, or in parts.",
        )


def is_unfetched(path: Path) -> bool:
    """Return whether the path is a broken link, or a pointer to a file that is kept elsewhere."""
    if not path.exists():
        return path.is_symlink()
    is_small = path.is_file() and path.stat().st_size < 1024
    return is_small and path.read_bytes().lstrip(b"./").startswith(_POINTERS)


def require_fetched(path: Path) -> None:
    if is_unfetched(path):
        raise UserError(
            f"{path} is only a link or pointer to content that is not here.",
            "Fetch it with `datalad get` or `git lfs pull`, or restore what it links to.",
        )


def require_file(path: Path, most_bytes: float = math.inf) -> None:
    """Refuse anything but a regular, non-empty file. Reading a pipe or device might never end."""
    require_fetched(path)
    if not path.exists():
        raise UserError(f"{path} does not exist.", "Check the path.")
    if not path.is_file():
        raise UserError(f"{path} is not a file.", "Name one file.")
    status = path.stat()
    if not status.st_size:
        raise UserError(f"{path} is empty.", "Copy or export it again.")
    if status.st_size > most_bytes:
        raise UserError(
            f"{path} has {status.st_size / 1e6:,.0f} MB; the limit for its kind of file is "
            f"{most_bytes / 1e6:,.0f} MB.",
            "Check that it is the right file, or save it in parts.",
        )


@contextmanager
def parsing(origin: object, what: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into a UserError that names the file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except UserError:
        raise
    except ImportError as error:
        raise UserError(
            f"reading {origin} needs a package that is not installed: {error}",
            "Install it with pip.",
        ) from error
    except Exception as error:
        reason = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        remedy = "It may be damaged, cut short or of another format. Copy or export it again."
        if isinstance(error, MemoryError):
            reason, remedy = "out of memory", f"Close other programs. {_SPLIT}"
        elif is_machines_fault(error):
            remedy = "Check this machine's memory, disk and limit on open files, and try again."
        elif isinstance(error, PermissionError | FileNotFoundError):
            remedy = "Check that the file is there, and that you may read it."
        elif isinstance(error, NotImplementedError | AssertionError):
            remedy = "Its reader does not know this variant of the format. Export it as EDF or BDF."
        raise UserError(f"{origin} cannot be read as {what}: {reason}.", remedy) from error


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
        while block := packed.read1(2**20):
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


@contextmanager
def noting_warnings(notes: list[str], logger: str | None = None) -> Iterator[None]:
    """Add the warnings that may affect a result to `notes`, including those of `logger`."""
    messages: list[str] = []
    diverted = _diverted(logging.getLogger(logger), messages) if logger else nullcontext()
    with warnings.catch_warnings(record=True, action="always") as caught, diverted:
        yield
    messages += [
        str(one.message) for one in caught if issubclass(one.category, RuntimeWarning | UserWarning)
    ]
    texts = dict.fromkeys(" ".join(message.split()) for message in messages)
    kept = [text for text in texts if _LOSS.match(text) or not _HARMLESS.search(text)]
    notes += [f"its reader warns: {text[:300]}" for text in kept[:_MOST_NOTES]]
    if len(kept) > _MOST_NOTES:
        notes.append(f"its reader gives {len(kept) - _MOST_NOTES} more warning(s).")


@contextmanager
def _diverted(logger: logging.Logger, messages: list[str]) -> Iterator[None]:
    handler = BufferingHandler(sys.maxsize)
    handler.setLevel(logging.WARNING)
    level, propagates = logger.level, logger.propagate
    logger.setLevel(logging.WARNING)
    logger.propagate = False
    logger.addHandler(handler)
    try:
        yield
    finally:
        messages += [record.getMessage() for record in handler.buffer]
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagates
