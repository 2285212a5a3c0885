"""Decides which of a table's columns are EEG, from a known headset's layout or their contents."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from rolandic.common.errors import listing
from rolandic.common.text import folded
from rolandic.data.channels import standard_name
from rolandic.data.formats.channel_kinds import channel_kind, is_electrode
from rolandic.data.formats.clock import unix_unit
from rolandic.data.formats.options import ReadOptions, setting
from rolandic.data.formats.tables.signal_columns import (
    CLOCK,
    CODES,
    CONSTANT,
    COUNTER,
    MOTION,
    RAILED,
    SIGNAL,
    SLOW,
    ColumnRoles,
    Columns,
    look_of,
    motion_rows,
    no_signal,
    rises_evenly,
)
from rolandic.data.formats.tables.signal_layout import SignalLayout, is_openbci
from rolandic.data.formats.text import header_key

_MUSE_ELECTRODES = ("TP9", "AF7", "AF8", "TP10")
_UNICORN_ELECTRODES = ("Fz", "C3", "Cz", "C4", "Pz", "PO7", "Oz", "PO8")
_UNICORN_COLUMNS = re.compile(r"cnt|counter|bat(terylevel)?|valid.*|acc(elerometer)?x|trig")

_OTHER, _LABELS, _TEXT = "other readings", "markers", "text"
_NUMBERED_ELECTRODE = re.compile(r"(eeg|exg|ecog|ch|chan|channel|electrode|e)[ _.-]*(channel )?\d+")
_MOST_LABELS = 64


class Headset(NamedTuple):
    name: str
    rates: tuple[int, ...]  # at which it records, the usual one first
    eeg: list[int]  # columns
    marker: int | None = None  # a column that no name marks as such
    electrodes: tuple[str, ...] = ()  # where they are fixed, and the file does not name them
    has_usual_rate: bool = True


class _Board(NamedTuple):
    """BrainFlow writes a packet number, the EEG, other readings, Unix time, and then markers."""

    name: str
    time: int  # its column
    n_eeg: int
    most_live: int  # of the other readings, those that may look like a signal
    rates: tuple[int, ...]
    electrodes: tuple[str, ...] = ()


_BOARDS = (
    _Board("Cyton", 22, 8, 9, (250, 1000, 500, 2000)),
    _Board("Cyton and Daisy", 30, 16, 9, (125, 250, 1000, 500, 2000)),
    _Board("synthetic board", 30, 16, 13, (250,)),
    _Board("Ganglion", 13, 4, 3, (200,)),
    _Board("Ganglion and WiFi", 23, 4, 9, (1600, 200, 400, 800)),
    _Board("Muse", 6, 4, 0, (256,), _MUSE_ELECTRODES),
    _Board("FreeEEG32", 33, 32, 0, (512,)),
    _Board("BrainBit", 10, 4, 0, (250,), ("T3", "T4", "O1", "O2")),
)


def judge_columns(
    path: Path,
    layout: SignalLayout,
    roles: ColumnRoles,
    columns: Columns,
    options: ReadOptions,
    notes: list[str],
) -> tuple[Headset | None, dict[int, str]]:
    """Return the headset, and what each column that is not EEG is taken for. Completes `roles`.

    Those columns still become channels.
    """
    looks = _looks(roles, columns)
    headset = _known_headset(roles, columns, looks)
    _name_channels(roles, columns, looks)
    if not any(layout.names):
        notes.append("has no header; its columns of numbers are named ch1, ch2 and so on.")
    taken = _not_eeg(layout.names, layout.units, columns, looks)
    if headset:
        others = [c for c in looks if channel_kind(layout.names[c]) in ("eeg", "misc")]
        taken = {c: taken.get(c, _OTHER) for c in others if c not in headset.eeg}
    wanted = folded(options.markers or "")
    if chosen := [column for column in looks if folded(roles.names[column]) == wanted]:
        roles.markers += chosen
        roles.channels.remove(chosen[0])
        taken.pop(chosen[0], None)
    if len(names := options.channel_names or ()) == len(roles.channels):
        named = {c for c, name in zip(roles.channels, names, strict=True) if is_electrode(name)}
        taken = {column: what for column, what in taken.items() if column not in named}
    if not set(roles.channels) - set(taken):
        raise no_signal(path, roles.names)

    texts = [c for c in roles.remarks if c not in columns.text or columns.text[c].notna().any()]
    texts = [column for column in texts if channel_kind(layout.names[column]) != "misc"]
    candidates = [] if roles.markers else _label_columns(roles, columns, taken, layout.names)
    if headset and (own := headset.marker) is not None and not roles.markers:
        # People leave the maker's marker column unused, and append their own.
        is_used = own in texts or looks.get(own, CONSTANT) != CONSTANT
        candidates = [own] if is_used else [c for c in candidates if c > own]
    shown = taken | dict.fromkeys(texts, _TEXT)
    if len(candidates) == 1:
        roles.markers.append(column := candidates.pop())
        shown[column] = _LABELS
    elif not roles.markers:
        candidates = candidates or texts
    if shown and not is_openbci(layout):
        shown |= dict.fromkeys(roles.clocks, CLOCK) | dict.fromkeys(roles.counters, COUNTER)
        notes.append(_note(roles, shown, candidates))
    return headset, taken


def _known_headset(roles: ColumnRoles, columns: Columns, looks: dict[int, str]) -> Headset | None:
    """Return the headset that writes such columns. Call it before unnamed columns get names."""
    # pandas heads unnamed columns 0, 1, 2...
    if all(re.fullmatch(r"\d*", roles.names[column]) for column in roles.channels):
        first = roles.channels[0]
        has_index = looks[first] == COUNTER and np.all(np.diff(columns.values(first)) == 1)
        shifts = (first, first + 1) if has_index else (first,)
        found = (_by_order({c - shift: c for c in looks}, columns, looks) for shift in shifts)
        return next(filter(None, found), None)
    return _by_names(roles)


def _by_names(roles: ColumnRoles) -> Headset | None:
    keys = [header_key(name) for name in roles.names]
    electrodes = [column for column in roles.channels if is_electrode(roles.names[column])]
    spelled = sorted(standard_name(roles.names[column]) for column in electrodes)
    if spelled == sorted(_MUSE_ELECTRODES):
        return Headset("Muse", (256, 220), electrodes)
    if electrodes and {"interpolated", "eeginterpolated"} & set(keys):
        return Headset("Emotiv", (128, 256), electrodes, has_usual_rate=False)
    numbered = [column for column in roles.channels if re.fullmatch(r"eeg\d+", keys[column])]
    if len(numbered) == 8 and any(map(_UNICORN_COLUMNS.fullmatch, keys)):
        return Headset("Unicorn", (250,), numbered, electrodes=_UNICORN_ELECTRODES)
    return None


def _by_order(places: dict[int, int], columns: Columns, looks: dict[int, str]) -> Headset | None:
    """Recognise a headset by its order of columns. `places` maps its positions to our columns."""

    def look(place: int) -> str:
        return looks[places[place]] if place in places else ""

    def is_unix(place: int) -> bool:
        return look(place) == CLOCK and bool(unix_unit(columns.values(places[place])[-1]))

    def codes(place: int) -> int | None:
        return places[place] if look(place) not in ("", SIGNAL, CLOCK, COUNTER) else None

    def eeg(first: int, count: int) -> list[int]:
        found = [p for p in range(first, first + count) if look(p) not in ("", CLOCK, COUNTER)]
        return [places[place] for place in found] if len(found) == count else []

    # Unicorn: motion, then battery and counter in either order, and whether the sample is valid.
    is_counted = COUNTER in (look(14), look(15)) and look(16) in (CONSTANT, CODES)
    if is_counted and eeg(0, 8) and max(places) <= 18 and columns.values(places[16]).max() == 1:
        marker = codes(max(places)) if max(places) > 16 else None
        return Headset("Unicorn", (250,), eeg(0, 8), marker, _UNICORN_ELECTRODES)
    if look(0) not in (COUNTER, CONSTANT):
        return None
    if is_unix(10) and 9 not in places and eeg(1, 8):
        return Headset("Neurosity", (256, 250), eeg(1, 8), places[8] + 1)
    for board in _BOARDS:
        spare = [look(place) for place in range(board.n_eeg + 1, board.time)]
        is_whole = is_unix(board.time) and all(spare) and eeg(1, board.n_eeg)
        # With few columns in between, only the markers after the time identify the layout.
        is_distinct = len(spare) > 5 or codes(board.time + 1) is not None
        if is_whole and is_distinct and spare.count(SIGNAL) <= board.most_live:
            name, marker = f"BrainFlow ({board.name})", codes(board.time + 1)
            return Headset(name, board.rates, eeg(1, board.n_eeg), marker, board.electrodes)
    return None


def _looks(roles: ColumnRoles, columns: Columns) -> dict[int, str]:
    """Return what each channel's values look like. A named electrode always counts as a signal."""
    looks = {
        c: SIGNAL if is_electrode(roles.names[c]) else look_of(columns.values(c))
        for c in roles.channels
    }
    live = [c for c in looks if looks[c] == SIGNAL]
    moving = [live[row] for row in motion_rows([columns.values(c) for c in live])]
    return looks | {c: MOTION for c in moving if not _names_electrode(roles.names[c])}


