"""The exports of common headsets, known by their columns' names or by their order."""

import re
from typing import NamedTuple

import numpy as np

from rolandic.data.channels import standard_name
from rolandic.data.formats.channel_kinds import is_electrode
from rolandic.data.formats.clock import unix_unit
from rolandic.data.formats.tables.cells import header_key
from rolandic.data.formats.tables.column_roles import ColumnRoles
from rolandic.data.formats.tables.column_values import CLOCK, CODES, CONSTANT, COUNTER, SIGNAL
from rolandic.data.formats.tables.signal_columns import Columns

_MUSE_ELECTRODES = ("TP9", "AF7", "AF8", "TP10")
_UNICORN_ELECTRODES = ("Fz", "C3", "Cz", "C4", "Pz", "PO7", "Oz", "PO8")
_UNICORN_COLUMNS = re.compile(r"cnt|counter|bat(terylevel)?|valid.*|acc(elerometer)?x|trig")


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


def known_headset(roles: ColumnRoles, columns: Columns, looks: dict[int, str]) -> Headset | None:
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
        # Without telling columns in between, only the markers after the time show the layout.
        is_told = len(spare) > 5 or codes(board.time + 1) is not None
        if is_whole and is_told and spare.count(SIGNAL) <= board.most_live:
            name, marker = f"BrainFlow ({board.name})", codes(board.time + 1)
            return Headset(name, board.rates, eeg(1, board.n_eeg), marker, board.electrodes)
    return None
