"""The cells of a table: separators, headers, blanks, and numbers in any locale."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from rolandic.common.errors import UserError
from rolandic.common.text import folded
from rolandic.data.formats.options import ReadOptions, setting

# The comma comes late because it may be a decimal mark.
SEPARATORS = ("\t", ";", "|", ",", " ")
BLANKS = ("", "n/a", "na", "nan", "null", "none", "#n/a", "-")
COMMENT_MARKS = ("#", "%")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. ']\d{3})+(,\d*)?"),
}
_PLAIN = {
    mark: re.compile(rf"[+-]?(\d+([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?") for mark in ".,"
}


def split_line(line: str, separator: str) -> list[str]:
    text = line.strip() if separator == " " else line.rstrip("\r\n")
    return [tidy(cell) for cell in next(csv.reader([text], **dialect(separator)), [])]


def dialect(separator: str) -> dict[str, Any]:
    return {"delimiter": separator, "skipinitialspace": True}


def tidy(text: str) -> str:
    """Without stray spaces, or the control characters that a terminal would obey."""
    if not text.isprintable():
        # Joiners are part of the spelling in Persian and Indic scripts.
        text = "".join(c if c.isprintable() or c in "\u200c\u200d" else " " for c in text)
    return unicodedata.normalize("NFC", text).strip()


def is_blank(cell: str) -> bool:
    return cell.casefold() in BLANKS


def header_key(header: str) -> str:
    """`Trial Type`, `trialType` and `trial_type` are all trialtype."""
    return re.sub(r"[\W_]+", "", folded(header))


def number(cell: str, decimal: str = ".") -> float | None:
    """The finite number in a cell, if it holds one."""
    text = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").strip()
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^\d{decimal}+-]", "", text)
    elif not _PLAIN[decimal].fullmatch(text):
        return None
    value = float(text.replace(",", "."))
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def decimal_mark(cells: Iterable[str], separator: str, origin: str, options: ReadOptions) -> str:
    """The mark under which more cells are numbers. `1,250` alone does not tell."""
    if options.decimal:
        return "," if options.decimal == "comma" else "."
    readings = {cell: (number(cell, "."), number(cell, ",")) for cell in cells}
    lead = sum((point is None) - (comma is None) for point, comma in readings.values())
    doubtful = [cell for cell, both in readings.items() if "," in cell and None not in both]
    if lead or not doubtful:
        return "," if lead > 0 else "."
    if separator == ";":
        return ","
    point, comma = readings[doubtful[0]]
    raise UserError(
        f"{origin} has numbers such as {doubtful[0]}, which may be {comma:g} or {point:g}.",
        f"Name the decimal mark, comma or point: {setting('decimal', 'comma')}",
    )
