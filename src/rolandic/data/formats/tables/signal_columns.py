"""Reads the columns of a signal table, and classifies them by their names and values.

The body is read piece by piece, so that memory follows the number of samples.
"""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.data.formats.channel_kinds import is_electrode
from rolandic.data.formats.clock import unix_unit
from rolandic.data.formats.events.triggers import is_trigger
from rolandic.data.formats.limits import check_size, check_unpacked
from rolandic.data.formats.options import ReadOptions
from rolandic.data.formats.tables.signal_layout import RATE_COLUMN, SignalLayout, count_lines
from rolandic.data.formats.text import (
    BLANKS,
    SPACED_COMMA,
    SUMMARIES,
    dialect,
    header_key,
    is_blank,
    number,
    tidy,
)
from rolandic.signal.timestamps import read_counter

_TIME = re.compile(
    r"t|(lsl|unix|elapsed|original)?(time|datetime)s?(stamps?)?(\d+hz)?|(milli)?sec(ond)?s?|ms"
    r"|zeit|temps|tiempo|tempo|tijd|czas|время|时间|時間"
)
_TRIAL = re.compile(r"(trial|epoch)(id|index|number|no)?")
_COUNTER = re.compile(
    r"(sample|packet|row|frame)s?(index|number|no|num|id|count|counter)?|index|idx|id|n|unnamed\d+"
    r"|(eeg)?counter"
)
_BOOKKEEPING = re.compile(r"subject|patient|participant|session|run|block")
_EVENT_DETAIL = re.compile(r"event(date|duration)")
_TIME_OF_DAY = re.compile(r"(\d{4}-\d\d-\d\d[ T])?\d\d:\d\d:\d\d\S*")

_CELLS_AT_ONCE, _ROWS_COMPARED = 2**20, 4
_MISSING = [*BLANKS, "NaN", "NA", "N/A", "#N/A"]

# As a note names them.
SIGNAL, RAILED, CLOCK, COUNTER = "signal", "railed", "time", "a count"
CONSTANT, CODES, SLOW, MOTION = "a constant", "codes", "a slow reading", "motion"

_FEWEST_ROWS, _FEWEST_RISES = 40, 8  # to tell by
_MOST_LEVELS, _MOST_CODES = 8, 64  # in a column that changes often, and in one that does not
_HELD = 0.25  # of the rows: EEG changes at nearly each, a slower sensor or a label at few
_LOWEST_RAIL = 999  # microvolts; Muse's is the lowest
_GRAVITY = (1.0, 9.81)


@dataclass
class ColumnRoles:
    names: list[str]  # empty for a channel that has none yet
    channels: list[int]  # numbers whose use their values must show
    markers: list[int]
    clocks: list[int]  # the best first
    counters: list[int]
    trial: int | None
    details: list[int]  # of the markers
    remarks: list[int]  # text, which may prove to be labels

    @property
    def coded(self) -> list[int]:
        return [*self.markers, *self.details, *([] if self.trial is None else [self.trial])]

    def find(self, key: str) -> int | None:
        return next((c for c, name in enumerate(self.names) if header_key(name) == key), None)


def roles_by_name(path: Path, layout: SignalLayout, options: ReadOptions) -> ColumnRoles:
    names, numeric = list(layout.names), set(layout.numeric)
    if not names[0] and any(names):
        names[0] = "index"
    names = [name or ("" if c in numeric else f"column{c + 1}") for c, name in enumerate(names)]
    keys = [header_key(name) for name in names]

    def named(pattern: re.Pattern[str]) -> list[int]:
        return [c for c, key in enumerate(keys) if pattern.fullmatch(key) and c not in markers]

    markers = [c for c, name in enumerate(names) if name and is_trigger(name, options)]
    clocks = sorted(named(_TIME), key=lambda column: column not in numeric)
    trials, counters, details = named(_TRIAL), named(_COUNTER), named(_EVENT_DETAIL)
    taken = {*markers, *clocks, *trials, *counters, *details}
    taken |= {*named(_BOOKKEEPING), *named(RATE_COLUMN)}
    rest = [column for column in range(len(names)) if column not in taken]
    # A channel that is missing at first is still a channel; an empty column of remarks is not.
    nans = {i for row in layout.sample for i, cell in enumerate(row) if cell.lower() == "nan"}
    nans &= {column for column, name in enumerate(layout.names) if name}
    channels = [c for c in rest if c in numeric or c in nans or is_electrode(names[c])]
    if not channels:
        raise no_signal(path, names)
    texts = sorted(set(rest) - set(channels))
    row = layout.sample[-1] if layout.sample else []
    dates = [c for c in texts if c < len(row) and _TIME_OF_DAY.fullmatch(row[c])]
    return ColumnRoles(
        names,
        channels,
        markers,
        clocks + dates,
        [column for column in counters if column in numeric],
        next(iter(trials), None),
        details,
        [column for column in texts if column not in dates],
    )


