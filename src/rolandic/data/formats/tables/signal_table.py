"""Signals in CSV, TSV and text, as headsets and people write them.

The rate and the gaps follow from what a table declares, its time stamps and its counter.
"""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.data.formats.clock import Clock, follow_stamps, read_clock, unix_unit
from rolandic.data.formats.contents import Contents
from rolandic.data.formats.events.events_table import indexed_events, marker_files
from rolandic.data.formats.events.triggers import cell_label, marker_events, stimulation_events
from rolandic.data.formats.limits import MAX_TEXT_BYTES, require_file
from rolandic.data.formats.options import ReadOptions, missing_rate, setting
from rolandic.data.formats.tables import signal_layout
from rolandic.data.formats.tables.column_verdict import Headset, judge_columns
from rolandic.data.formats.tables.signal_columns import (
    CLOCK,
    COUNTER,
    ColumnRoles,
    Columns,
    read_columns,
    roles_by_name,
)
from rolandic.data.formats.tables.signal_layout import SignalLayout, is_openbci
from rolandic.data.formats.text import file_encoding, header_key, seconds_per
from rolandic.data.recording import Event
from rolandic.signal import stamp_rate
from rolandic.signal.timestamps import Count, read_counter

_FITTING = (0.74, 1.1)  # the stamps' rate over the true one: losses lower it
_CORRECTABLE = (0.2, 5.0)  # further from a declared rate, the stamps have another unit
_SHORTEST_TELLING = 3.0  # seconds; a few bursts of stamps give only a rough rate


class _TimeColumn(NamedTuple):
    name: str
    stamps: Array
    seconds_per: float | None


def parts(path: Path) -> list[Path]:
    return marker_files(path)


def read(path: Path, options: ReadOptions) -> Contents:
    notes: list[str] = []
    used = {"encoding", "decimal"}
    layout, roles, columns = _load(path, options, notes, used)
    columns, own_rows = _without_event_rows(roles, columns, options)
    headset, taken = judge_columns(path, layout, roles, columns, options, notes)
    name = "OpenBCI text" if is_openbci(layout) else "table"
    contents = Contents(name, columns.signal, math.nan, [], [], notes=notes, used_options=used)
    contents.names = [roles.names[column] for column in columns.channels]
    contents.units = [layout.units[column] for column in columns.channels]
    contents.kinds = {row: "misc" for row, c in enumerate(columns.channels) if c in taken}
    counters = [*roles.counters, *(c for c in taken if taken[c] == COUNTER)] if not own_rows else []
    count = _best_count([columns.values(column) for column in counters], contents)
    time = _time_column(layout, roles, columns, taken)
    stated = options.sfreq or layout.declared_rate
    _settle_time(path, contents, time, count, stated, headset, stated != options.sfreq)
    if headset:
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
    lines = signal_layout.first_lines(path, encoding)
    separator = signal_layout.row_separator(path, lines, encoding, options)
    if separator:
        used.add("axes")
    if not separator or options.axes == ("times", "channels"):
        return _read_table(path, encoding, lines, options, notes)
    if not options.axes:
        other = setting("axes", ["times", "channels"])
        notes.append(f"is read with a channel in each row. If that is wrong: {other}")
    with signal_layout.as_columns(path, encoding, separator) as turned:
        head = signal_layout.first_lines(turned, "utf-8")
        layout, roles, columns = _read_table(turned, "utf-8", head, options, notes)
    title = "\n".join(line for line in lines if 4 * len(line) < max(map(len, lines)))
    return replace(layout, preamble=title), roles, columns


def _read_table(
    path: Path, encoding: str, lines: list[str], options: ReadOptions, notes: list[str]
) -> tuple[SignalLayout, ColumnRoles, Columns]:
    layout = signal_layout.find_layout(path, lines, encoding, options)
    layout = signal_layout.with_openbci_columns(layout) if is_openbci(layout) else layout
    roles = roles_by_name(path, layout, options)
    return layout, roles, read_columns(path, layout, roles, notes)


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
    layout: SignalLayout, roles: ColumnRoles, columns: Columns, taken: dict[int, str]
) -> _TimeColumn | None:
    # A column named otherwise that merely rises, such as a position, says nothing of time.
    rising = [column for column in taken if taken[column] == CLOCK]
    more = [c for c in rising if _may_be_time(layout.names[c], columns.values(c))]
    found = [column for column in (*roles.clocks, *more) if column in columns.exact]
    if not found:
        return None
    column, name = found[0], roles.names[found[0]]
    unit = seconds_per(layout.units[column] or name) if column in layout.numeric else 1.0
    return _TimeColumn(name, columns.exact[column], unit)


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


