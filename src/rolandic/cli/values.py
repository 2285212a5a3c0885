"""Option values as people type them.

The syntax is Hydra's: lists, mappings, quotes, and commas between the values of a sweep. But text
needs no quotes for an accent, a tilde, a space or a bracket, and `${...}` is never interpreted.
"""

import re
from typing import Any

from rolandic.config.presets import MOST_LEVELS, too_deep

_QUOTED = re.compile(r"""\s*(["'])((?:\\.|(?!\1).)*)\1\s*""", re.DOTALL)
_INTEGER = re.compile(r"[+-]?(0|[1-9][0-9]{0,30})")
_REAL = re.compile(r"[+-]?((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]{1,3})?")
_WORDS = {"null": None, "true": True, "false": False}
_CLOSING = {"[": "]", "{": "}", "(": ")"}


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """Split at each separator that lies outside all brackets and quotes."""
    pieces, start, index = [], 0, 0
    waiting: list[str] = []
    while index < len(text):
        char = text[index]
        starts_a_value = text[:index].rstrip()[-1:] in ("", *"[{(,:")
        if starts_a_value and (quoted := _QUOTED.match(text, index)):
            index = quoted.end()
            continue
        if char in _CLOSING and _CLOSING[char] in text[index:]:
            waiting.append(_CLOSING[char])
            if len(waiting) > MOST_LEVELS:
                raise too_deep(f"'{text[:40]}...'")
        elif waiting and char == waiting[-1]:
            waiting.pop()
        elif char == separator and not waiting:
            pieces.append(text[start:index])
            start = index + 1
        index += 1
    return [*pieces, text[start:]]


def unquoted(text: str) -> str | None:
    """Return what is inside the quotes, or None unless the whole text is quoted."""
    quoted = _QUOTED.fullmatch(text)
    return re.sub(r"""\\([\\"'])""", r"\1", quoted[2]) if quoted else None


def parse_value(text: str) -> Any:
    """Return the number, keyword, list or mapping that the text spells, or else the text."""
    if (inside := unquoted(text)) is not None:
        return inside
    text = text.strip()
    if text[:1] + text[-1:] in ("[]", "{}"):
        items = split_outside_brackets(text[1:-1], ",") if text[1:-1].strip() else []
        if text[0] == "[":
            return [parse_value(item) for item in items]
        pairs = [split_outside_brackets(item, ":") for item in items]
        if all(len(pair) > 1 for pair in pairs):
            return {_key(key): parse_value(":".join(rest)) for key, *rest in pairs}
    if _INTEGER.fullmatch(text):
        return int(text)
    if _REAL.fullmatch(text):
        return float(text)
    return _WORDS.get(text.lower(), text)


def _key(text: str) -> str:
    inside = unquoted(text)
    return text.strip() if inside is None else inside