def no_signal(path: Path, names: list[str]) -> UserError:
    return UserError(
        f"{path} has no column of signal. It has {listing(filter(None, names))}.",
        "A signal table has a column for each channel and a row for each sample.",
    )


@dataclass(frozen=True)
class Columns:
    channels: list[int]
    signal: Array  # float32 (channels, rows)
    exact: dict[int, Array]  # float64, of all that may be clocks or counters; dates in seconds
    text: dict[int, pd.Series]  # NaN where the cell is empty

    def values(self, column: int) -> Array:
        if column in self.exact:
            return self.exact[column]
        return np.asarray(self.signal[self.channels.index(column)])

    def cells(self, column: int) -> pd.Series:
        if column in self.text:
            return self.text[column]
        return pd.Series(self.values(column))

    def without(self, is_dropped: Array) -> "Columns":
        """Return the columns without these rows. The signal is changed in place."""
        kept = np.flatnonzero(~is_dropped)
        for channel in self.signal:
            channel[: len(kept)] = channel[kept]
        exact = {column: values[kept] for column, values in self.exact.items()}
        text = {c: cells.iloc[kept].reset_index(drop=True) for c, cells in self.text.items()}
        return replace(self, signal=self.signal[:, : len(kept)], exact=exact, text=text)


def read_columns(path: Path, layout: SignalLayout, roles: ColumnRoles, notes: list[str]) -> Columns:
    n_lines = count_lines(path, layout.encoding)
    check_size(str(path), len(roles.channels), n_lines - layout.n_skipped)
    check_unpacked(path, 4 * len(layout.names) * n_lines)
    signal = np.empty((len(roles.channels), n_lines), np.float32)
    exact = {column: np.empty(n_lines) for column in (*roles.clocks[:1], *roles.counters)}
    texts: dict[int, list[pd.Series]] = {column: [] for column in (*roles.coded, *roles.remarks)}
    n_rows = 0
    for piece, is_last in _pieces(path, layout, list(texts)):
        if is_last and _ends_badly(piece, layout, roles):
            notes.append("its last row is cut short or contains no sample, and is left out.")
            piece = piece.iloc[:-1]
        rows = slice(n_rows, n_rows := n_rows + len(piece))
        for row, column in enumerate(roles.channels):
            signal[row, rows] = values = _numbers(path, layout, piece[column])
            if not rows.start and _may_count(values):
                exact[column] = np.empty(n_lines)
            if column in exact:
                exact[column][rows] = values
        for column in roles.clocks[:1]:
            is_date, cells = column not in layout.numeric, piece[column]
            exact[column][rows] = _dates(cells) if is_date else _numbers(path, layout, cells)
        for column in roles.counters:
            exact[column][rows] = pd.to_numeric(piece[column], errors="coerce")
        for column in list(texts):
            texts[column].append(piece[column])
            if column in roles.remarks and piece[column].nunique() > max(100, len(piece) / 10):
                del texts[column]  # no labels, and costly to keep
    if not n_rows:
        raise ValueError("it has no whole row")
    return Columns(
        list(roles.channels),
        signal[:, :n_rows],
        {column: values[:n_rows] for column, values in exact.items()},
        {column: pd.concat(pieces, ignore_index=True) for column, pieces in texts.items()},
    )


