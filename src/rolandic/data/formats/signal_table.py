"""CSV, TSV and OpenBCI text: a column for each channel and a row for each sample."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.data.formats.cells import header_key, is_blank, number
from rolandic.data.formats.channel_kinds import is_electrode
from rolandic.data.formats.clock import Clock, read_clock
from rolandic.data.formats.contents import Contents
from rolandic.data.formats.labels import label_text
from rolandic.data.formats.openbci import is_openbci, with_openbci_columns
from rolandic.data.formats.options import ReadOptions, missing_rate, setting
from rolandic.data.formats.signal_columns import Columns, read_columns
from rolandic.data.formats.signal_layout import SignalLayout, find_layout
from rolandic.data.formats.triggers import change_events, is_trigger
from rolandic.data.formats.units import microvolts_per, seconds_per
from rolandic.data.recording import Event

_TIME = re.compile(
    r"t|(lsl|unix|elapsed|original)?(time|datetime)s?(stamps?)?(\d+hz)?|(milli)?sec(ond)?s?|ms"
    r"|zeit|temps|tiempo|tempo|tijd|czas|время|时间|時間"
)
_TRIAL = re.compile(r"(trial|epoch)(id|index|number|no)?")
_BOOKKEEPING = re.compile(
    r"(sample|packet|row|frame)s?(index|number|no|num|id|count|counter)?|index|idx|id|n|unnamed\d+"
    r"|(eeg)?counter|subject|patient|participant|session|run|block|event(date|duration)"
)


class _Roles(NamedTuple):
    channels: list[int]
    markers: list[int]
    time: int | None
    trial: int | None
    names: list[str]  # of every column, made up where the file has none


def read(path: Path, options: ReadOptions) -> Contents:
    notes: list[str] = []
    layout = find_layout(path, options, notes)
    if from_openbci := is_openbci(layout):
        layout = with_openbci_columns(layout)
    roles = _roles(path, layout, options, notes)
    text = [*roles.markers, *([] if roles.trial is None else [roles.trial])]
    columns = read_columns(path, layout, roles.channels, text, roles.time)
    units = [layout.units[column] for column in roles.channels]
    for channel, unit in zip(columns.signal, units, strict=True):
        channel *= microvolts_per(unit) or 1.0
    sfreq, clock = _rate(path, layout, roles, columns, options, notes)
    names = [roles.names[column] for column in roles.channels]
    contents = Contents(
        "OpenBCI text" if from_openbci else "table",
        columns.signal,
        sfreq,
        names,
        units,
        notes=notes,
    )
    if columns.lost_last_row:
        notes.append("its last row is cut short or holds no sample, and is left out.")
    labels = {roles.names[column]: columns.text[column] for column in roles.markers}
    if clock and _is_ready_cut(clock):
        cues = contents.mark_trials(clock.breaks[0], float(clock.times[0]))
        for name, cells in labels.items():
            firsts = cells.groupby(cells.index // clock.breaks[0]).first().fillna("")
            contents.events[name] = list(map(Event, cues, map(label_text, firsts)))
        return contents
    if clock:
        contents.times, contents.breaks = clock.times, clock.breaks
    trials = None if roles.trial is None else columns.text[roles.trial]
    for name, cells in labels.items():
        contents.events[name] = _marker_events(cells, trials, contents)
    return contents


def _roles(path: Path, layout: SignalLayout, options: ReadOptions, notes: list[str]) -> _Roles:
    names, has_header = list(layout.names), any(layout.names)
    if not names[0] and (_rises_evenly(layout) or has_header):
        names[0] = "index" if has_header else "time"
    unnamed = [column for column in layout.numeric if column < len(names) and not names[column]]
    for count, column in enumerate(unnamed, 1):
        names[column] = f"ch{count}"
    if not has_header:
        time = "the first column is taken as time, and " * (names[0] == "time")
        notes.append(f"has no header; {time}the channels are named ch1, ch2 and so on.")

    def named(pattern: re.Pattern[str]) -> list[int]:
        return [column for column, name in enumerate(names) if pattern.fullmatch(header_key(name))]

    markers = [column for column, name in enumerate(names) if is_trigger(name, options)]
    times = sorted(named(_TIME), key=lambda column: column not in layout.numeric)
    trials = [column for column in named(_TRIAL) if column not in markers]
    taken = {*markers, *times, *trials, *named(_BOOKKEEPING)}
    rest = [column for column, name in enumerate(names) if name and column not in taken]
    # A channel that is missing at first is still a channel; an empty column of remarks is not.
    nans = {i for row in layout.sample for i, cell in enumerate(row) if cell.lower() == "nan"}
    channels = [c for c in rest if c in layout.numeric or c in nans or is_electrode(names[c])]
    if ignored := [names[column] for column in rest if column not in channels]:
        notes.append(
            f"ignores columns that hold no numbers: {listing(ignored)}. "
            f"If one holds the events: {setting('markers', ignored[0])}"
        )
    if not channels:
        raise UserError(
            f"{path} has no column of signal. It has {listing(filter(None, names))}.",
            "A signal table has a column for each channel and a row for each sample.",
        )
    return _Roles(channels, markers, next(iter(times), None), next(iter(trials), None), names)


def _rises_evenly(layout: SignalLayout) -> bool:
    values = np.array([number(row[0], layout.decimal) for row in layout.sample], float)
    steps = np.diff(values)
    return len(steps) > 2 and bool(0 < steps.max() <= 2.01 * steps.min())


def _rate(
    path: Path,
    layout: SignalLayout,
    roles: _Roles,
    columns: Columns,
    options: ReadOptions,
    notes: list[str],
) -> tuple[float, Clock | None]:
    """The user's rate, else the file's, else its time column's; and that column, if it agrees."""
    stated, clock, doubt = options.sfreq or layout.declared_rate, None, ""
    if roles.time is not None and columns.stamps is not None:
        name = roles.names[roles.time]
        unit = (
            seconds_per(layout.units[roles.time] or name) if roles.time in layout.numeric else 1.0
        )
        clock = read_clock(columns.stamps, unit, stated)
        doubt = f" Its column '{name}' is uneven, or may count samples as well as time."
        if clock and not stated and not unit:
            notes.append(f"its column '{name}' gives a sampling rate of {clock.sfreq:g} Hz.")
    if not stated:
        if clock is None:
            raise missing_rate(path, doubt)
        return clock.sfreq, clock
    if clock and abs(clock.sfreq / stated - 1) > 0.02:
        notes.append(f"is read at {stated:g} Hz, though its times suggest {clock.sfreq:g} Hz.")
        return stated, None
    return stated, clock


