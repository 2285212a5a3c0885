"""Remove private details from results that are meant to be shared.

Exports, saved models, pages and trackers contain no path of this machine. Exports and trackers also
contain no subject's name.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rolandic.common.text import distinct_tail, map_texts, shared_key

_ROOT = r"(?:(?:~|[A-Za-z]:|\\)[/\\]|/)"  # a backslash alone may start a name
_PART = r"""[^\s/\\,;'"()\[\]{}<>]+"""
# A folder's name may have a few words, but none after one that ends a file's name or a sentence.
_FOLDER = rf"""(?:(?![^\s/\\]*(?:[.:]\w*) ){_PART} ){{0,5}}{_PART}"""
_WHOLE_PATH = re.compile(rf"{_ROOT}[^\n:]+")
_PATH_IN_TEXT = re.compile(rf"(?<![\w.:/\\…~<)*}}]){_ROOT}(?:{_FOLDER}[/\\]+)+({_PART})")
# The options that only say where the data lies, and whose it is.
_PRIVATE_OPTIONS = {
    *("out", "participants", "dataset.root", "dataset.pattern", "dataset.subjects"),
    *("dataset.sessions", "dataset.runs", "search.subjects", "protocol.test_sessions"),
    *("protocol.test_runs", "preprocess.ica.exclude"),
    *("init", "ckpt_path"),  # a model's folder is often named after its person
}


def short_forms(values: Iterable[object]) -> dict[str, str]:
    """Return the fewest last parts of each absolute path that tell it from the others."""
    paths = {one for one in values if isinstance(one, str) and _WHOLE_PATH.fullmatch(one)}
    parts = {path: re.split(r"[/\\]+", path.rstrip("/\\")) for path in paths}

    tails = {path: distinct_tail(own, parts.values()) or own[-1:] for path, own in parts.items()}
    return {path: "/".join(["…", *tails[path]]) for path in sorted(paths, key=len, reverse=True)}


def with_short_paths(value: Any, known: Mapping[str, str] | None = None) -> Any:
    """Return the text, or nested texts, with only the last part of each absolute path.

    `known` holds the `short_forms` of paths that may have spaces, or must stay apart.
    """

    def shortened(text: str) -> str:
        if "/" not in text and "\\" not in text:
            return text
        for path, short in (known or {}).items():
            text = text.replace(path, short)
        if _WHOLE_PATH.fullmatch(text) and _PATH_IN_TEXT.match(text):
            return short_forms([text])[text]
        return _PATH_IN_TEXT.sub(r"…/\1", text)

    return map_texts(shortened, value)


def without_names(value: Any, subjects: Sequence[str]) -> Any:
    """Return the text, or nested texts, without paths and with a number for each subject's name."""
    # Beside other datasets, a subject is `lab/Smith`, and in their own still `Smith`.
    plain = (name.rpartition("/")[2] for name in subjects)
    numbers = {name.casefold(): n for n, name in enumerate(plain, 1) if not name.isdigit()}
    value = with_short_paths(value)
    if not numbers:
        return value
    names = "|".join(map(re.escape, sorted(numbers, key=len, reverse=True)))
    pattern = re.compile(rf"(?<![^\W_])({names})(?![^\W_])", re.IGNORECASE)

    def numbered(match: re.Match[str]) -> str:
        return f"subject{numbers.get(match[0].casefold(), '')}"

    return map_texts(lambda text: pattern.sub(numbered, text), value)


def is_private(option: str) -> bool:
    """Return whether the option, by its dotted key, names files, subjects or their sessions."""
    return shared_key(option) in _PRIVATE_OPTIONS or option.endswith(".weights")


def without_private_options(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    return {
        key: without_private_options(value, f"{prefix}{key}.")
        if isinstance(value, Mapping)
        else value
        for key, value in config.items()
        if not is_private(f"{prefix}{key}")
    }


def stand_ins(settings: Iterable[Mapping[str, object]]) -> dict[tuple[str, str], str]:
    """Return a number for each value of a swept option that names files or people."""
    values: dict[str, dict[str, None]] = {}
    for setting in settings:
        for key in filter(is_private, setting):
            values.setdefault(key, {})[str(setting[key])] = None
    return {(key, one): f"#{n}" for key, own in values.items() for n, one in enumerate(own, 1)}
