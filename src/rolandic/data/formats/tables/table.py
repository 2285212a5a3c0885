"""Small tables (events, participants, sidecars) as people save them, as text or xlsx."""

import csv
import io
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from rolandic.common.errors import UserError
from rolandic.data.formats.archives import check_zip
from rolandic.data.formats.limits import (
    MAX_CHANNELS,
    MAX_EVENTS,
    MAX_TABLE_BYTES,
    parsing,
    require_file,
)
from rolandic.data.formats.options import ReadOptions
from rolandic.data.formats.tables.cells import (
    COMMENT_MARKS,
    SEPARATORS,
    SUMMARIES,
    decimal_mark,
    dialect,
    header_key,
    tidy,
)
from rolandic.data.formats.tables.encoding import file_encoding
from rolandic.data.formats.units import split_unit

TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx")
_MOST_TITLE_ROWS = 100
_MOST_CELLS = 20 * MAX_EVENTS
_REMARKS = (*COMMENT_MARKS, "```", "~~~")  # a table pasted from Markdown brings its fence

Row = tuple[int, list[str]]  # the line's number, and its cells


@dataclass(frozen=True)
class TextTable:
    path: Path
    header: list[str]
    rows: list[Row]
    separator: str  # empty in a workbook
    notes: list[str]

    def find(self, names: Sequence[str]) -> int | None:
        return find_column(self.header, names)

    def cells(self, column: int) -> list[str]:
        return [cells[column] if column < len(cells) else "" for _, cells in self.rows]

    def named(self, name: str) -> list[str]:
        """Return a column's cells, which are all empty if the table lacks it."""
        column = self.find([name])
        return [""] * len(self.rows) if column is None else self.cells(column)

    def decimal(self, cells: Sequence[str], options: ReadOptions) -> str:
        return decimal_mark(cells, self.separator, str(self.path), options)


def find_column(header: Sequence[str], names: Sequence[str]) -> int | None:
    """Return the column with the earliest of these names, in any spelling and with any unit."""
    keys = [(header_key(cell), header_key(split_unit(cell)[0])) for cell in header]
    matches = (i for name in names for i, both in enumerate(keys) if header_key(name) in both)
    return next(matches, None)


def read_table(
    path: Path, options: ReadOptions, is_header: Callable[[list[str]], bool]
) -> TextTable | None:
    """Return the table below the first header row, trying each separator or each sheet."""
    require_file(path, MAX_TABLE_BYTES)
    notes: list[str] = []
    with parsing(path, "a table"):
        grids = _sheets(path) if zipfile.is_zipfile(path) else _splittings(path, options, notes)
        lone = None
        for separator, rows in grids:
            top = (cells for _, cells in islice(rows, _MOST_TITLE_ROWS) if any(cells))
            header = next((one for one in top if len(one) <= MAX_CHANNELS and is_header(one)), None)
            # One cell alone is more likely a title, or a row under the wrong separator.
            if header and (len(header) > 1 or not lone):
                body = _body(path, header, rows, separator)
                lone = TextTable(path, header, body, separator, notes)
                if len(header) > 1:
                    break
        return lone


def _body(path: Path, header: list[str], rows: Iterator[Row], separator: str) -> list[Row]:
    body: list[Row] = []
    n_cells = 0
    for line, cells in rows:
        n_cells += max(len(cells), len(header))
        if n_cells > _MOST_CELLS or len(body) > MAX_EVENTS:
            raise UserError(
                f"{path} is past the limit of {MAX_EVENTS:,} rows or {_MOST_CELLS:,} cells.",
                "Check that it is the right file.",
            )
        is_comment = any(cells) and cells[0].startswith(_REMARKS) and not any(cells[1:])
        if not any(cells) or is_comment or cells == header:
            continue
        if separator and len(header) > 1 and any(cells[len(header) :]):
            raise UserError(
                f"{path}, line {line}: {len(cells)} cells under a header of {len(header)}.",
                f"Put quotes around cells that hold a {separator!r}.",
            )
        body.append((line, cells))
    return body[:-1] if body and body[-1][1][0].casefold() in SUMMARIES else body


def _splittings(
    path: Path, options: ReadOptions, notes: list[str]
) -> Iterator[tuple[str, Iterator[Row]]]:
    text = path.read_text(file_encoding(path, options, notes)).rstrip("\x1a\x00")
    for separator in SEPARATORS:
        yield separator, _text_rows(path, text, separator)


def _text_rows(path: Path, text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), **dialect(separator))
    line = 1
    for cells in reader:
        # An open quote takes in the rows after it, which would then be lost without a word.
        if reader.line_num > line and text.count('"') % 2:
            raise UserError(f"{path}, line {line}: a quote is never closed.", "Close or remove it.")
        yield line, [tidy(cell) for cell in cells]
        line = reader.line_num + 1


def _sheets(path: Path) -> Iterator[tuple[str, Iterator[Row]]]:
    import openpyxl

    check_zip(path, MAX_TABLE_BYTES)
    book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # the declared size may be a million empty rows
        cells = (["" if one is None else tidy(str(one)) for one in row] for row in sheet.values)
        yield "", enumerate(cells, 1)
