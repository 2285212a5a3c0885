"""Sort a command's `key=value` arguments into fixed options, swept ones and Hydra's own."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from rolandic.cli.values import parse_value, split_outside_brackets, unquoted
from rolandic.common.errors import UserError, override

_PATHS = ("out", "init", "participants", "dataset.root", "dataset.pattern")
# These choose recordings, so several values always mean all of them.
_SELECTIONS = ("dataset.subjects", "dataset.sessions", "dataset.runs", "search.subjects")
_SWEEP_FUNCTION = re.compile(r"(range|choice|interval|tag|sort|shuffle|int|float)\(.*\)")
_KEY = re.compile(r"\+{0,2}([\w-]+(?:[./][\w-]+)*)")


@dataclass
class Overrides:
    multirun: bool = False
    fixed: dict[str, Any] = field(default_factory=dict)
    swept: dict[str, str] = field(default_factory=dict)  # as typed, such as 2,4 or interval(0,1)
    hydra: list[str] = field(default_factory=list)

    def add(self, argument: str) -> None:
        written, equals, text = argument.partition("=")
        if not (equals and (match := _KEY.fullmatch(written))):
            raise UserError(
                f"'{argument}' is not an option.",
                "Write options as key=value, and quote any with spaces or brackets: "
                "'model=[fbcnet,csp_lda]'.",
            )
        key = match[1]
        if re.match("hydra[./]", key):
            self.hydra.append(argument)
            return
        self.fixed.pop(key, None)
        self.swept.pop(key, None)
        pieces = split_outside_brackets(text, ",")
        several = bool(_SWEEP_FUNCTION.fullmatch(text)) or (len(pieces) > 1 and all(pieces))
        if key in _PATHS and not (several and self._sweeps_paths(key, text)):
            self.fixed[key] = _path(text)
        elif not several:
            self.fixed[key] = parse_value(text)
        elif key in _SELECTIONS and not text.startswith("["):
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
        """Every combination of the swept values; one empty one where nothing is swept."""
        values = [alternatives(key, text) for key, text in self.swept.items()]
        return [dict(zip(self.swept, point, strict=True)) for point in product(*values)]

    def _sweeps_paths(self, key: str, text: str) -> bool:
        return self.multirun and key == "dataset.root" and not Path(text).expanduser().exists()


def parse_overrides(arguments: Sequence[str], *, multirun: bool = False) -> Overrides:
    overrides = Overrides(multirun)
    for argument in arguments:
        overrides.add(argument)
    return overrides


def _path(text: str) -> str | None:
    inside = unquoted(text)
    if inside is None and text in ("null", ""):
        return None
    path = text if inside is None else inside
    return str(Path(path).expanduser()) if path == "~" or path.startswith("~/") else path


def alternatives(key: str, text: str) -> list[Any]:
    """The values of `2,4,8`, `range(1,31)` or another of Hydra's sweeps."""
    if not _SWEEP_FUNCTION.fullmatch(text):
        read = _path if key in _PATHS else parse_value
        return [read(piece) for piece in split_outside_brackets(text, ",")]
    try:
        sweep = OverridesParser.create().parse_override(f"value={text}")
        found = [parse_value(value) for value in sweep.sweep_string_iterator()]
    except HydraException:
        found = []
    if not found:
        raise UserError(
            f"{key}={text} gives no list of values.",
            "List them, or use range(start,stop); interval(...) needs hydra/sweeper=optuna.",
        )
    return found
