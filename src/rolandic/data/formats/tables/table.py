"""Small tables (events, participants, sidecars) as people save them, as text or xlsx."""

import csv
import io
import logging
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import pandas as pd

from rolandic.common.errors import UserError, listing
from rolandic.common.text import folded
from rolandic.data.formats import limits
from rolandic.data.formats.events.labels import common_spellings
from rolandic.data.formats.file_names import sibling
from rolandic.data.formats.options import DEFAULTS, ReadOptions
from rolandic.data.formats.text import (
    COMMENT_MARKS,
    SEPARATORS,
    SUMMARIES,
    decimal_mark,
    dialect,
    file_encoding,
    header_key,
    is_blank,
    is_number,
    number,
    split_unit,
    tidy,
)

TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx")
_MOST_TITLE_ROWS = 100
_MOST_CELLS = 20 * limits.MAX_EVENTS
_REMARKS = (*COMMENT_MARKS, "```", "~~~")  # a table pasted from Markdown brings its fence

Row = tuple[int, list[str]]  # the line's number, and its cells

log = logging.getLogger(__name__)

_SUBJECT = (
    *("subject", "participant_id", "subject_id", "participant", "patient", "patient_id"),
    *("sub", "subj", "id"),
)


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
    limits.require_file(path, limits.MAX_TABLE_BYTES)
    notes: list[str] = []
    with limits.parsing(path, "a table"):
        grids = _sheets(path) if zipfile.is_zipfile(path) else _splittings(path, options, notes)
        lone = None
        for separator, rows in grids:
            top = (cells for _, cells in islice(rows, _MOST_TITLE_ROWS) if any(cells))
            header = next(
                (one for one in top if len(one) <= limits.MAX_CHANNELS and is_header(one)), None
            )
            # One cell alone is more likely a title, or a row under the wrong separator.
            if header and (len(header) > 1 or not lone):
                body = _body(path, header, rows, separator)
                lone = TextTable(path, header, body, separator, notes)
                if len(header) > 1:
                    break
        return lone


def read_participants(path: Path, options: ReadOptions = DEFAULTS) -> pd.DataFrame:
    """Return a row for each subject, with `subject` as text and the headers in lower case."""
    table = read_table(path, options, lambda cells: find_column(cells, _SUBJECT) is not None)
    if table is None or (key := table.find(_SUBJECT)) is None:
        raise UserError(
            f"{path} has no column that names the subjects.",
            "Give it a header row with `subject` or `participant_id`.",
        )
    for note in table.notes:
        log.warning("%s %s", path, note)
    subjects = [re.sub(r"(?i)^sub-|(?<=\d)\.0+$", "", cell) for cell in table.cells(key)]
    counts = Counter(folded(subject) for subject in subjects if subject)
    if repeated := [subject for subject in subjects if counts[folded(subject)] > 1]:
        raise UserError(
            f"{path} has more than one row for subject {listing(dict.fromkeys(repeated))}.",
            "Keep one row for each subject.",
        )
    if not counts:
        raise UserError(f"{path} lists no subject.", "Add a row for each, or leave the file out.")
    columns = {"subject": pd.Series(subjects, dtype=str)}
    for index, header in enumerate(table.header):
        if header and index != key:
            name = re.sub(r"[ -]+", "_", folded(header))
            if name in columns:
                raise UserError(f"{path} has two columns named '{name}'.", "Rename one of them.")
            columns[name] = _values(table, index, options)
    facts = pd.DataFrame(columns)
    return facts[facts["subject"] != ""].reset_index(drop=True)


def participants_in(folder: Path, options: ReadOptions) -> pd.DataFrame | None:
    """Read `participants.csv`, `.tsv` or `.xlsx` in a dataset's folder, if it has one."""
    found = sibling(folder / "participants", *(f"participants{end}" for end in TABLE_SUFFIXES))
    return read_participants(found, options) if found else None


def _body(path: Path, header: list[str], rows: Iterator[Row], separator: str) -> list[Row]:
    body: list[Row] = []
    n_cells = 0
    for line, cells in rows:
        n_cells += max(len(cells), len(header))
        if n_cells > _MOST_CELLS or len(body) > limits.MAX_EVENTS:
            raise UserError(
                f"{path} is past the limit of {limits.MAX_EVENTS:,} rows or {_MOST_CELLS:,} cells.",
                "Check that it is the right file.",
            )
        is_comment = any(cells) and cells[0].startswith(_REMARKS) and not any(cells[1:])
        if not any(cells) or is_comment or cells == header:
            continue
        if separator and len(header) > 1 and any(cells[len(header) :]):
            raise UserError(
                f"{path}, line {line}: {len(cells)} cells under a header of {len(header)}.",
                f"Put quotes around cells that contain a {separator!r}.",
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

    limits.check_zip(path, limits.MAX_TABLE_BYTES)
    book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # the declared size may be a million empty rows
        cells = (["" if one is None else tidy(str(one)) for one in row] for row in sheet.values)
        yield "", enumerate(cells, 1)


def _values(table: TextTable, column: int, options: ReadOptions) -> pd.Series:
    cells = table.cells(column)
    filled = [cell for cell in cells if not is_blank(cell)]
    words = [cell for cell in filled if not is_number(cell)]
    if 2 * len(words) >= len(filled) > 0:
        spelling = common_spellings(filled)
        # `None` is an answer in a column of words, as in `lesion: none`.
        kept = {cell: cell for cell in cells if cell.casefold() == "none"} | spelling
        return pd.Series([kept.get(cell) for cell in cells], dtype=str)
    decimal = table.decimal(filled, options)
    if lost := [cell for cell in filled if number(cell, decimal) is None]:
        log.warning(
            "%s: the column '%s' contains numbers, so these other values count as missing: %s.",
            *(table.path, table.header[column], listing(lost)),
        )
    return pd.Series([number(cell, decimal) for cell in cells], dtype=float)
