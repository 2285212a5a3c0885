"""Where the header and the numbers lie in a text file of signals, judged from its first lines."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from statistics import median_low

from rolandic.common.errors import UserError
from rolandic.data.formats.limits import MAX_CHANNELS
from rolandic.data.formats.options import ReadOptions
from rolandic.data.formats.tables.cells import (
    SEPARATORS,
    SPACED_COMMA,
    decimal_mark,
    header_key,
    is_blank,
    is_comment,
    is_number,
    is_sample,
    number,
    split_line,
)
from rolandic.data.formats.units import is_unit, split_unit

_HEAD_LINES, _HEAD_CHARACTERS, _SAMPLED_ROWS = 300, 2**21, 30
_RATE = re.compile(
    r"\b(?:(?:sampl\w{0,4}[ _]?(?:rate|freq\w{0,5})|sfreq|srate|fs)\W{0,4}(?:hz)?\W{1,6}(?:eeg_)?"
    r"|sampling: ?|time:(?=\d+hz))(\d{1,6}(?:[.,]\d+)?) ?(khz)?",
    re.I,
)
RATE_COLUMN = re.compile(r"(sampl(e|ing)(rate|frequency)|sfreq|srate)(hz)?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:")
_LISTED_NAMES = re.compile(r"\blabels: ?([^,\n]+)")  # in the title of Emotiv's TestBench


@dataclass(frozen=True)
class SignalLayout:
    encoding: str
    separator: str
    decimal: str
    n_skipped: int  # lines above the first sample
    preamble: str  # those lines
    names: list[str]  # of every column; empty where it has none
    units: list[str]
    numeric: list[int]  # the columns that hold numbers
    sample: list[list[str]]  # some rows from the start
    first_row: list[str]

    @property
    def declared_rate(self) -> float | None:
        for name, cell in zip(self.names, self.first_row, strict=False):
            if RATE_COLUMN.fullmatch(header_key(name)) and (rate := number(cell, self.decimal)):
                return rate
        match = _RATE.search(self.preamble)
        if not match:
            return None
        rate = number(match[1], self.decimal) or number(match[1], ".") or number(match[1], ",")
        return rate * (1000 if match[2] else 1) if rate else None


def first_lines(path: Path, encoding: str) -> list[str]:
    with path.open(encoding=encoding, errors="replace") as file:
        head = file.read(_HEAD_CHARACTERS)
    lines = head.split("\n", _HEAD_LINES)
    if len(lines) > _HEAD_LINES or (len(head) == _HEAD_CHARACTERS and len(lines) > 1):
        lines.pop()
    return lines


def count_lines(path: Path, encoding: str) -> int:
    with path.open(encoding=encoding, errors="replace") as file:
        return 1 + sum(block.count("\n") for block in iter(lambda: file.read(2**20), ""))


def find_layout(path: Path, lines: list[str], encoding: str, options: ReadOptions) -> SignalLayout:
    filled = [line for line in lines if line.strip(" \t,;|") and not is_comment(line)]
    separator, sample, numeric = _separate(
        path, filled[-min(_SAMPLED_ROWS, len(filled) // 2 + 1) :]
    )
    first = _first_sample(lines, separator, sample, numeric)
    if first is None:
        raise UserError(
            f"{path} has no columns of numbers.",
            "A signal table has a column for each channel and a row for each sample.",
        )
    width = median_low(len(row) for row in sample)
    preamble = "\n".join(lines[:first])
    if (listed := _LISTED_NAMES.search(preamble)) and len(listed[1].split()) > max(numeric[-1], 1):
        names = listed[1].split()
        names += [""] * (width - len(names))
        units = [""] * len(names)
    else:
        names, units = _header(path, lines[:first], separator, width, numeric)
    rows = [split_line(line, separator) for line in lines[first : first + _SAMPLED_ROWS]] + sample
    cells = [row[column] for row in rows for column in numeric if column < len(row)]
    decimal = decimal_mark(cells, separator, str(path), options)
    return SignalLayout(
        encoding, separator, decimal, first, preamble, names, units, numeric, sample, rows[0]
    )


def _separate(path: Path, lines: Sequence[str]) -> tuple[str, list[list[str]], list[int]]:
    """Return the separator, the rows that it gives, and the columns that hold numbers."""
    text = "\n".join(lines)
    is_spaced = SPACED_COMMA in text and re.search(r"\d,\d+, -?\d+,\d", text)
    for separator in [SPACED_COMMA] if is_spaced else filter(text.__contains__, SEPARATORS):
        rows = [split_line(line, separator) for line in lines]
        if (width := max(map(len, rows), default=0)) > MAX_CHANNELS:
            raise UserError(
                f"{path} has {width:,} columns; the limit is {MAX_CHANNELS:,} channels.",
                "Each channel needs a column, and each sample a row.",
            )
        if rows and median_low(map(len, rows)) > 1 and (numeric := _numeric_columns(rows)):
            return separator, rows, numeric
    rows = [split_line(line, "\t") for line in lines]
    return "\t", rows, _numeric_columns(rows)


def _numeric_columns(rows: Sequence[Sequence[str]]) -> list[int]:
    columns = ([c for c in cells if not is_blank(c)] for cells in zip_longest(*rows, fillvalue=""))
    return [
        i for i, cells in enumerate(columns) if 2 * sum(map(is_number, cells)) >= len(cells) > 0
    ]


def _first_sample(
    lines: Sequence[str], separator: str, sample: Sequence[Sequence[str]], numeric: Sequence[int]
) -> int | None:
    """Return the index of the first line with about as many numbers as the later ones."""
    if not numeric:
        return None
    usual = median_low(sum(is_sample(c) for c in row) for row in sample[::3])
    has_header = False
    for index, line in enumerate(lines):
        cells = [] if is_comment(line) else split_line(line, separator)
        found = [cell for cell in cells if is_sample(cell)]
        # pandas heads unnamed columns 0, 1, 2...
        counts = ([str(n) for n in range(start, start + len(found))] for start in (0, 1))
        is_count = len(found) > 2 and found in counts and not has_header
        # Mind Monitor begins with rows that have a date and little else.
        is_dated = has_header and bool(
            cells and _DATE.match(cells[0]) and _DATE.match(sample[0][0])
        )
        if (2 * len(found) > usual and not is_count) or is_dated:
            return index
        has_header |= len(cells) >= usual
    return None


def _header(
    path: Path, above: Sequence[str], separator: str, width: int, numeric: Sequence[int]
) -> tuple[list[str], list[str]]:
    """Return each column's name and unit, from the nearest full rows above the numbers."""
    unit_row: list[str] = []
    for line in reversed(above):
        cells = split_line(line.lstrip("#% "), separator)
        if not any(cells):
            continue
        bare = [cell.strip("()[]-") for cell in cells]
        n_units = sum(map(is_unit, bare))
        if not any(bare) or (not unit_row and 2 * n_units > sum(map(bool, bare))):
            unit_row = bare
            continue
        is_whole = len(cells) > numeric[-1] and (separator != " " or len(cells) == width)
        if is_whole and 2 * sum(map(bool, cells)) >= len(numeric):
            pairs = [split_unit(cell) for cell in cells]
            rows = zip_longest(pairs + [("", "")] * (width - len(cells)), unit_row[: len(cells)])
            named = [(name, unit or below or "") for (name, unit), below in rows]
            return [name for name, _ in named], [unit for _, unit in named]
        if not is_comment(line) and 2 * sum(map(bool, cells)) >= max(width, 4):
            raise UserError(
                f"{path} has {len(cells)} names in its header, but {width} cells in its rows.",
                "Name every column; with decimal commas, separate the cells by semicolons.",
            )
        break
    return [""] * width, [""] * width