class _WithTabs(io.TextIOBase):
    """A file whose ", " separators read as tabs, since pandas's fast parser needs one character."""

    def __init__(self, file: TextIO) -> None:
        self._file = file

    def read(self, size: int | None = -1) -> str:
        block = self._file.read(-1 if size is None else size) + self._file.readline()
        return block.replace(SPACED_COMMA, "\t")


def _pieces(
    path: Path, layout: SignalLayout, text: Sequence[int]
) -> Iterator[tuple[pd.DataFrame, bool]]:
    """Yield blocks of non-empty rows, indexed by line number, and whether each is the last."""
    width = len(layout.names)
    with path.open(encoding=layout.encoding, errors="replace") as file:
        for _ in range(layout.n_skipped):
            file.readline()
        reader = pd.read_csv(
            _WithTabs(file) if layout.separator == SPACED_COMMA else file,
            **dialect({" ": r"\s+", SPACED_COMMA: "\t"}.get(layout.separator, layout.separator)),
            header=None,
            names=range(width + 1),  # one to spare, where a cell too many would show
            index_col=False,
            dtype=dict.fromkeys(text, object),
            decimal=layout.decimal,
            na_values=_MISSING,
            keep_default_na=False,
            skip_blank_lines=False,
            low_memory=False,
            chunksize=_CELLS_AT_ONCE // width,
        )
        held = None
        for piece in reader:
            piece.index += layout.n_skipped + 1
            piece = _data_rows(path, piece, layout)
            if len(piece):
                if held is not None:
                    yield held, False
                held = piece
        if held is not None:
            yield held, True


def _data_rows(path: Path, piece: pd.DataFrame, layout: SignalLayout) -> pd.DataFrame:
    width = len(layout.names)
    if not pd.api.types.is_numeric_dtype(piece[0]):
        is_comment = piece[0].astype(str).str.match(r"[%#]|[\s\x1a]+$")
        piece = piece[~(is_comment & piece[layout.numeric[-1]].isna())]
    if piece[0].hasnans:
        piece = piece.dropna(how="all")
    if (line := piece[width].first_valid_index()) is not None:
        raise UserError(
            f"{path}, line {line}: more cells than the {width} of the rows above.",
            "Correct that line. Put quotes around text that contains the separator.",
        )
    return piece


def _ends_badly(piece: pd.DataFrame, layout: SignalLayout, roles: ColumnRoles) -> bool:
    """Return whether the last row was cut off, or is a spreadsheet's totals."""
    tail = piece.iloc[-_ROWS_COMPARED:].to_numpy(object)
    if str(tail[-1, 0]).casefold() in SUMMARIES:
        return True
    columns = [c for c in (*roles.channels, *roles.clocks[:1]) if c in layout.numeric]

    def is_lacking(cell: object) -> bool:
        return not np.isfinite(np.float64(_cell_number(cell, layout.decimal)))

    # Slower sensors leave most of their cells empty, and a marker may have a row to itself.
    is_marked = len(layout.names) - 1 in roles.markers and pd.notna(tail[-1, -2])
    return not is_marked and any(
        is_lacking(tail[-1, column]) and not any(map(is_lacking, tail[:-1, column]))
        for column in columns
        if len(tail) > 1
    )


def _cell_number(cell: object, decimal: str) -> float | None:
    """Return a cell's number, NaN if it is missing, or None if it is text."""
    if isinstance(cell, int | float):
        return float(cell)
    text = tidy(str(cell))
    is_infinite = text.lower().lstrip("+-") in ("inf", "infinity")
    return np.nan if is_blank(text) or is_infinite else number(text, decimal)


def _numbers(path: Path, layout: SignalLayout, cells: pd.Series) -> Array:
    if pd.api.types.is_numeric_dtype(cells):
        return np.asarray(cells.to_numpy(np.float64))
    values = [_cell_number(cell, layout.decimal) for cell in cells]
    if None in values:
        row = values.index(None)
        name = layout.names[cells.name] or cells.name + 1
        raise UserError(
            f"{path}, line {cells.index[row]}: '{tidy(str(cells.iloc[row]))[:40]}' in the column "
            f"{name} is not a number.",
            "Correct it, or leave the cell empty if the sample is missing.",
        )
    return np.array(values, np.float64)


