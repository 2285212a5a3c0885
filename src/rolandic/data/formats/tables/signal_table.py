"""CSV, TSV and text, as headsets and people write them: channels, markers, time and the rest."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from rolandic.common.arrays import Array
from rolandic.data.formats.clock import unix_unit
from rolandic.data.formats.contents import Contents
from rolandic.data.formats.events.emotiv_markers import indexed_events, marker_files
from rolandic.data.formats.events.marker_columns import (
    cell_label,
    marker_events,
    stimulation_events,
)
from rolandic.data.formats.limits import MAX_TEXT_BYTES, require_file
from rolandic.data.formats.options import ReadOptions, setting
from rolandic.data.formats.tables.cells import header_key
from rolandic.data.formats.tables.channel_rows import as_columns, row_separator
from rolandic.data.formats.tables.column_roles import ColumnRoles, roles_by_name
from rolandic.data.formats.tables.column_values import CLOCK, COUNTER
from rolandic.data.formats.tables.column_verdict import Verdict, judge_columns
from rolandic.data.formats.tables.encoding import file_encoding
from rolandic.data.formats.tables.openbci import is_openbci, with_openbci_columns
from rolandic.data.formats.tables.signal_columns import Columns, read_columns
from rolandic.data.formats.tables.signal_layout import SignalLayout, find_layout, first_lines
from rolandic.data.formats.tables.signal_timing import TimeColumn, best_count, settle_time
from rolandic.data.formats.units import seconds_per
from rolandic.data.recording import Event


def parts(path: Path) -> list[Path]:
    return marker_files(path)


def read(path: Path, options: ReadOptions) -> Contents:
    notes: list[str] = []
    used = {"encoding", "decimal"}
    layout, roles, columns = _load(path, options, notes, used)
    columns, own_rows = _without_event_rows(roles, columns, options)
    verdict = judge_columns(path, layout, roles, columns, options, notes)
    name = "OpenBCI text" if is_openbci(layout) else "table"
    contents = Contents(name, columns.signal, math.nan, [], [], notes=notes, used_options=used)
    contents.names = [roles.names[column] for column in columns.channels]
    contents.units = [layout.units[column] for column in columns.channels]
    contents.kinds = {row: "misc" for row, c in enumerate(columns.channels) if c in verdict.taken}
    counters = [*roles.counters, *verdict.taken_for(COUNTER)] if not own_rows else []
    count = best_count([columns.values(column) for column in counters], contents)
    time = _time_column(layout, roles, columns, verdict)
    stated = options.sfreq or layout.declared_rate
    settle_time(path, contents, time, count, stated, verdict.headset, stated != options.sfreq)
    if headset := verdict.headset:
        note = f"has the columns that {headset.name} writes, and is read at {contents.sfreq:g} Hz."
        if headset.electrodes and not options.channel_names:
            note += f" To name its electrodes: {setting('channel_names', headset.electrodes)}"
        notes.append(note)
    for column in roles.channels:
        is_flag = header_key(roles.names[column]) in ("eeginterpolated", "interpolated")
        if is_flag and (n_filled := np.sum(columns.values(column) > 0)):
            notes.append(f"lost {n_filled:,} samples, which its recorder filled by interpolation.")
    _read_events(path, roles, columns, contents, options)
    for source, found in own_rows.items():
        contents.events[source] = [Event(row / contents.sfreq, label) for row, label in found]
    contents.keep_rows([columns.channels.index(column) for column in roles.channels])
    return contents


def _load(
    path: Path, options: ReadOptions, notes: list[str], used: set[str]
) -> tuple[SignalLayout, ColumnRoles, Columns]:
    require_file(path, MAX_TEXT_BYTES)
    encoding = file_encoding(path, options, notes)
    lines = first_lines(path, encoding)
    separator = row_separator(path, lines, encoding, options)
    used.update(["axes"] if separator else [])
    if not separator or options.axes == ("times", "channels"):
        return _read_table(path, encoding, lines, options, notes)
    if not options.axes:
        other = setting("axes", ["times", "channels"])
        notes.append(f"is read with a channel in each row. To say otherwise: {other}")
    with as_columns(path, encoding, separator) as turned:
        head = first_lines(turned, "utf-8")
        layout, roles, columns = _read_table(turned, "utf-8", head, options, notes)
    title = "\n".join(line for line in lines if 4 * len(line) < max(map(len, lines)))
    return replace(layout, preamble=title), roles, columns


def _read_table(
    path: Path, encoding: str, lines: list[str], options: ReadOptions, notes: list[str]
) -> tuple[SignalLayout, ColumnRoles, Columns]:
    layout = find_layout(path, lines, encoding, options)
    layout = with_openbci_columns(layout) if is_openbci(layout) else layout
    roles = roles_by_name(path, layout, options)
    columns = read_columns(path, layout, roles)
    if columns.lost_last_row:
        notes.append("its last row is cut short or holds no sample, and is left out.")
    return layout, roles, columns


def _without_event_rows(
    roles: ColumnRoles, columns: Columns, options: ReadOptions
) -> tuple[Columns, dict[str, list[tuple[int, str]]]]:
    """Remove the rows that Mind Monitor gives to events, and return each event's next sample."""
    if (column := roles.find("elements")) not in roles.markers or column is None:
        return columns, {}
    cells = columns.text[column]
    is_event = cells.notna().to_numpy().copy()
    is_event[is_event] = np.isnan(columns.signal[:, is_event]).all(axis=0)
    samples = np.cumsum(~is_event) - ~is_event
    found = [(int(samples[row]), cell_label(cell)) for row, cell in cells.dropna().items()]
    # The headband's own reports, such as blinks, are no cues.
    found = [pair for pair in found if options.markers or not pair[1].startswith("/muse/")]
    roles.markers.remove(column)
    return columns.without(is_event), {roles.names[column]: found}


