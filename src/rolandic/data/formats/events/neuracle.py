"""Neuracle's events, which lie in evt.bdf beside data.bdf and its further parts."""

import re
from pathlib import Path

import mne

from rolandic.common.errors import UserError
from rolandic.data.formats.amplifiers.edf import read_info
from rolandic.data.formats.contents import Contents
from rolandic.data.formats.limits import MAX_TABLE_BYTES, parsing, require_file
from rolandic.data.formats.suffixes import in_lower_case, sibling
from rolandic.data.recording import Event

_SIGNAL = re.compile(r"(.*)data(\.\d+)?(.*\.bdf)", re.I)  # a pause starts data.1.bdf


def event_files(path: Path) -> list[Path]:
    """Return the file of a recording's events, and the file from whose start their onsets count."""
    if not (name := _SIGNAL.fullmatch(path.name)):
        return []
    events, first = (sibling(path, name[1] + word + name[3]) for word in ("evt", "data"))
    return [events, first or events] if events else []


def add_neuracle_events(path: Path, contents: Contents) -> None:
    """Add the events that fall within this part of the recording, as Neuracle's reader does."""
    if not (files := event_files(path)):
        return
    file, first = files
    require_file(file, MAX_TABLE_BYTES)
    with parsing(file, "Neuracle's events"), in_lower_case(file) as plain:
        found = mne.read_annotations(plain, encoding="latin1")
        start = 0.0
        if first != path:
            start = (read_info(path)["meas_date"] - read_info(first)["meas_date"]).total_seconds()
    if first != path and start <= 0:
        raise UserError(
            f"{path} bears no later time than {first.name}, so its events cannot be placed.",
            f"Put them in a table beside it, as {path.stem}_events.csv.",
        )
    events = [
        Event(float(onset - start), str(label), duration=float(length))
        for onset, length, label in zip(found.onset, found.duration, found.description, strict=True)
        if 0 <= onset - start < contents.duration
    ]
    contents.events[file.name] = contents.take_marks(file, events)
