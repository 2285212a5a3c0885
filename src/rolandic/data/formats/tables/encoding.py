"""Which encoding a text is in."""

import re
from pathlib import Path

from rolandic.common.errors import UserError
from rolandic.data.formats.options import ReadOptions, setting

_UNICODE = ["utf_8", "utf_16", "utf_32"]
# Offered a table's few words, the library would often take a lone µ or ß for one of these.
_OTHER_ALPHABETS = ["cp1251", "gbk", "cp932", "cp949", "utf_16_le", "utf_16_be"]
_WHOLLY_FOREIGN = re.compile(rb"[\x80-\xff]{4}|\0")
_BLOCK_BYTES, _SAMPLE_BYTES = 2**16, 2**20
_FOREIGN_WORD = re.compile(r"\w{0,20}[^\x00-\x7f]\w{0,20}")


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
