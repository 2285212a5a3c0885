"""Tables with a row for each channel and a column for each sample."""

import io
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rolandic.common.errors import UserError
from rolandic.data.formats.limits import MAX_CHANNELS, check_size
from rolandic.data.formats.options import ReadOptions
from rolandic.data.formats.tables.cells import SEPARATORS, is_comment, is_sample, split_line
from rolandic.data.formats.tables.signal_layout import count_lines

_FEWEST_SAMPLES = 100  # in a row, for the shape alone to tell
_FEWEST_CELLS = 9  # in a row, for it to be no title
_START = 2000  # characters of a line that show what it is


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
            has_begun = (
                has_begun or sum(map(bool, split_line(line[:_START], separator))) >= _FEWEST_CELLS
            )
            if has_begun:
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
