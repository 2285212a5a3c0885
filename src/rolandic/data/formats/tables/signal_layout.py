"""Finds the header and the numbers in a text file of signals, from its first lines.

Old OpenBCI files get names for their columns, and a table with a row for each channel is
transposed.
"""

import io
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import Path
from statistics import median_low

from rolandic.common.errors import UserError
from rolandic.data.formats.limits import MAX_CHANNELS, check_size
from rolandic.data.formats.options import ReadOptions
from rolandic.data.formats.text import (
    SEPARATORS,
    SPACED_COMMA,
    decimal_mark,
    header_key,
    is_blank,
    is_comment,
    is_number,
    is_sample,
    is_unit,
    number,
    split_line,
    split_unit,
)

_HEAD_LINES, _HEAD_CHARACTERS, _SAMPLED_ROWS = 300, 2**21, 30
_RATE = re.compile(
    r"\b(?:(?:sampl\w{0,4}[ _]?(?:rate|freq\w{0,5})|sfreq|srate|fs)\W{0,4}(?:hz)?\W{1,6}(?:eeg_)?"
    r"|sampling: ?|time:(?=\d+hz))(\d{1,6}(?:[.,]\d+)?) ?(khz)?",
    re.I,
)
RATE_COLUMN = re.compile(r"(sampl(e|ing)(rate|frequency)|sfreq|srate)(hz)?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:")
_LISTED_NAMES = re.compile(r"\blabels: ?([^,\n]+)")  # in the title of Emotiv's TestBench

_BOARD_SIZES = (16, 8, 4)  # Cyton with Daisy, Cyton, Ganglion
_SPARE = re.compile(r"other|not used|timestamp \(formatted\)", re.I)

_FEWEST_SAMPLES = 100  # in a row, for the shape alone to tell
_FEWEST_CELLS = 9  # in a row, for it to be no title
_START = 2000  # characters of a line that show what it is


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
    n_sampled = min(_SAMPLED_ROWS, len(filled) // 2 + 1)
    separator, sample, numeric = _separate(path, filled[-n_sampled:])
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
        is_dated = has_header and cells and _DATE.match(cells[0]) and _DATE.match(sample[0][0])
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
                "Name every column. If the numbers have decimal commas, separate the cells by "
                "semicolons.",
            )
        break
    return [""] * width, [""] * width


def is_openbci(layout: SignalLayout) -> bool:
    return "openbci raw" in layout.preamble.lower() or "EXG Channel 0" in layout.names


def with_openbci_columns(layout: SignalLayout) -> SignalLayout:
    """Return the layout with every column named, the EEG in microvolts, and no spare columns."""
    is_named = any(name.lower().startswith("exg") for name in layout.names)
    names, prefix = (layout.names, "exg") if is_named else (_old_names(layout), "ch")
    return replace(
        layout,
        names=["index" if _SPARE.match(name) else name for name in names],
        units=["µV" if name.lower().startswith(prefix) else "" for name in names],
    )


def _old_names(layout: SignalLayout) -> list[str]:
    """Name an old file's columns: a counter, the EEG, auxiliary inputs, and up to two of time."""
    width = len(layout.names)
    n_numbers = next((column for column in range(width) if column not in layout.numeric), width)
    declared = re.search(r"number of channels\W+(\d{1,3})", layout.preamble, re.I)
    fitting = (size for size in _BOARD_SIZES if size < n_numbers)
    n_eeg = int(declared[1]) if declared else next(fitting, n_numbers - 1)
    if n_eeg >= n_numbers:
        raise ValueError(f"it claims {n_eeg} channels but holds {max(0, n_numbers - 1)}")
    auxiliary = [f"aux{number}" for number in range(1, n_numbers - n_eeg)]
    names = ["index", *(f"ch{number + 1}" for number in range(n_eeg)), *auxiliary]
    times = ["timestamp" if c in layout.numeric else "index" for c in range(n_numbers, width)]
    return names + times


def row_separator(path: Path, lines: list[str], encoding: str, options: ReadOptions) -> str | None:
    """Return the separator if the table seems to have a row for each channel, else None."""
    is_asked = options.axes == ("channels", "times")
    longest = max(lines, key=len)
    widths = {s: len(longest.split()) if s == " " else longest.count(s) + 1 for s in SEPARATORS}
    least = _FEWEST_CELLS if is_asked else _FEWEST_SAMPLES
    if (separator := next((s for s in SEPARATORS if widths[s] >= least), None)) is None:
        return None
    if widths[separator] <= min(MAX_CHANNELS, (1 if is_asked else 2) * count_lines(path, encoding)):
        return None
    _, first = next(_lines(path, encoding, separator), (0, ""))
    return separator if any(map(is_sample, split_line(first[:_START], separator)[1:-1])) else None


def _lines(path: Path, encoding: str, separator: str) -> Iterator[tuple[int, str]]:
    """Yield each line of samples with its number, skipping comments and any title."""
    has_begun = False
    with path.open(encoding=encoding, errors="replace") as file:
        for line_number, line in enumerate(file, 1):
            if not line.strip(" \t,;|\n\x1a") or is_comment(line):
                continue
            if has_begun or sum(map(bool, split_line(line[:_START], separator))) >= _FEWEST_CELLS:
                has_begun = True
                yield line_number, line.rstrip("\n")


@contextmanager
def as_columns(path: Path, encoding: str, separator: str) -> Iterator[Path]:
    """Yield a transposed copy in UTF-8. Errors about it are reworded to describe the original."""
    rows: list[io.BytesIO] = []  # with a cell on each line, which takes far less memory than a list
    for line_number, line in _lines(path, encoding, separator):
        cells = "\n".join(line.split()) if separator == " " else line.replace(separator, "\n")
        count = cells.count("\n") + 1
        if not rows:
            width = count - (not cells.rpartition("\n")[2].strip())
        if count < width or (count > width and cells.rstrip().count("\n") >= width):
            raise UserError(
                f"{path}, line {line_number}: {count:,} samples, but {width:,} above.",
                "With a row for each channel, all rows need the same length.",
            )
        rows.append(io.BytesIO(cells.replace('"', "").encode() + b"\n"))
        check_size(str(path), len(rows), width)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        with (copy := Path(folder, "columns.txt")).open("wb") as file:
            samples, mark = map(b"".join, zip(*rows, strict=False)), separator.encode()
            file.writelines(sample.replace(b"\n", mark, len(rows) - 1) for sample in samples)
        try:
            yield copy
        except UserError as error:
            cause = error.cause.replace("the column", "the row").replace(", line", ", column")
            raise UserError(cause.replace(str(copy), str(path)), error.remedy) from None