def _best_count(counters: list[Array], contents: Contents) -> Count | None:
    """Return the likeliest amplifier's count, and store one that never wraps in `contents`."""
    counts = [(count, values) for values in counters if (count := read_counter(values))]
    counts.sort(key=lambda pair: (pair[0].wraps, pair[0].lost.any(), pair[1][0] != 0))
    if rising := [values for count, values in counts if not (count.wraps or count.restarts)]:
        contents.counter = rising[-1]
    return counts[-1][0] if counts else None


def _settle_time(
    path: Path,
    contents: Contents,
    column: _TimeColumn | None,
    count: Count | None,
    stated: float | None,
    headset: Headset | None,
    is_declared: bool,
) -> None:
    """Give `contents` its rate, times and breaks; or its trials, if time starts again for each."""
    places = np.arange(contents.n_samples) + (count.lost.cumsum() if count else 0)
    expected = stated or (headset.rates[0] if headset and headset.has_usual_rate else None)
    eeg = [row for row in range(len(contents.names)) if contents.kinds.get(row) != "misc"]
    signal = contents.signal[eeg[:16], : 2**15]
    clock = column and read_clock(column.stamps, column.seconds_per, expected, places, signal)
    if clock and column and not stated:
        known = _known_rate(path, clock, headset)
        contents.sfreq = known or _found_rate(clock, column, signal, contents.notes)
    elif expected:
        contents.sfreq = expected
    else:
        doubt = " Its column '{}' is uneven, or may count samples or ticks of any length."
        raise missing_rate(path, doubt.format(column.name) if column else "")
    sfreq = contents.sfreq
    if clock and not _fits(clock.sfreq, sfreq, _CORRECTABLE if is_declared else _FITTING):
        contents.notes.append(
            f"is read at {sfreq:g} Hz, though its times suggest {clock.sfreq:g} Hz."
        )
        clock = None
    if clock and (n_times := _trial_length(clock.times, sfreq)):
        contents.mark_trials(n_times, float(clock.times[0]) or None)
        return
    if clock:
        times = stamp_rate.spread_bursts(clock.times, places, sfreq)
        follow_stamps(contents, times, count, is_declared=is_declared)
    elif count and count.lost.any():
        follow_stamps(contents, places / sfreq, count)
    contents.breaks += count.restarts if count else []


def _fits(stamped: float, sfreq: float, limits: tuple[float, float] = _FITTING) -> bool:
    return limits[0] <= stamped / sfreq <= limits[1]


def _known_rate(path: Path, clock: Clock, headset: Headset | None) -> float | None:
    if headset is None:
        return None
    if headset.name == "Muse" and clock.sfreq < 20:
        raise UserError(
            f"{path} has only {clock.sfreq:.2g} row(s) a second, of the 256 that a Muse records.",
            "Record again, with Mind Monitor's recording interval set to Constant.",
        )
    if (
        clock.is_even
        and stamp_rate.usual_rate_near(clock.sfreq, 0)
        and clock.sfreq not in headset.rates
    ):
        return None  # it was resampled
    if not clock.is_even and np.ptp(clock.times) < _SHORTEST_TELLING:
        likely = (rate for rate in headset.rates if 0.6 < clock.sfreq / rate < 1.6)
        return next(likely, headset.rates[0])
    near = [rate for rate in headset.rates if abs(clock.sfreq / rate - 1) <= stamp_rate.DRIFT]
    return next(iter(near + [rate for rate in headset.rates if _fits(clock.sfreq, rate)]), None)


def _found_rate(clock: Clock, column: _TimeColumn, signal: Array, notes: list[str]) -> float:
    """Return the amplifier's rate, which is above the stamps' rate if samples were lost."""
    rate, witness = clock.sfreq, ""
    if not clock.is_even and not stamp_rate.usual_rate_near(rate, 0):
        if found := stamp_rate.rate_of_mains(signal, rate):
            rate, witness = found, "its mains line shows"
        elif found := stamp_rate.rate_of_packets(clock.times, rate):
            rate, witness = found, "the spacing of its packets shows"
        else:
            rate = (
                stamp_rate.usual_rate_near(rate, stamp_rate.DRIFT)
                or stamp_rate.rate_of_sound_part(clock.times, rate)
                or rate
            )
    if witness:
        notes.append(
            f"is read at {rate:g} Hz, as {witness}, though only {clock.sfreq:.1f} samples a second "
            f"arrived. If that is wrong: {setting('sfreq', round(clock.sfreq))}"
        )
    elif not column.seconds_per:
        notes.append(f"its column '{column.name}' gives a sampling rate of {rate:g} Hz.")
    return rate


def _trial_length(times: Array, sfreq: float) -> int | None:
    """Return the samples in a trial if time restarts for each, as in MNE's tables of epochs."""
    n_times = int(np.argmax(np.diff(times) < 0)) + 1
    if n_times < 2 or len(times) % n_times:
        return None
    trials = times.reshape(-1, n_times)
    return n_times if np.abs(trials - trials[0]).max() < 0.5 / sfreq else None