def _name_channels(roles: ColumnRoles, columns: Columns, looks: dict[int, str]) -> None:
    """Number the unnamed columns, EEG or not, as saved models know them."""
    if not roles.names[0] and looks[0] in (CLOCK, COUNTER) and rises_evenly(columns.values(0)):
        roles.names[0] = "time" if looks[0] == CLOCK else "index"
        roles.channels.remove(0)
        (roles.clocks if looks.pop(0) == CLOCK else roles.counters).insert(0, 0)
    unnamed = [column for column in roles.channels if not roles.names[column]]
    for count, column in enumerate(unnamed, 1):
        roles.names[column] = f"ch{count}"


def _names_electrode(name: str) -> bool:
    return is_electrode(name) or bool(_NUMBERED_ELECTRODE.fullmatch(folded(name)))


def _not_eeg(
    given: list[str], units: list[str], columns: Columns, looks: dict[int, str]
) -> dict[int, str]:
    """Return what each channel that is not EEG is taken for. `given` has the file's own names."""
    others = [c for c in looks if channel_kind(given[c], units[c]) == "misc"]
    if not any(looks[c] == SIGNAL for c in set(looks) - set(others)):
        # Names such as EXG1 mean spare inputs only beside a cap.
        others = [c for c in others if not _names_electrode(given[c])]
    others = others if len(others) < len(looks) else []
    live = [c for c in looks if looks[c] == SIGNAL and c not in others]
    taken = {c: _OTHER if looks[c] in (SIGNAL, RAILED) else looks[c] for c in others}
    for column, look in looks.items():
        if column in taken or look in (SIGNAL, RAILED):
            continue
        # A dead electrode is a fault to report, which its name or its place among the others shows.
        values = columns.values(column)
        is_amid = bool(live) and live[0] < column < live[-1]
        is_dead = look in (CONSTANT, SLOW) or (look == CODES and np.any(values % 1 > 0))
        is_placed = is_amid and (look != CONSTANT or not np.nanmax(np.abs(values)))
        is_named = _names_electrode(given[column]) or channel_kind(given[column]) != "eeg"
        if not (is_dead and (is_named or is_placed or not live)):
            taken[column] = look
    return taken


