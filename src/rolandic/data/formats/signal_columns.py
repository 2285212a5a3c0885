"""The body of a signal table, read piece by piece so that memory follows the samples."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.data.formats.cells import BLANKS, dialect, is_blank, number, tidy
from rolandic.data.formats.limits import check_size, check_unpacked
from rolandic.data.formats.signal_layout import SignalLayout

_CELLS_AT_ONCE = 2**20
_MISSING = [*BLANKS, "NaN", "NA", "N/A", "#N/A"]


@dataclass(frozen=True)
class Columns:
    signal: Array  # float32 (channels, rows)
    text: dict[int, pd.Series]  # markers; NaN where the cell is empty
    stamps: Array | None  # (rows,) float64; seconds, if the column holds dates
    lost_last_row: bool


def read_columns(
    path: Path, layout: SignalLayout, channels: Sequence[int], text: Sequence[int], time: int | None
) -> Columns:
    n_lines = _count_lines(path, layout.encoding)
    check_size(str(path), len(channels), n_lines - layout.n_skipped)
    check_unpacked(path, 4 * len(layout.names) * n_lines)
    signal = np.empty((len(channels), n_lines), np.float32)
    stamps = np.empty(n_lines)
    texts: dict[int, list[pd.Series]] = {column: [] for column in text}
    n_rows, lost_last_row = 0, False
    for piece, is_last in _pieces(path, layout, text):
        if is_last and (lost_last_row := _ends_badly(piece, layout, channels, time)):
            piece = piece.iloc[:-1]
        rows = slice(n_rows, n_rows := n_rows + len(piece))
        for row, column in enumerate(channels):
            signal[row, rows] = _numbers(path, layout, piece[column])
        if time is not None:
            is_date = time not in layout.numeric
            stamps[rows] = _dates(piece[time]) if is_date else _numbers(path, layout, piece[time])
        for column in text:
            texts[column].append(piece[column])
    if not n_rows:
        raise ValueError("it has no whole row")
    joined = {column: pd.concat(pieces, ignore_index=True) for column, pieces in texts.items()}
    return Columns(
        signal[:, :n_rows], joined, None if time is None else stamps[:n_rows], lost_last_row
    )


def _count_lines(path: Path, encoding: str) -> int:
    with path.open(encoding=encoding, errors="replace") as file:
        return 1 + sum(block.count("\n") for block in iter(lambda: file.read(2**20), ""))


def _pieces(
    path: Path, layout: SignalLayout, text: Sequence[int]
) -> Iterator[tuple[pd.DataFrame, bool]]:
    """Rows indexed by their line, without the empty ones, and whether they are the last."""
    width = len(layout.names)
    with path.open(encoding=layout.encoding, errors="replace") as file:
        for _ in range(layout.n_skipped):
            file.readline()
        reader = pd.read_csv(
            file,
            **dialect(r"\s+" if layout.separator == " " else layout.separator),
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


def _ends_badly(
    piece: pd.DataFrame, layout: SignalLayout, channels: Sequence[int], time: int | None
) -> bool:
    """Whether the last row was cut off, or is a spreadsheet's totals."""
    columns = [*channels, *([time] if time in layout.numeric else [])]
    last_two = piece[columns].tail(2).to_numpy(object)
    values = np.array([[_cell_number(c, layout.decimal) for c in row] for row in last_two], float)
    counts = np.isfinite(values).sum(axis=1)
    is_total = re.fullmatch(r"(?i)totals?|sum|mean|average", str(piece.iat[-1, 0]))
    return bool(counts[-1] < counts[0] or is_total)


def _cell_number(cell: object, decimal: str) -> float | None:
    """NaN for a missing value; None for text."""
    if isinstance(cell, int | float):
        return float(cell)
    text = tidy(str(cell))
    return np.nan if is_blank(text) or text.lower().lstrip("+-") == "inf" else number(text, decimal)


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
    """Seconds from ISO dates or times of day; NaN from anything else."""
    text = cells.astype(str).str.strip().str.replace(r"^(?=\d\d:)", "1970-01-01 ", regex=True)
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    return np.asarray((dates - pd.Timestamp(0, tz="UTC")).dt.total_seconds(), np.float64)
