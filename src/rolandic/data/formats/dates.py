"""When a recording began, from its header alone, so that files are ordered before they are read."""

import gzip
import re
from datetime import UTC, date, datetime
from pathlib import Path

import mne

from rolandic.common.errors import UserError, is_machines_fault
from rolandic.data.formats.amplifiers import brainvision, edf, fif, gdf, other_mne
from rolandic.data.formats.archives import is_gzip
from rolandic.data.formats.limits import parsing, require_file
from rolandic.data.formats.suffixes import reader_of

# What an unset clock, EDF+ and MNE's anonymisation write instead of a date.
_PLACEHOLDERS = (date(1970, 1, 1), date(1985, 1, 1), date(2000, 1, 1))


def recorded_at(path: Path) -> datetime | None:
    """Return when a recording began, or None if its header has no real date or cannot be read."""
    try:
        with parsing(path, "a recording"):
            found = _header_date(path)
    except UserError as error:
        if is_machines_fault(error):
            raise
        return None  # what is wrong with the file is reported when its signal is read
    if found is None or found.date() in _PLACEHOLDERS:
        return None
    return found if found.tzinfo else found.replace(tzinfo=UTC)


def _header_date(path: Path) -> datetime | None:
    reader = reader_of(path)
    if reader == "xdf":  # which MNE does not read
        text = re.search(rb"<datetime>([^<]+)<", _first_bytes(path))
        return datetime.fromisoformat(text[1].decode()) if text else None
    if reader == "edf" and not _first_bytes(path)[88:].startswith(b"Startdate X"):
        info = edf.read_info(path)
    elif reader == "gdf":
        info = gdf.read_info(path)
    elif reader == "brainvision":
        info = brainvision.read_info(path)
    elif reader == "fif":
        require_file(path)
        fif.parts(path)  # refuses tags that MNE would follow for ever
        info = mne.io.read_info(path, verbose="error")
    elif reader == "other_mne":
        info = other_mne.open_raw(path, "error").info
    else:
        return None
    found: datetime | None = info["meas_date"]
    return found


def _first_bytes(path: Path) -> bytes:
    require_file(path)
    with gzip.open(path) if is_gzip(path) else path.open("rb") as file:
        return file.read(2**13)
