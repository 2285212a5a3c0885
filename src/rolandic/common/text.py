"""Helpers for names, nested texts and notes."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

from rolandic.common.errors import listing

# A note on a file starts with its name, and one on several with a list that this module made.
_ABOUT_FILES = re.compile(r"(.+?\.[A-Za-z]\w{1,4}(?: and \d+ more)?): (.+)", re.S)
_NUMBER = re.compile(r"(?<![A-Za-z\d])\d+(?:[.,]\d+)*")
_MOST_ALIKE = 3


@lru_cache(maxsize=1024)  # the files of a folder repeat their channels' names
def folded(text: str) -> str:
    """Return a name without letter case and stray spaces, or a number without leading zeros."""
    plain = " ".join(unicodedata.normalize("NFKC", text).split()).casefold()
    number = re.fullmatch(r"0*([0-9]+)(\.0*)?", plain)
    return number[1] if number else plain


def natural_key(text: str) -> list[tuple[int, str]]:
    """Return a sort key under which run2 comes before run10."""
    parts = re.split(r"([0-9]{1,18})", text.casefold())
    return [(int(part), "") if index % 2 else (-1, part) for index, part in enumerate(parts)]


def same_name(wanted: str, name: str) -> bool:
    """Return whether `wanted` matches `name`, as text or by its number (3 matches S03)."""
    numbers = re.findall(r"[0-9]+", name)
    return folded(wanted) in (folded(name), folded(numbers[0]) if len(numbers) == 1 else None)


def shared_key(key: str) -> str:
    """Return an option's key without the name of its dataset: dataset.root for dataset.lab.root."""
    return re.sub(r"^dataset\.[\w-]+\.(?=[\w-]+$)", "dataset.", key)


def distinct_tail(parts: Sequence[str], paths: Iterable[Sequence[str]]) -> Sequence[str]:
    """Return the fewest last parts that distinguish a path, or none if it takes all of them."""
    others = [one for one in paths if one != parts]
    tails = (parts[-count:] for count in range(1, len(parts)))
    return next((tail for tail in tails if all(one[-len(tail) :] != tail for one in others)), ())


def map_texts(function: Callable[[str], str], value: Any) -> Any:
    """Apply `function` to every text value in nested lists and mappings."""
    if isinstance(value, Mapping):
        return {key: map_texts(function, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [map_texts(function, item) for item in value]
    return function(value) if isinstance(value, str) else value


def flattened(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each value of nested options under its dotted key."""
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def escape_interpolations(value: Any) -> Any:
    """Keep `${...}` as text where OmegaConf reads the value."""
    return map_texts(lambda text: re.sub(r"(\\*)\$\{", r"\1\1\\${", text), value)


def unescape_interpolations(value: Any) -> Any:
    return map_texts(lambda text: re.sub(r"(\\*)\1\\\$\{", r"\1${", text), value)


def file_name(text: str) -> str:
    """Turn any text into a short name that every file system takes, and that is no path."""
    return re.sub(r"[^\w=.+-]+", "_", text).strip("._")[:60] or "_"


def gist(note: str) -> str:
    """Return a note's text without the file names in front of it."""
    return match[2] if (match := _ABOUT_FILES.fullmatch(note)) else note


def merged_notes(notes: Iterable[str]) -> tuple[str, ...]:
    """Return each note once, with its files. Of many that differ only in numbers, one is kept."""
    kinds: dict[tuple[bool, str], dict[str, list[str]]] = {}
    for note in dict.fromkeys(notes):
        if match := _ABOUT_FILES.fullmatch(note):
            alike = kinds.setdefault((True, _NUMBER.sub("0", match[2])), {})
            alike.setdefault(match[2], []).append(match[1])
        else:
            kinds[False, note] = {note: []}
    merged = []
    for alike in kinds.values():
        texts = [f"{_files(files)}: {text}" if files else text for text, files in alike.items()]
        others = list(dict.fromkeys(file for files in list(alike.values())[1:] for file in files))
        if len(texts) > _MOST_ALIKE and len(others) > 1:
            texts = [f"{texts[0]} The same holds, with other numbers, for {_files(others)}."]
        merged += texts
    return tuple(merged)


def _files(names: list[str]) -> str:
    return listing(names, _MOST_ALIKE)
