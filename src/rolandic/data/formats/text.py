"""Parses text as people write it: encodings, separators, blanks, numbers and units."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from typing import Any

from rolandic.common.errors import UserError
from rolandic.common.text import folded
from rolandic.data.formats.options import ReadOptions, setting

_UNICODE = ["utf_8", "utf_16", "utf_32"]
# Offered a table's few words, the library would often take a lone µ or ß for one of these.
_OTHER_ALPHABETS = ["cp1251", "gbk", "cp932", "cp949", "utf_16_le", "utf_16_be"]
_WHOLLY_FOREIGN = re.compile(rb"[\x80-\xff]{4}|\0")
_BLOCK_BYTES, _SAMPLE_BYTES = 2**16, 2**20
_FOREIGN_WORD = re.compile(r"\w{0,20}[^\x00-\x7f]\w{0,20}")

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

_VOLTAGE = re.compile(r"(|m|milli|u|\u03bc|micro|n|nano) ?v(?:olts?)?")
_MICROVOLTS = {"": 1e6, "m": 1e3, "milli": 1e3, "n": 1e-3, "nano": 1e-3}
_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "\u03bcs", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nanoseconds"), 1e-9),
}
_BRACKETED = re.compile(r"(.*\S) ?[(\[](?:in )?([^()\[\]]*)[)\]]")
# Never a lone V: `EOG_V` is the vertical eye channel, not one in volts.
_SUFFIXED = re.compile(r"(.*?\S)(?:[_ ]in)?[_ /](\w{2,}|[sS])")


def file_encoding(path: Path, options: ReadOptions, notes: list[str]) -> str:
    """Return a file's encoding, judged from its start and from the parts that are not ASCII."""
    with path.open("rb") as file:
        sample = file.read(_BLOCK_BYTES)
        # The sample must not end inside a character.
        while len(sample) < _SAMPLE_BYTES or not sample[-1:].isascii():
            if not (block := file.read(_BLOCK_BYTES)):
                break
            if not (block.isascii() and sample[-1:].isascii()):
                sample += block
    return text_encoding(sample, str(path), options, notes)


def text_encoding(text: bytes, origin: str, options: ReadOptions, notes: list[str]) -> str:
    """Return the text's form of Unicode, or else the user's encoding, or else the likeliest."""
    from charset_normalizer import from_bytes

    pages = _OTHER_ALPHABETS if _WHOLLY_FOREIGN.search(text) else ["cp1252"]
    matches = from_bytes(text, cp_isolation=[*_UNICODE, *pages], threshold=100)
    for match in matches:
        if match.encoding in _UNICODE and "\0" not in str(match)[:2]:
            return "utf-8-sig" if match.encoding == "utf_8" else match.encoding
    encoding = options.encoding or next((match.encoding for match in matches), None)
    if not encoding or (read := decoded(text, encoding)) is None:
        raise UserError(
            f"{origin} is not {encoding or 'UTF-8 or cp1252'} text.",
            f"Save it as UTF-8, or name its encoding, as in {setting('encoding', 'cp1251')}",
        )
    if not options.encoding and (word := _FOREIGN_WORD.search(read)):
        notes.append(
            f"is not UTF-8; read as {encoding}, which gives {word[0]!r}. "
            f"If that is garbled, name the code page, as in {setting('encoding', 'cp1250')}."
        )
    return encoding


def decoded(text: bytes, encoding: str) -> str | None:
    try:
        return text.decode(encoding)
    except UnicodeError:
        return None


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
    """Return whether the line is a comment. A line that starts with #N/A or the like is a row."""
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
    """Return whether the cell is a number, or the NaN that stands for a missing number."""
    return is_number(cell) or cell.lower() == "nan"


def is_number(cell: str) -> bool:
    if _PLAIN["."].fullmatch(cell):
        return math.isfinite(float(cell))
    return number(cell, ".") is not None or number(cell, ",") is not None


def decimal_mark(cells: Iterable[str], separator: str, origin: str, options: ReadOptions) -> str:
    """Return the decimal mark under which more cells are numbers. `1,250` alone is ambiguous."""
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


def microvolts_per(unit: str) -> float | None:
    """Return the microvolts in one of this unit, or None if it is not a voltage."""
    match = _VOLTAGE.fullmatch(folded(unit))
    return _MICROVOLTS.get(match[1], 1.0) if match else None


def seconds_per(unit: str) -> float | None:
    return _SECONDS.get(folded(unit))


def is_unit(text: str) -> bool:
    return bool(microvolts_per(text) or seconds_per(text)) or folded(text) in ("sample", "samples")


def split_unit(header: str) -> tuple[str, str]:
    """Split a header such as `C3 (uV)` or `onset_ms` into a name and a unit."""
    plain = " ".join(header.replace("\uff08", "(").replace("\uff09", ")").split())
    match = len(plain) < 200 and (_BRACKETED.fullmatch(plain) or _SUFFIXED.fullmatch(plain))
    return (match[1], match[2]) if match and is_unit(match[2]) else (plain, "")