def _label_columns(
    roles: ColumnRoles, columns: Columns, taken: dict[int, str], given: list[str]
) -> list[int]:
    """Return the columns that may hold the classes: a few words or codes, each held a while."""
    found, repeating = [], []
    for column in [*(c for c in taken if taken[c] == CODES), *roles.remarks]:
        if channel_kind(given[column]) == "misc" or column not in (*taken, *columns.text):
            continue
        codes, labels = pd.factorize(columns.cells(column), use_na_sentinel=False)
        n_changes = np.count_nonzero(np.diff(codes))
        is_draining = column in taken and not np.any(np.diff(columns.values(column)) > 0)
        if 1 < len(labels) <= _MOST_LABELS and n_changes < len(codes) / 4 and not is_draining:
            found.append(column)
            if n_changes >= len(labels):  # unlike the number of a block
                repeating.append(column)
    return repeating or found


def _note(roles: ColumnRoles, taken: dict[int, str], candidates: list[int]) -> str:
    groups: dict[str, list[str]] = {}
    for column in sorted(taken):
        groups.setdefault(taken[column], []).append(roles.names[column])
    parts = "; ".join(f"{listing(names, 8)} ({what})" for what, names in groups.items())
    note = f"does not decode {parts}."
    if candidates:
        option = setting("markers", roles.names[candidates[0]])
        note += f" If one of these columns contains the events, name it: {option}"
    return note
