"""Which encoding a text is in."""

import codecs
import re
from collections.abc import Callable
from pathlib import Path

from rolandic.common.errors import UserError
from rolandic.data.formats.options import ReadOptions, setting

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_EVIDENCE_BYTES = 2**16
_FOREIGN = re.compile(r"[^\x00-\x7f]+")
_FOREIGN_WORD = re.compile(r"\w{0,20}[^\x00-\x7f]\w{0,20}")
_SYMBOLS = "\u00a0°²³±·§€…\u00d7\u2013\u2014\u2018\u2019\u201c\u201d\u201e«»№"


def _runs(text: str) -> list[str]:
    return _FOREIGN.findall(text.translate(dict.fromkeys(map(ord, _SYMBOLS), " ")))


def _is_western(text: str) -> bool:
    """Accents come one or two at a time, among plain letters."""
    lone_pair = re.search(r"(?<![A-Za-z])[À-ÿ]{2}(?![A-Za-z])", text)
    return not lone_pair and all(len(run) <= 2 and run.isalpha() for run in _runs(text))


def _is_cyrillic(text: str) -> bool:
    return all(
        re.fullmatch("[\u0401-\u0457\u0490\u0491]+", run)
        and (run.islower() or run.isupper() or run.istitle())
        for run in _runs(text)
    )


def _is_everyday(encoding: str, *lead_bytes: range) -> Callable[[str], bool]:
    """East Asian code pages keep their everyday characters under a few lead bytes."""

    def is_everyday(text: str) -> bool:
        codes = [char.encode(encoding, "replace") for run in _runs(text) for char in run]
        return all(len(code) == 2 and any(code[0] in r for r in lead_bytes) for code in codes)

    return is_everyday


# Detection libraries need paragraphs; a table of events offers two or three words.
_CODE_PAGES = {
    "cp1252": _is_western,
    "cp1251": _is_cyrillic,
    "gbk": _is_everyday("gb2312", range(0xA1, 0xA4), range(0xB0, 0xD8)),
    "cp932": _is_everyday("cp932", range(0x81, 0x84), range(0x88, 0x99)),
    "cp949": _is_everyday("euc_kr", range(0xB0, 0xC9)),
}


def file_encoding(path: Path, options: ReadOptions, notes: list[str]) -> str:
    with path.open("rb") as file:
        start = file.read(4096)
        for mark, encoding in _MARKS:
            if start.startswith(mark):
                return encoding
        for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
            if high_bytes.count(0) > len(high_bytes) / 2:
                return encoding
        file.seek(0)
        evidence = b""
        while len(evidence) < _EVIDENCE_BYTES and (
            block := file.read(2**22) + file.readline(2**16)
        ):
            if not block.isascii():
                evidence += b"\n".join(line for line in block.splitlines() if not line.isascii())
                evidence += b"\n"
    return text_encoding(evidence, str(path), options, notes)


def text_encoding(text: bytes, origin: str, options: ReadOptions, notes: list[str]) -> str:
    """UTF-8, the user's choice, or the only code page in which the text looks like words."""
    if decoded(text, "utf-8") is not None:
        return "utf-8"
    if options.encoding:
        if decoded(text, options.encoding) is None:
            raise UserError(
                f"{origin} is not {options.encoding} text.",
                f"Save it as UTF-8, or name another code page: {setting('encoding', 'cp1252')}",
            )
        return options.encoding
    readings = {page: found for page in _CODE_PAGES if (found := decoded(text, page))}
    likely = [page for page, found in readings.items() if _CODE_PAGES[page](found)]
    if len(likely) == 1 or likely[:2] == ["cp1252", "cp1251"]:
        notes.append(
            f"is not Unicode; read as {likely[0]}, which gives '{_example(readings[likely[0]])}'. "
            f"If that is garbled, name the code page, as in {setting('encoding', 'cp1250')}."
        )
        return likely[0]
    choices = likely or list(readings)
    examples = "".join(f" As {page} it has '{_example(readings[page])}'." for page in choices)
    raise UserError(
        f"{origin} is not Unicode text, and its code page is in doubt.{examples}",
        f"Save it as UTF-8, or name the code page: {setting('encoding', [*choices, 'cp1252'][0])}",
    )


def decoded(text: bytes, encoding: str) -> str | None:
    try:
        return text.decode(encoding)
    except UnicodeError:
        return None


def _example(text: str) -> str:
    word = _FOREIGN_WORD.search(text)
    return "".join(filter(str.isprintable, word[0])) if word else ""
