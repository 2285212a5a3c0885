"""The language of `dataset.pattern`."""

import re
from collections.abc import Sequence
from pathlib import Path
from shlex import quote

from rolandic.common.errors import UserError, override
from rolandic.data.formats.suffixes import bare_name

_FIELDS = ("subject", "session", "run", "label")
_FIELD = re.compile(r"\{(\w*)(?::([^{}]+))?\}")


def compile_pattern(pattern: str) -> re.Pattern[str]:
    """Return a pattern's regex. `{run}` is any text within a name, and `{run:a|b}` is a or b."""
    pieces, seen = [], set()
    for piece in re.split(r"(\{\w*(?::[^{}]+)?\}|\*\*/|\*+)", pattern.replace("\\", "/")):
        if not (field := _FIELD.fullmatch(piece)):
            wildcard = "(?:.*/)?" if piece == "**/" else "[^/]*"
            pieces.append(wildcard if piece.startswith("*") else re.escape(piece))
        elif (name := field[1]) not in _FIELDS:
            raise UserError(
                f"dataset.pattern has the field {piece}.",
                "Use {subject}, {session}, {run}, {label} and *.",
            )
        else:
            text = "|".join(map(re.escape, field[2].split("|"))) if field[2] else "[^/]+?"
            pieces.append(f"(?P={name})" if name in seen else f"(?P<{name}>{text})")
            seen.add(name)
    return re.compile("".join(pieces), re.I)


def match_path(expression: re.Pattern[str], path: Path) -> re.Match[str] | None:
    """Match a path with or without its suffix, which a pattern may leave out."""
    bare = path.with_name(bare_name(path)).as_posix()
    return expression.fullmatch(path.as_posix()) or expression.fullmatch(bare)


def first_fitting(
    patterns: Sequence[str], field: str, paths: Sequence[Path], values: Sequence[str]
) -> str | None:
    """Return the first pattern that gives each path its value, listing the values if need be."""
    # The longest come first, since the first that matches wins.
    choices = "|".join(sorted(set(values), key=lambda one: (-len(one), one)))
    listed = [one.replace(f"{{{field}}}", f"{{{field}:{choices}}}") for one in patterns]
    for pattern in (*patterns, *listed):
        expression = compile_pattern(pattern)
        matches = (match_path(expression, path) for path in paths)
        if all(m and m[field] == value for m, value in zip(matches, values, strict=True)):
            return pattern
    return None


def pattern_option(pattern: str) -> str:
    """Return how to set the pattern, as a Hydra override and as a flag, for a message."""
    return f"{override('dataset.pattern', pattern)} (for inspect: --pattern={quote(pattern)})"
