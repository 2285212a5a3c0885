"""Reads events from a file beside a recording: a table, or EmotivPRO's intervals and markers."""

import json
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.data.formats.clock import on_sample_clock
from rolandic.data.formats.contents import Contents
from rolandic.data.formats.discovery.bids_sidecars import sidecar
from rolandic.data.formats.events.labels import label_text, typed_labels
from rolandic.data.formats.file_names import bare_name, sibling
from rolandic.data.formats.limits import MAX_TABLE_BYTES, require_file
from rolandic.data.formats.options import ReadOptions, setting
from rolandic.data.formats.tables.table import TABLE_SUFFIXES, TextTable, find_column, read_table
from rolandic.data.formats.text import (
    header_key,
    is_blank,
    is_number,
    is_unit,
    number,
    seconds_per,
    split_unit,
)
from rolandic.data.recording import Event

_SAMPLE = ("sample", "samples", "sample_index", "sample_number", "sample_start")
_COUNTER = ("counter_start", "start_counter", "counter_onset", "onset_counter", "counter")
_ONSET = (
    *("onset", "onsets", "onset_time", "time", "start", "start_time", "timestamp", "latency"),
    *("seconds", "t", *_SAMPLE, *_COUNTER),
)
_DURATION = ("duration", "durations", "dur")
_END = ("end", "stop", "end_time", "stop_time", "offset", "counter_end", "end_counter")
_CODE = ("value", "code", "event_code", "event_id", "trigger", "marker_value")
_LABEL = (
    *("label", "labels", "trial_type", "class", "condition", "description", "annotation"),
    *("event", "event_type", "event_name", "marker", "cue", "stimulus", "type", *_CODE),
)
_NEVER_LABEL = ("index", "trial", *_ONSET, *_DURATION, *_END)
_FAR_PAST_THE_END = 5  # times the recording's length; one that was cut short is seldom so short

_STREAMS = re.compile(r"(\.(md|pm|bp|mc|fe))+$")  # that an export holds besides the EEG
_JSON_ENDINGS = (".json", "cortex.marker.json", ".marker.json")


def find_events_table(recording: Path) -> Path | None:
    """Find `NAME_events.csv`, `.tsv` or `.xlsx` in any letter case, or BIDS's or Emotiv's."""
    name = bare_name(recording)
    for stem in dict.fromkeys([name, re.sub(r"(?i)_i?eeg$", "", name)]):
        found = [f for end in TABLE_SUFFIXES if (f := sibling(recording, f"{stem}_events{end}"))]
        if len(found) > 1:
            raise UserError(
                f"{recording} has {len(found)} events tables: {listing(f.name for f in found)}.",
                "Keep the right one, and move or rename the rest.",
            )
        if found:
            return found[0]
    return sidecar(recording, "events") or _interval_markers(recording)


def read_events_table(path: Path, contents: Contents, options: ReadOptions) -> list[Event]:
    """Return the events, in seconds from the first sample. Adds to the notes of `contents`."""
    table = _with_plain_header(_open(path, options), contents)
    contents.used_options.update(["encoding", "decimal"] if table.separator else ["decimal"])
    column = table.find(_ONSET) or 0
    name, unit = split_unit(table.header[column])
    if table.rows and is_unit(below := table.cells(column)[0].strip("()[]")):
        table, unit = replace(table, rows=table.rows[1:]), below
    elif table.rows and not any(map(str.strip, (cell.strip("-") for cell in table.rows[0][1]))):
        table = replace(table, rows=table.rows[1:])
    if not unit and (is_unit(name) or header_key(name) in map(header_key, _SAMPLE)):
        unit = name

    onsets = _onsets(table, column, options)
    if is_counted := find_column([name], _COUNTER) is not None:
        unit = "samples"
    labels, codes = _labels(table, column, contents, options)
    whole = [row for row, label in enumerate(labels) if label and np.isfinite(onsets[row])]
    contents.notes += [f"its table {path.name} {note}" for note in table.notes]
    if n_lost := len(labels) - len(whole):
        contents.notes.append(f"left out {n_lost} row(s) of {path.name} with no onset or label.")
    if not whole:
        contents.notes.append(f"its table {path.name} lists no events.")
        return []
    # A counter's name says nothing of a column `duration`, which is in seconds as elsewhere.
    is_timed = is_counted and table.find(_DURATION) is not None
    lengths = _durations(table, onsets, "s" if is_timed else unit, contents, options)
    if is_counted:
        onsets = _counted_samples(table, name, onsets, contents)
        if n_absent := int(np.isnan(onsets[whole]).sum()):
            contents.notes.append(
                f"left out {n_absent} event(s) whose counter value does not occur in the signal."
            )
    events = [
        Event(float(onsets[row]), labels[row], aliases=codes[row], duration=float(lengths[row]))
        for row in whole
    ]
    if not contents.cues:
        return in_seconds(events, unit, str(path), contents, options)
    # The time between ready-cut trials is gone, so only the order of the onsets means anything.
    if len(events) != len(contents.cues):
        raise UserError(
            f"{path} has {len(events)} events for {len(contents.cues)} ready-cut trials.",
            "Give it one row for each trial, or move it away.",
        )
    return _moved(sorted(events, key=lambda event: event.onset), np.array(contents.cues))