def _time_column(
    layout: SignalLayout, roles: ColumnRoles, columns: Columns, verdict: Verdict
) -> TimeColumn | None:
    # A column named otherwise that merely rises, such as a position, says nothing of time.
    more = [c for c in verdict.taken_for(CLOCK) if _may_be_time(layout.names[c], columns.values(c))]
    found = [column for column in (*roles.clocks, *more) if column in columns.exact]
    if not found:
        return None
    column, name = found[0], roles.names[found[0]]
    unit = seconds_per(layout.units[column] or name) if column in layout.numeric else 1.0
    return TimeColumn(name, columns.exact[column], unit)


def _may_be_time(name: str, values: Array) -> bool:
    return bool(re.search(r"^\d*$|time|stamp|clock|^ts$", name, re.I) or unix_unit(values[-1]))


def _read_events(
    path: Path, roles: ColumnRoles, columns: Columns, contents: Contents, options: ReadOptions
) -> None:
    index = roles.find("markerindex")
    if index is not None and index in (*columns.text, *columns.channels) and not options.markers:
        explained = indexed_events(path, columns.cells(index), contents)
        if explained:
            contents.events[roles.names[index]] = explained
            return
    trials = None if roles.trial is None else columns.text[roles.trial]
    details = [roles.find(key) for key in ("eventdate", "eventduration")]
    dates, durations = (None if c is None else columns.text.get(c) for c in details)
    for column in roles.markers:
        name, cells = roles.names[column], columns.cells(column)
        if contents.cues:
            firsts = cells.groupby(cells.index // contents.breaks[0]).first().fillna("")
            contents.events[name] = list(map(Event, contents.cues, map(cell_label, firsts)))
        elif dates is not None and column == roles.find("eventid"):
            contents.events[name] = stimulation_events(cells, dates, durations, contents)
        else:
            contents.events[name] = marker_events(name, cells, trials, contents)
