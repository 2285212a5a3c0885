"""Maps file names to readers, and finds the files that belong beside a recording."""

import os
import re
import shutil
import sys
import tempfile
import time
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

from rolandic.common.errors import UserError, listing

# Some file systems stamp changes only this finely, so a younger listing may be out of date.
_SETTLED_SECONDS = 2

# In order of preference, where a folder has one recording in several formats.
READERS = {
    **dict.fromkeys((".edf", ".bdf"), "edf"),
    ".gdf": "gdf",
    **dict.fromkeys((".vhdr", ".ahdr"), "brainvision"),
    **dict.fromkeys((".xdf", ".xdfz", ".xdf.gz"), "xdf"),
    ".set": "eeglab",
    **dict.fromkeys((".fif", ".fif.gz"), "fif"),
    ".cdt": "curry",
    **dict.fromkeys((".cnt", ".mff", ".mefd", ".nedf", ".nxe", ".lay"), "other_mne"),
    **dict.fromkeys((".ns3", ".eeg", ".dat", ".data"), "other_mne"),
    **dict.fromkeys((".npz", ".mat", ".npy"), "arrays"),
    **dict.fromkeys((".csv", ".tsv", ".txt"), "signal_table"),
}
# MNE reads these too, but in a folder of EEG they are more likely something else.
_MNE_ONLY = (".ds", ".con", ".sqd", ".bin", ".hdr", ".snirf", ".asc")
FOLDER_FORMATS = (".mff", ".mefd", ".ds")
# A part that is no use alone, and the file that describes it.
_HEADERS = {
    **dict.fromkeys((".eeg", ".vmrk"), (".vhdr",)),
    ".dat": (".vhdr", ".set", ".lay"),
    ".fdt": (".set",),
    **dict.fromkeys((".dpa", ".dpo"), ("",)),  # Curry's NAME.cdt.dpa
    **dict.fromkeys((".cef", ".ceo", ".dap", ".rs3"), (".dat", "")),
}
_CONVERSIONS = {
    ".ov": "In OpenViBE Designer, connect a Generic stream reader to a GDF file writer or a CSV "
    "File Writer, with both the signal and the stimulations, and play the scenario.",
    ".easy": "In Neuroelectrics' NIC, export it as EDF+, or use the .nedf file of the recording.",
    ".hdf5 .h5": "Export it as EDF, as g.tec's software can, or save its arrays with numpy.savez.",
    ".nwb": "Read its ElectricalSeries with pynwb, and save the arrays with numpy.savez.",
    ".xlsx .xls .ods": "Save the sheet that holds the signal as CSV.",
    ".zip .gz .tar .tgz .7z .rar": "Unpack the archive, and give the path of its contents.",
    ".fdt .vmrk": "Keep it beside its header, a .set or .vhdr file of the same name.",
}


def files_starting(folder: Path, prefix: str) -> list[Path]:
    """Return the folder's files whose names start with `prefix`, in any letter case."""
    status, wanted = folder.stat(), prefix.casefold()
    is_settled = abs(time.time() - status.st_mtime) > _SETTLED_SECONDS
    listed = _listing if is_settled else _listing.__wrapped__
    files = listed(folder, status.st_ino, status.st_mtime_ns)
    start, stop = (bisect_left(files, (wanted + end,)) for end in ("", chr(sys.maxunicode)))
    return [file for _, file in files[start:stop]]


# Each recording seeks dozens of names in any letter case, so listing anew would be quadratic.
@lru_cache(maxsize=64)
def _listing(folder: Path, inode: int, changed_at: int) -> list[tuple[str, Path]]:
    with os.scandir(folder) as entries:
        # A link to nothing is listed, so that it is reported rather than missed.
        files = (one.name for one in entries if one.is_file() or not Path(one).exists())
        return sorted((name.casefold(), folder / name) for name in files)


def suffix_of(path: Path) -> str:
    """Return the suffix in lower case. `.fif.gz` and `.xdf.gz` count as one suffix."""
    name = path.name.lower()
    return name[-7:] if name.endswith((".fif.gz", ".xdf.gz")) else path.suffix.lower()


def bare_name(path: Path) -> str:
    return path.name[: len(path.name) - len(suffix_of(path))]


def sibling(path: Path, *names: str) -> Path | None:
    """Return the first of these files that lies beside `path`. Folders in `names` are ignored.

    Letter case is ignored too, as it is on Windows, where many headers were written.
    """
    for name in names:
        wanted = name.replace("\\", "/").rpartition("/")[2]
        starting = files_starting(path.parent, wanted) if wanted else []
        if found := [file for file in starting if file.name.casefold() == wanted.casefold()]:
            return next((file for file in found if file.name == wanted), found[0])
    return None


def header_of(path: Path) -> Path:
    """Return the file by which this one is opened, such as `run1.vhdr` for `run1.eeg`."""
    names = [bare_name(path) + suffix for suffix in _HEADERS.get(suffix_of(path), ())]
    if neuracle := re.fullmatch(r"(.*)evt(.*\.bdf)", path.name, re.I):
        names = [neuracle.expand(r"\1data\2")]
    return (sibling(path, *names) if names and os.path.lexists(path) else None) or path


@contextmanager
def in_lower_case(path: Path) -> Iterator[Path]:
    """Yield the file, or a copy of it if its suffix is not in lower case, as MNE demands."""
    if path.suffix.islower():
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        yield Path(shutil.copyfile(path, Path(folder, path.name.lower())))


def starts_with(path: Path, *signatures: bytes) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(32).startswith(signatures)


def reader_of(path: Path) -> str | None:
    """Return the name of the module that reads this file, or None if there is none."""
    suffix = suffix_of(path)
    if suffix == ".dat" and starts_with(path, b"BCI2000V=", b"HeaderLen="):
        return "bci2000"
    if suffix == ".dat" and sibling(path, f"{bare_name(path)}.dap"):
        return "curry"
    return READERS.get(suffix, "other_mne" if suffix in _MNE_ONLY else None)


def unreadable(path: Path) -> UserError:
    """Return the error for a file that no reader supports."""
    ways = (way for suffixes, way in _CONVERSIONS.items() if suffix_of(path) in suffixes.split())
    return UserError(
        f"{path} is not a kind of file that can be read as a recording.",
        next(ways, "Export it from the program that made it, in a format that can be read.")
        + f"\nA format is recognised by its suffix: {listing(READERS, len(READERS))}.",
    )
