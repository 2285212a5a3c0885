"""A command's `key=value` arguments, sorted into fixed options, swept ones and Hydra's own.

The syntax is Hydra's: lists, mappings, quotes, and commas between the values of a sweep. But text
needs no quotes for an accent, a tilde, a space or a bracket, and `${...}` is never interpreted.
"""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice, product
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import RangeSweep, Sweep
from hydra.errors import HydraException

from rolandic.common.errors import UserError, override
from rolandic.common.text import shared_key
from rolandic.config.presets import MOST_LEVELS, too_deep
from rolandic.config.sweep import MOST_VALUES, check_sweep_size

_QUOTED = re.compile(r"""\s*(["'])((?:\\.|(?!\1).)*)\1\s*""", re.DOTALL)
_INTEGER = re.compile(r"[+-]?(0|[1-9][0-9]{0,30})")
_REAL = re.compile(r"[+-]?((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]{1,3})?")
_WORDS = {"null": None, "true": True, "false": False}
_CLOSING = {"[": "]", "{": "}", "(": ")"}

HYDRA_FOLDERS = ("hydra.run.dir", "hydra.sweep.dir")  # other names for `out`
_PATHS = ("out", "ckpt_path", "init", "participants", "dataset.root", "dataset.pattern")
# These choose recordings, so several values mean all of them, also in a sweep.
_SELECTIONS = ("dataset.subjects", "dataset.sessions", "dataset.runs", "search.subjects")
_SWEEP_FUNCTION = re.compile(r"(range|choice|interval|tag|sort|shuffle|int|float)\(.*\)")
_KEY = re.compile(r"(?:~|\+{0,2})([\w-]+(?:[./][\w-]+)*)")


@dataclass
class Overrides:
    """A command line's `key=value` arguments, sorted by their role."""

    multirun: bool = False
    selections: Collection[str] = _SELECTIONS
    fixed: dict[str, Any] = field(default_factory=dict)
    swept: dict[str, str] = field(default_factory=dict)  # as typed, such as 2,4 or interval(0,1)
    hydra: dict[str, str] = field(default_factory=dict)  # each whole argument, by its key
    folders: dict[str, str] = field(default_factory=dict)  # `HYDRA_FOLDERS`, not yet interpolated

    def add(self, argument: str) -> None:
        written, equals, text = argument.partition("=")
        deletes = written.startswith("~")
        if not ((equals or deletes) and (match := _KEY.fullmatch(written))):
            raise UserError(
                f"'{argument}' is not an option.",
                "Write options as key=value, and quote any with spaces or brackets: "
                "'model=[fbcnet,csp_lda]'.",
            )
        key = match[1]
        if key.count(".") >= MOST_LEVELS:
            raise too_deep(f"'{key[:40]}...'")
        pieces = _split_outside_brackets(text, ",")
        if key in HYDRA_FOLDERS and (folder := _path(text)):
            self.folders[key] = folder
            return
        if re.match("hydra[./]", key):
            self.hydra[key] = argument
            return
        self.fixed.pop(key, None)
        self.fixed.pop(f"~{key}", None)
        self.swept.pop(key, None)
        several = bool(_SWEEP_FUNCTION.fullmatch(text)) or (len(pieces) > 1 and all(pieces))
        if deletes:
            self.fixed[f"~{key}"] = parse_value(text) if equals else None
        elif text == "None":  # as Python, and so wandb's agent, spells it
            self.fixed[key] = None
        elif shared_key(key) in _PATHS and not (several and self._sweeps_paths(key, text)):
            self.fixed[key] = _path(text)
        elif not several:
            self.fixed[key] = parse_value(text)
        elif shared_key(key) in self.selections and not text.startswith("["):
            self.fixed[key] = alternatives(key, text)
        elif self.multirun:
            self.swept[key] = text
        else:
            as_list = override(key, [parse_value(piece) for piece in pieces])
            raise UserError(
                f"{key}={text} has several values.",
                f"Add -m to sweep them, or write a list: {as_list}",
            )

    def grid(self) -> list[dict[str, Any]]:
        """Return every combination of the swept values, or one empty one if nothing is swept."""
        values = {key: alternatives(key, text) for key, text in self.swept.items()}
        check_grid_size(values)
        return [dict(zip(values, point, strict=True)) for point in product(*values.values())]

    def _sweeps_paths(self, key: str, text: str) -> bool:
        is_root = shared_key(key) == "dataset.root"
        return self.multirun and is_root and not Path(text).expanduser().exists()