def in_seconds(
    events: list[Event], unit: str, origin: str, contents: Contents, options: ReadOptions
) -> list[Event]:
    """Convert onsets from the unit that the file or the user names; else they must be seconds."""
    if not unit:
        contents.used_options.add("onset_unit")
    unit = unit or options.onset_unit or ""
    factor = seconds_per(unit or "s")
    if factor is None:
        return [replace(event, onset=event.onset / contents.sfreq) for event in events]
    onsets, span = np.array([event.onset for event in events]) * factor, contents.duration
    if (times := contents.times) is not None:
        span = times[-1] - times[0]
        is_offset = abs(times[0]) > 1.5 / contents.sfreq
        if is_offset and times[0] <= onsets.min() and np.median(onsets) <= times[-1]:
            contents.notes.append(
                f"the onsets are read on the file's own clock, which starts at {times[0]:g} s."
            )
            return on_sample_clock(_moved(events, onsets), contents)
    if not unit and (onsets.min() > span or onsets.max() > _FAR_PAST_THE_END * span):
        raise UserError(
            f"{origin} has onsets up to {onsets.max():g}, but the recording lasts {span:g} s. "
            f"They may be samples (up to {onsets.max() / contents.sfreq:g} s) or milliseconds "
            "rather than seconds.",
            "Give their unit (samples, milliseconds or seconds), as in "
            f"{setting('onset_unit', 'samples')}",
        )
    if times is not None and contents.breaks:
        return on_sample_clock(_moved(events, onsets + times[0]), contents)
    return _moved(events, onsets)


def marker_files(recording: Path) -> list[Path]:
    return [file for ending in _JSON_ENDINGS if (file := _beside(recording, ending))]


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
    names = [label_text(marker.get("label", "")) for marker in found.values()]
    values = [label_text(marker.get("value", "")) for marker in found.values()]
    is_named = _are_labels(names, values)
    return [
        Event(row / contents.sfreq, name, aliases=(value,))
        if is_named
        else Event(row / contents.sfreq, value or name)
        for row, name, value in zip(found, names, values, strict=True)
    ]


def _counted_samples(table: TextTable, name: str, counts: Array, contents: Contents) -> Array:
    """Return the sample at which the signal's counter shows each count, or NaN if none does."""
    if contents.counter is None:
        raise UserError(
            f"{table.path} gives its onsets as '{name}', but the recording has no column Counter "
            "that rises from its first sample to its last.",
            "Export it with the counter, or give the table a column `onset` in seconds.",
        )
    samples = np.searchsorted(contents.counter, counts).clip(max=contents.n_samples - 1)
    return np.where(contents.counter[samples] == counts, samples, np.nan)


def _moved(events: Sequence[Event], onsets: Array) -> list[Event]:
    return [replace(event, onset=at) for event, at in zip(events, onsets.tolist(), strict=True)]


