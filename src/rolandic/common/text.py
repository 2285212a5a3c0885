"""Comparing and ordering the names that people give to things."""

import re
import unicodedata


def folded(text: str) -> str:
    """A name without its letter case and stray spaces; a whole number without leading zeros."""
    plain = " ".join(unicodedata.normalize("NFKC", text).split()).casefold()
    number = re.fullmatch(r"0*([0-9]+)(\.0*)?", plain)
    return number[1] if number else plain


def natural_key(text: str) -> list[tuple[int, str]]:
    """Sorts run2 before run10."""
    parts = re.split(r"([0-9]{1,18})", text.casefold())
    return [(int(part), "") if index % 2 else (-1, part) for index, part in enumerate(parts)]


def same_name(wanted: str, name: str) -> bool:
    """Whether `wanted` picks `name`: the same text, or a number and a name with it (3 and S03)."""
    numbers = re.findall(r"[0-9]+", name)
    return folded(wanted) in (folded(name), folded(numbers[0]) if len(numbers) == 1 else None)
