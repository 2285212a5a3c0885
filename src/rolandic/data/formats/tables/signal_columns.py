"""The body of a signal table, read piece by piece so that memory follows the samples."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.data.formats.limits import check_size, check_unpacked
from rolandic.data.formats.tables.cells import (
    BLANKS,
    SPACED_COMMA,
    SUMMARIES,
    dialect,
    is_blank,
    number,
    tidy,
)
from rolandic.data.formats.tables.column_roles import ColumnRoles
from rolandic.data.formats.tables.column_values import may_count
from rolandic.data.formats.tables.signal_layout import SignalLayout, count_lines

_CELLS_AT_ONCE, _ROWS_COMPARED = 2**20, 4
_MISSING = [*BLANKS, "NaN", "NA", "N/A", "#N/A"]


@dataclass(frozen=True)
class Columns:
    channels: list[int]
    signal: Array  # float32 (channels, rows)
    exact: dict[int, Array]  # float64, of all that may be clocks or counters; dates in seconds
    text: dict[int, pd.Series]  # NaN where the cell is empty
    lost_last_row: bool = False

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


def read_columns(path: Path, layout: SignalLayout, roles: ColumnRoles) -> Columns:
    n_lines = count_lines(path, layout.encoding)
    check_size(str(path), len(roles.channels), n_lines - layout.n_skipped)
    check_unpacked(path, 4 * len(layout.names) * n_lines)
    signal = np.empty((len(roles.channels), n_lines), np.float32)
    exact = {column: np.empty(n_lines) for column in (*roles.clocks[:1], *roles.counters)}
    texts: dict[int, list[pd.Series]] = {column: [] for column in (*roles.coded, *roles.remarks)}
    n_rows, lost_last_row = 0, False
    for piece, is_last in _pieces(path, layout, list(texts)):
        if is_last and (lost_last_row := _ends_badly(piece, layout, roles)):
            piece = piece.iloc[:-1]
        rows = slice(n_rows, n_rows := n_rows + len(piece))
        for row, column in enumerate(roles.channels):
            signal[row, rows] = values = _numbers(path, layout, piece[column])
            if not rows.start and may_count(values):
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
        lost_last_row,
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
            "Mend that line; put quotes around text that holds the separator.",
        )
    return piece


def _ends_badly(piece: pd.DataFrame, layout: SignalLayout, roles: ColumnRoles) -> bool:
    """Whether the last row was cut off, or is a spreadsheet's totals."""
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