def _open(path: Path, options: ReadOptions) -> TextTable:
    def is_header(cells: list[str]) -> bool:
        # A title such as `Start time: 10:30` also names an onset, but has digits beside it.
        return find_column(cells, _ONSET) is not None and not any(c[:1].isdigit() for c in cells)

    if table := read_table(path, options, lambda cells: len(cells) > 1 and is_header(cells)):
        return table
    table = read_table(path, options, lambda cells: len(cells) == 2)
    if table and is_number(table.header[0]):
        note = "has no header; its columns are taken as onset and label."
        rows = [(1, table.header), *table.rows]
        return replace(table, header=["onset", "label"], rows=rows, notes=[*table.notes, note])
    raise UserError(
        f"{path} lacks a header with the columns onset and label.",
        "Name the column of times in seconds `onset`, and the column of classes `label`.",
    )


def _onsets(table: TextTable, column: int, options: ReadOptions) -> Array:
    cells = table.cells(column)
    decimal = table.decimal(cells + table.named("duration"), options)
    onsets = [number(cell, decimal) for cell in cells]
    for (line, _), cell, onset in zip(table.rows, cells, onsets, strict=True):
        if onset is None and not is_blank(cell):
            raise UserError(
                f"{table.path}, line {line}: the onset '{cell[:40]}' is not a number.",
                "Write each onset as seconds from the start of the recording, such as 12.5.",
            )
    return np.array(onsets, float)


def _durations(
    table: TextTable, onsets: Array, onset_unit: str, contents: Contents, options: ReadOptions
) -> Array:
    """Return seconds from a column of durations or ends, whose unit defaults to the onsets'."""
    if (column := table.find((*_DURATION, *_END))) is None:
        return np.zeros(len(onsets))
    cells = table.cells(column)
    decimal = table.decimal(cells + table.cells(table.find(_ONSET) or 0), options)
    values = np.array([number(cell, decimal) for cell in cells], float)

    def seconds(unit: str) -> float:
        return seconds_per(unit or onset_unit or options.onset_unit or "s") or 1 / contents.sfreq

    values *= seconds(split_unit(table.header[column])[1])
    if table.find(_DURATION) is None:
        values -= onsets * seconds("")
    return np.where(values > 0, values, 0.0)


def _labels(
    table: TextTable, onset: int, contents: Contents, options: ReadOptions
) -> tuple[list[str], list[tuple[str, ...]]]:
    """Return each row's label, and its code where the table has both."""
    # `markers` may name a trigger channel, for the recordings that have no table.
    wanted = options.markers if options.markers not in contents.events else None
    if wanted:
        contents.used_options.add("markers")
    known = [table.find([name]) for name in ([wanted] if wanted else _LABEL)]
    columns = [column for column in known if column is not None and column != onset]
    others = [
        column
        for column, name in enumerate(table.header)
        if name and find_column([name], _NEVER_LABEL) is None
    ]
    if not columns and (wanted or len(others) != 1):
        example = table.header[others[0]] if others else "NAME"
        raise UserError(
            f"{table.path} has no column named '{wanted or 'label'}'. "
            f"It has {listing(filter(None, table.header))}.",
            f"Add one, or name the column of labels: {setting('markers', example)}",
        )
    columns = columns or others
    filled = [column for column in columns if not all(map(is_blank, table.cells(column)))]
    cells = table.cells(chosen := (filled or columns)[0])
    labels = [cell if cell.casefold() == "none" or not is_blank(cell) else "" for cell in cells]
    if not wanted and chosen == table.find(["trial_type"]) and table.find(["value"]) is not None:
        return typed_labels(labels, table.named("value"))
    code_column = None if wanted else table.find(_CODE)
    codes = labels if code_column is None else table.cells(code_column)
    return labels, [
        (code,) if is_number(code) and not is_number(label) else ()
        for label, code in zip(labels, codes, strict=True)
    ]


def _beside(recording: Path, ending: str) -> Path | None:
    return sibling(recording, _STREAMS.sub("", bare_name(recording)) + ending)


def _interval_markers(recording: Path) -> Path | None:
    """Return the table of intervals, unless it is only a header, as without any markers."""
    table = _beside(recording, "_intervalMarker.csv")
    is_empty = table and table.is_file() and len(table.read_bytes().strip().splitlines()) < 2
    return None if is_empty else table


def _with_plain_header(table: TextTable, contents: Contents) -> TextTable:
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
    """Return whether the names describe the numeric values, and not just the port they came by."""
    is_one_each = len(set(zip(names, values, strict=True))) == len(set(names))
    are_words = all(name and not is_number(name) for name in names)
    return is_one_each and are_words and all(map(is_number, values))
