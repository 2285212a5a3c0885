"""The cells of a table: separators, headers, blanks, and numbers in any locale."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from rolandic.common.errors import UserError
from rolandic.common.text import folded
from rolandic.data.formats.options import ReadOptions, setting

# The comma comes late because it may be a decimal mark.
SEPARATORS = ("\t", ";", "|", ",", " ")
SPACED_COMMA = ", "  # between numbers with decimal commas, as the OpenBCI GUI may write them
BLANKS = ("", "n/a", "na", "nan", "null", "none", "#n/a", "-")
COMMENT_MARKS = ("#", "%")
SUMMARIES = ("total", "totals", "sum", "mean", "average")  # that head a spreadsheet's last row
_SHEET_ERROR = re.compile(r"#(DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)")
_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. ']\d{3})+(,\d*)?"),
}
_PLAIN = {
    mark: re.compile(rf"[+-]?(\d+([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?") for mark in ".,"
}


def split_line(line: str, separator: str) -> list[str]:
    if separator == SPACED_COMMA:
        line, separator = line.replace(SPACED_COMMA, "\t"), "\t"
    text = line.strip() if separator == " " else line.rstrip("\r\n")
    cells = next(csv.reader([text], **dialect(separator)), [])
    is_plain = text.isascii() and text.replace(separator, "").isprintable() and '"' not in text
    return list(map(str.strip if is_plain else tidy, cells))


def dialect(separator: str) -> dict[str, Any]:
    return {"delimiter": separator, "skipinitialspace": True}


def tidy(text: str) -> str:
    """Return the text without stray spaces, or control characters that a terminal would obey."""
    if not text.isprintable():
        text = _COLOUR_CODE.sub("", text)
        # Joiners are part of the spelling in Persian and Indic scripts.
        text = "".join(c if c.isprintable() or c in "\u200c\u200d" else " " for c in text)
    return unicodedata.normalize("NFC", text).strip()


def is_comment(line: str) -> bool:
    """Whether the line is a comment. One that starts with an error such as #N/A is a row."""
    text = line.lstrip('" ')
    return text.startswith(COMMENT_MARKS) and not _SHEET_ERROR.match(text)


def is_blank(cell: str) -> bool:
    return cell.casefold() in BLANKS


@lru_cache(maxsize=2**12)
def header_key(header: str) -> str:
    """Return a header's plain form: trialtype for `Trial Type`, `trialType` or `trial_type`."""
    return re.sub(r"[\W_]+", "", folded(header))


def number(cell: str, decimal: str = ".") -> float | None:
    """Return the finite number in a cell, if it holds one."""
    if _PLAIN[decimal].fullmatch(cell):
        return value if math.isfinite(value := float(cell.replace(",", "."))) else None
    text = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").strip()
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^\d{decimal}+-]", "", text)
    elif not _PLAIN[decimal].fullmatch(text):
        return None
    value = float(text.replace(",", "."))
    return value if math.isfinite(value) else None


def is_sample(cell: str) -> bool:
    """Whether the cell is a number, or the NaN that stands for a missing one."""
    return is_number(cell) or cell.lower() == "nan"


def is_number(cell: str) -> bool:
    if _PLAIN["."].fullmatch(cell):
        return math.isfinite(float(cell))
    return number(cell, ".") is not None or number(cell, ",") is not None


def decimal_mark(cells: Iterable[str], separator: str, origin: str, options: ReadOptions) -> str:
    """Return the decimal mark under which more cells are numbers. `1,250` alone does not tell."""
    if options.decimal:
        return "," if options.decimal == "comma" else "."
    cells = list(cells)
    if not any("," in cell for cell in cells):
        return "."
    readings = {cell: (number(cell, "."), number(cell, ",")) for cell in cells}
    lead = sum((point is None) - (comma is None) for point, comma in readings.values())
    doubtful = [cell for cell, both in readings.items() if "," in cell and None not in both]
    if lead or not doubtful:
        return "," if lead > 0 else "."
    if separator in (";", SPACED_COMMA):
        return ","
    point, comma = readings[doubtful[0]]
    raise UserError(
        f"{origin} has numbers such as {doubtful[0]}, which may be {comma:g} or {point:g}.",
        f"Name the decimal mark, comma or point: {setting('decimal', 'comma')}",
    )
