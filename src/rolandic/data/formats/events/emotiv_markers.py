"""EmotivPRO's markers, which it explains in a JSON file and in a table of intervals."""

import json
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from rolandic.data.formats.contents import Contents
from rolandic.data.formats.events.labels import label_text
from rolandic.data.formats.limits import MAX_TABLE_BYTES, require_file
from rolandic.data.formats.suffixes import bare_name, sibling
from rolandic.data.formats.tables.cells import is_number
from rolandic.data.formats.tables.table import TextTable
from rolandic.data.recording import Event

_STREAMS = re.compile(r"(\.(md|pm|bp|mc|fe))+$")  # that an export holds besides the EEG
_JSON_ENDINGS = (".json", "cortex.marker.json", ".marker.json")


def _beside(recording: Path, ending: str) -> Path | None:
    return sibling(recording, _STREAMS.sub("", bare_name(recording)) + ending)


def marker_files(recording: Path) -> list[Path]:
    return [file for ending in _JSON_ENDINGS if (file := _beside(recording, ending))]


def interval_markers(recording: Path) -> Path | None:
    """Return the table of intervals, unless it is only a header, as without any markers."""
    table = _beside(recording, "_intervalMarker.csv")
    is_empty = table and table.is_file() and len(table.read_bytes().strip().splitlines()) < 2
    return None if is_empty else table


def with_plain_header(table: TextTable, contents: Contents) -> TextTable:
    """Rename those of an interval table's two times and two labels that must not be used."""
    if any(table.find([name]) is None for name in ("latency", "type", "marker_value")):
        return table
    unused = ["timestamp"] if contents.times is None or contents.times[0] < 1e9 else []
    if not _are_labels(table.named("type"), table.named("marker_value")):
        unused.append("type")
    hidden = {table.find([name]) for name in unused}
    header = [f"marker {name}" if c in hidden else name for c, name in enumerate(table.header)]
    return replace(table, header=header)


def _are_labels(names: Sequence[str], values: Sequence[str]) -> bool:
    """Whether names spell out numeric values, rather than the port that they all came through."""
    is_one_each = len(set(zip(names, values, strict=True))) == len(set(names))
    return (
        is_one_each and all(map(is_number, values)) and all(n and not is_number(n) for n in names)
    )


def indexed_events(recording: Path, indices: pd.Series, contents: Contents) -> list[Event]:
    """Return an event at the first row of each `MarkerIndex` that the JSON file explains."""
    markers: dict[str, dict[str, object]] = {}
    for path in marker_files(recording):
        require_file(path, MAX_TABLE_BYTES)
        try:
            listed = json.loads(path.read_bytes()).get("Markers", [])
            markers |= {label_text(m.get("index", n)): m for n, m in enumerate(listed, 1)}
        except (ValueError, AttributeError, TypeError):
            contents.notes.append(f"its markers in {path.name} cannot be read.")
    firsts = indices.dropna().map(label_text).drop_duplicates()
    found = {row: markers[index] for row, index in firsts.items() if index in markers}
    names, values = (
        [label_text(m.get(key, "")) for m in found.values()] for key in ("label", "value")
    )
    is_named = _are_labels(names, values)
    return [
        Event(row / contents.sfreq, name, aliases=(value,))
        if is_named
        else Event(row / contents.sfreq, value or name)
        for row, name, value in zip(found, names, values, strict=True)
    ]