def _dates(cells: pd.Series) -> Array:
    """Return the seconds of ISO dates or times of day, and NaN for anything else."""
    text = cells.astype(str).str.strip().str.replace(r"^(?=\d\d:)", "1970-01-01 ", regex=True)
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    return np.asarray((dates - pd.Timestamp(0, tz="UTC")).dt.total_seconds(), np.float64)


def _may_count(values: Array) -> bool:
    """Return whether the values may be a clock or a counter, whose digits float32 would lose."""
    return bool(len(values) and abs(values[-1]) > 1e8) or _is_rising(np.diff(values))


def _is_rising(steps: Array) -> bool:
    """Return whether the steps mostly rise, as those of a clock or a counter do."""
    n_rises, n_falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    if n_rises < _FEWEST_RISES:
        return bool(n_rises == len(steps) > 2 and steps.max() <= 2.01 * steps.min())
    return bool(n_falls <= n_rises / 8)


def look_of(values: Array) -> str:
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return SIGNAL
    steps = np.diff(values)
    middle = float(values[len(values) // 2])
    is_unix = unix_unit(middle) and np.ptp(values[values != 0]) < 0.01 * middle
    if is_unix and np.count_nonzero(steps < 0) < 0.45 * len(steps):
        return CLOCK
    changes = np.count_nonzero(steps) / len(steps)
    if _is_rising(steps):
        if read_counter(values) or np.all(steps == 1):
            return COUNTER
        if (changes > 0.005 and np.any(values % 1 != 0)) or changes > 1 / 32:
            return CLOCK
    if len(values) < _FEWEST_ROWS:
        return SIGNAL
    if changes >= _HELD and len(np.unique(values[:1000])) > _MOST_LEVELS:
        return SIGNAL
    levels, counts = np.unique(values, return_counts=True)
    if changes >= _HELD and len(levels) > _MOST_LEVELS:
        return SIGNAL
    if counts.argmax() in (0, len(levels) - 1) and _is_rail(float(levels[counts.argmax()])):
        return RAILED
    if len(levels) == 1:
        return CONSTANT
    is_whole = np.all(levels % 1 == 0)
    return CODES if len(levels) <= (_MOST_CODES if is_whole else _MOST_LEVELS) else SLOW


def _is_rail(level: float) -> bool:
    """Return whether a level may be a converter's limit: large, and not round as codes are."""
    return _LOWEST_RAIL <= abs(level) < 1e7 and (not level.is_integer() or abs(level) > 2**16)


def motion_rows(signals: Sequence[Array]) -> list[int]:
    """Return the three quiet signals that add up to gravity, with a gyroscope's three, if any."""
    if len(signals) < 4 or len(signals[0]) < _FEWEST_ROWS:
        return []
    heads = np.nan_to_num(np.array([values[:2000] for values in signals], float))
    noise = np.abs(np.diff(heads)).mean(axis=1)
    for first in np.flatnonzero(20 * noise[:-2] < np.quantile(noise, 0.75)).tolist():
        length = np.linalg.norm(heads[first : first + 3], axis=0)
        if any(np.mean(np.abs(length / gravity - 1) < 0.2) > 0.8 for gravity in _GRAVITY):
            has_gyroscope = first > 0 and len(signals) == first + 6
            return list(range(first, first + (6 if has_gyroscope else 3)))
    return []


def rises_evenly(values: Array) -> bool:
    """Return whether most runs of 30 rows rise by even steps, as a time or index column does."""
    steps = np.diff(values[:3000])
    if (width := min(30, len(steps))) < 3:
        return False
    runs = np.lib.stride_tricks.sliding_window_view(steps, width)
    least, most = runs.min(axis=1), runs.max(axis=1)
    return bool(np.mean((least > 0) & (most <= 2.01 * least)) > 0.5)