def parse_overrides(
    arguments: Sequence[str], *, multirun: bool = False, sweeps_subjects: bool = False
) -> Overrides:
    """Parse the arguments. With `sweeps_subjects`, `dataset.subjects=1,2` gives two settings."""
    others = [one for one in arguments if one.lstrip("+").upper() != "HYDRA.MODE=MULTIRUN"]
    overrides = Overrides(multirun or len(others) < len(arguments))
    if overrides.multirun and sweeps_subjects:
        overrides.selections = set(_SELECTIONS) - {"dataset.subjects"}
    for argument in others:
        overrides.add(argument)
    return overrides


def parse_value(text: str) -> Any:
    """Return the number, keyword, list or mapping that the text spells, or else the text."""
    if (inside := _unquoted(text)) is not None:
        return inside
    text = text.strip()
    if text[:1] + text[-1:] in ("[]", "{}"):
        items = _split_outside_brackets(text[1:-1], ",") if text[1:-1].strip() else []
        if text[0] == "[":
            return [parse_value(item) for item in items]
        pairs = [_split_outside_brackets(item, ":") for item in items]
        if all(len(pair) > 1 for pair in pairs):
            return {_key(key): parse_value(":".join(rest)) for key, *rest in pairs}
    if _INTEGER.fullmatch(text):
        return int(text)
    if _REAL.fullmatch(text):
        return float(text)
    return _WORDS.get(text.lower(), text)


def parse_sweep(key: str, text: str) -> Sweep | None:
    """Return Hydra's reading of a sweep function such as `range(1,31)`, or None for other text."""
    if not _SWEEP_FUNCTION.fullmatch(text):
        return None
    try:
        sweep = OverridesParser.create().parse_override(f"value={text}").value()
    except HydraException:
        sweep = None
    if not isinstance(sweep, Sweep):
        raise _no_values(key, text)
    return sweep


def alternatives(key: str, text: str) -> list[Any]:
    """Return the values of `2,4,8`, `range(1,31)` or another of Hydra's sweeps."""
    if (sweep := parse_sweep(key, text)) is None:
        read = _path if shared_key(key) in _PATHS else parse_value
        return [read(piece) for piece in _split_outside_brackets(text, ",")]
    try:
        numbers = sweep.range() if isinstance(sweep, RangeSweep) else ()
        if next(islice(numbers, MOST_VALUES, None), None) is not None:
            raise UserError(
                f"{key}={text} has more than {MOST_VALUES:,} values.",
                "Narrow the range, or take a larger step.",
            )
        values = OverridesParser.create().parse_override(f"value={text}").sweep_string_iterator()
        found = [parse_value(value) for value in values]
    except (HydraException, ValueError, ArithmeticError):  # as for a step of zero, or NaN
        found = []
    if not found:
        raise _no_values(key, text)
    return found


def listed_values(text: str) -> list[Any]:
    """Return the values of `a,b` or `choice(a,b)`. A range or an interval lists none."""
    if text.startswith("choice(") and text.endswith(")"):
        text = text.removeprefix("choice(")[:-1]
    return [] if _SWEEP_FUNCTION.fullmatch(text) else alternatives("", text)


def check_grid_size(values: Mapping[str, Sequence[Any]]) -> None:
    check_sweep_size(math.prod(map(len, values.values())), list(values))


def _split_outside_brackets(text: str, separator: str) -> list[str]:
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


def _unquoted(text: str) -> str | None:
    """Return what is inside the quotes, or None unless the whole text is quoted."""
    quoted = _QUOTED.fullmatch(text)
    return re.sub(r"""\\([\\"'])""", r"\1", quoted[2]) if quoted else None


def _key(text: str) -> str:
    inside = _unquoted(text)
    return text.strip() if inside is None else inside


def _path(text: str) -> str | None:
    inside = _unquoted(text)
    if inside is None and text in ("null", ""):
        return None
    path = text if inside is None else inside
    return str(Path(path).expanduser()) if path == "~" or path.startswith("~/") else path


def _no_values(key: str, text: str) -> UserError:
    return UserError(
        f"{key}={text} gives no list of values.",
        "List them, or use range(start,stop); interval(...) needs hydra/sweeper=optuna.",
    )
