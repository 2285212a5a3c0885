"""Finds out which of the files in a lab's folder are recordings."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from rolandic.common.errors import UserError
from rolandic.common.text import natural_key
from rolandic.data.formats.file_names import (
    FOLDER_FORMATS,
    READERS,
    bare_name,
    header_of,
    reader_of,
    suffix_of,
)
from rolandic.data.formats.limits import is_unfetched
from rolandic.data.formats.open_recording import own_parts

_IGNORED = re.compile(
    r"(\.|~\$).*|derivatives|sourcedata|__macosx|\$recycle\.bin|lost\+found|system volume .*", re.I
)
_SIDE_FILE = re.compile(
    r"(.*_(events|channels|electrodes|scans|sessions|intervalmarker)|participants|readme.*|licen[cs]e.*)"
    r"\.(?![ebgx]df|set|vhdr|cnt)\w+"
    r"|.*[-_](ica|ave|cov|trans|fwd|inv|eve|annot|proj|info|tfr)\.fif(\.gz)?"
)
_DERIVED = re.compile(
    r"(?<=.)([-_. ](csd|filt|filtered|clean|cleaned|ica|preprocessed|processed|resampled|md))+$",
    re.I,
)
_MOTION = re.compile(r"(acc|gyro|mag)(\.\d+)?\.edf")
GENERAL_PURPOSE = (".csv", ".tsv", ".txt", ".npz", ".npy", ".mat", ".dat", ".data")
_HEAD_BYTES, _FEWEST_ROWS, _FEWEST_BYTES = 2**18, 500, 20_000


def candidate_files(root: Path) -> list[Path]:
    """Return the files below `root` in natural order, without the parts of other recordings.

    That includes files which no reader takes, and folders that cannot be listed.
    """
    files = [
        file
        for file in _walk(root, set())
        if not _SIDE_FILE.fullmatch(file.name.lower()) and header_of(file) == file
    ]
    parts = set()
    for file in files:
        if READERS.get(suffix_of(file)) in ("brainvision", "fif", "arrays"):
            # A damaged header is reported when its subject is read.
            with suppress(UserError):
                parts.update(own_parts(file))
    read = {_plain_name(file) for file in files if suffix_of(file) in READERS}
    parts |= {f for f in files if suffix_of(f) not in READERS and _plain_name(f) in read}
    return [file for file in files if file not in parts]


def without_strays(files: list[Path]) -> tuple[list[Path], dict[Path, str]]:
    """Return the files that are recordings, and why each of the others is skipped."""
    skipped = {
        file: "too small, or too much text, for a signal (dataset.pattern can still select it)"
        for file in files
        if suffix_of(file) in GENERAL_PURPOSE and not _may_be_signal(file)
    }
    skipped = {} if len(skipped) == len(files) else skipped
    kept = [file for file in files if file not in skipped]
    # The same trials twice would be trained on and tested on.
    first: dict[Path, Path] = {}
    names = {_plain_name(file): file for file in kept}
    openbci = {file.parent for file in files if file.name.startswith("OpenBCI-RAW")}
    for file in sorted(kept, key=lambda file: list(READERS).index(suffix_of(file))):
        name = _plain_name(file)
        if first.setdefault(name, file) != file:
            skipped[file] = f"another form of {first[name].name}"
        elif (source := file.parent / _DERIVED.sub("", name.name)) != name and source in names:
            skipped[file] = f"another form of {names[source].name}"
        elif file.name.startswith("BrainFlow-RAW") and file.parent in openbci:
            skipped[file] = "another form of the OpenBCI file"
        elif _MOTION.fullmatch(file.name) and file.with_name("evt.bdf").exists():
            skipped[file] = "Neuracle's motion sensors"
    return [file for file in files if file not in skipped], skipped


def _plain_name(file: Path) -> Path:
    return file.parent / re.sub(r"(?<=.)[-_](raw|epo)$", "", bare_name(file))


def _walk(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """Yield the files below a folder, following links but skipping our own run folders."""
    try:
        entries = sorted(folder.iterdir(), key=lambda entry: natural_key(entry.name))
        is_ours = seen and (folder / "environment.json").exists()
    except PermissionError:
        yield folder
        return
    if is_ours or folder.resolve() in seen:
        return
    seen.add(folder.resolve())
    for entry in (entry for entry in entries if not _IGNORED.fullmatch(entry.name)):
        is_folder = entry.is_dir() and suffix_of(entry) not in FOLDER_FORMATS
        yield from _walk(entry, seen) if is_folder else [entry]


def _may_be_signal(file: Path) -> bool:
    """Return whether the file may be a signal, rather than notes, a log or electrode positions."""
    if is_unfetched(file) or not os.access(file, os.R_OK):
        return True  # reading it then says what is wrong
    if not file.is_file() or reader_of(file) != "signal_table":
        return reader_of(file) in ("bci2000", "curry") or file.stat().st_size >= _FEWEST_BYTES
    with file.open("rb") as text:
        head = text.read(_HEAD_BYTES)
    is_long = len(head) == _HEAD_BYTES or len(head.splitlines()) >= _FEWEST_ROWS
    n_digits, n_letters = (len(re.findall(kind, head[-4096:])) for kind in (rb"\d", rb"[A-Za-z]"))
    return is_long and n_digits > n_letters
