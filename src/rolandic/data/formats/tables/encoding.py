"""Which encoding a text is in."""

import re
from pathlib import Path

from rolandic.common.errors import UserError
from rolandic.data.formats.options import ReadOptions, setting

_UNICODE = ["utf_8", "utf_16", "utf_32"]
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
    """Return the text's form of Unicode, or else the user's encoding, or else Windows-1252."""
    from charset_normalizer import from_bytes

    # A table has too few words to tell code pages apart by their language. The library therefore
    # weighs only the first two bytes, where a NUL rules out UTF-16 without a byte-order mark.
    match = from_bytes(
        text,
        cp_isolation=_UNICODE if options.encoding else [*_UNICODE, "cp1252"],
        steps=1,
        chunk_size=2,
        threshold=3,
        enable_fallback=False,
    ).best()
    if match and match.encoding in _UNICODE:
        return "utf-8-sig" if match.encoding == "utf_8" else match.encoding
    encoding = match.encoding if match else options.encoding
    if not encoding or (read := decoded(text, encoding)) is None:
        raise UserError(
            f"{origin} is not {encoding or 'UTF-8 or cp1252'} text.",
            f"Save it as UTF-8, or name its encoding, as in {setting('encoding', 'cp1251')}",
        )
    if match and (word := _FOREIGN_WORD.search(read)):
        notes.append(
            f"is not Unicode; read as {encoding}, which gives {word[0]!r}. "
            f"If that is garbled, name the code page, as in {setting('encoding', 'cp1250')}."
        )
    return encoding


def decoded(text: bytes, encoding: str) -> str | None:
    try:
        return text.decode(encoding)
    except UnicodeError:
        return None