def _is_ready_cut(clock: Clock) -> bool:
    """Whether time starts again for each trial, as in MNE's tables of epochs."""
    if not clock.breaks or len(clock.times) % clock.breaks[0]:
        return False
    trials = clock.times.reshape(-1, clock.breaks[0])
    return bool(np.abs(trials - trials[0]).max() < 0.5 / clock.sfreq)


def _marker_events(cells: pd.Series, trials: pd.Series | None, contents: Contents) -> list[Event]:
    """An event where the marker changes, or where a new trial keeps the one before.

    Zero means no marker, unless empty cells do, or each trial has one label throughout.
    """
    codes, found = pd.factorize(cells)
    is_new = np.diff(codes if trials is None else pd.factorize(trials)[0]) != 0
    is_by_trial = trials is not None and not np.diff(codes)[~is_new].any()
    zero_counts = is_by_trial or (codes < 0).mean() > 0.05
    labels = [label_text(cell) for cell in found]
    kept = ["" if is_blank(text) or (text == "0" and not zero_counts) else text for text in labels]
    values: Array = np.array([*kept, ""], object)[codes]
    repeats = np.flatnonzero(is_new & (values[1:] == values[:-1]) & (values[1:] != "")) + 1
    events = change_events(values, "", contents.sfreq, contents.notes)
    return events + [Event(row / contents.sfreq, values[row]) for row in repeats.tolist()]
