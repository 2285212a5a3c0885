"""When a recording began, from its header alone, so that files are ordered before they are read."""

import gzip
import re
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import mne

from rolandic.common.errors import UserError, is_machines_fault
from rolandic.data.formats.amplifiers import brainvision, fif, other_mne
from rolandic.data.formats.archives import is_gzip
from rolandic.data.formats.limits import parsing, require_file
from rolandic.data.formats.suffixes import reader_of

# What an unset clock, EDF+ and MNE's anonymisation write instead of a date.
_PLACEHOLDERS = (date(1970, 1, 1), date(1985, 1, 1), date(2000, 1, 1))


def recorded_at(path: Path) -> datetime | None:
    """None where the file has no date, a placeholder, or a header that cannot be read."""
    try:
        with parsing(path, "a recording"):
            found = _declared(path)
    except UserError as error:
        if is_machines_fault(error):
            raise
        return None  # what is wrong with the file is reported when its signal is read
    if found is None or found.date() in _PLACEHOLDERS:
        return None
    return found if found.tzinfo else found.replace(tzinfo=UTC)


def edf_start(path: Path) -> datetime:
    """MNE would read all annotations too, which adds half to the time of reading the file."""
    day, month, year, hour, minute, second = map(int, re.findall(rb"\d\d?", _head(path)[168:184]))
    return datetime(year + (2000 if year < 85 else 1900), month, day, hour, minute, second)


def _declared(path: Path) -> datetime | None:
    reader, found = reader_of(path), None
    if reader == "edf" and not _head(path)[88:].startswith(b"Startdate X"):
        found = edf_start(path)
    elif reader == "xdf" and (text := re.search(rb"<datetime>([^<]+)<", _head(path))):
        found = datetime.fromisoformat(text[1].decode())
    elif reader == "fif":
        require_file(path)
        fif.parts(path)  # refuses tags that MNE would follow for ever
        found = mne.io.read_info(path, verbose="error")["meas_date"]
    elif reader == "gdf":
        found = _gdf_start(_head(path))
    elif reader == "brainvision":
        marks = [_head(part) for part in brainvision.parts(path) if "mrk" in part.suffix.lower()]
        text = re.search(rb"=New Segment,.*,(\d{8})(\d{6})\d{6}", b"".join(marks))
        found = datetime.fromisoformat(b"T".join(text.groups()).decode()) if text else None
    elif reader == "other_mne":
        found = other_mne.open_raw(path, "error").info["meas_date"]
    return found


def _gdf_start(header: bytes) -> datetime:
    """MNE cannot open the many files that have a third header block."""
    if float(header[4:8]) < 1.9:
        return datetime.strptime(header[168:182].decode(), "%Y%m%d%H%M%S")
    days = int.from_bytes(header[168:176], "little") / 2**32  # since the year 0
    return datetime(1970, 1, 1) + timedelta(days and days - 719_529)


def _head(path: Path) -> bytes:
    require_file(path)
    with gzip.open(path) if is_gzip(path) else path.open("rb") as file:
        return file.read(2**13)
