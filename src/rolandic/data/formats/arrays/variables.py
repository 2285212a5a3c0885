"""The variables of an NPZ or MAT file, found by the names that people give them."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.data.formats.events.labels import label_text
from rolandic.data.formats.options import setting
from rolandic.data.formats.tables.cells import header_key, number

_LONGEST_LIST = 100  # of structs or ragged cells, each of which gets a name of its own
_SPLIT = re.compile(r"^(train|test)(?:ing)?|(train|test|(?<!inter)val)(?:ing|id|idation)?$")


@dataclass(frozen=True)
class Variables:
    path: Path
    arrays: dict[str, Array]  # a field of a struct is `struct.field`
    unreadable: list[str]  # pickled objects, and MATLAB's `string`

    @classmethod
    def of(cls, path: Path, nested: Mapping[str, Any]) -> "Variables":
        found = dict(_flatten("", dict(nested)))
        arrays = {name: value for name, value in found.items() if value is not None}
        return cls(path, arrays, [name for name in found if name not in arrays])

    def near(self, name: str) -> "Variables":
        """Return the variables, those in the struct of `name` first, without other list items'."""
        kept = [other for other in self.arrays if name.startswith(other[: other.rfind(".") + 1])]
        kept.sort(key=lambda other: -other.count("."))
        others = sorted(self.arrays, key=lambda other: other.count("."))
        kept += [other for other in others if not re.search(r"\.\d+\.", other)]
        if split := split_of(name):  # y_train says nothing of x_test
            kept = [other for other in kept if split_of(other) in ("", split)]
        return Variables(self.path, {other: self.arrays[other] for other in kept}, self.unreadable)

    def find(self, names: Sequence[str], fits: Callable[[Array], bool]) -> str | None:
        """Return the name of the variable that fits and has the earliest of these names."""
        fitting = {name: last_part(name) for name, array in self.arrays.items() if fits(array)}
        return next((name for key in names for name in fitting if fitting[name] == key), None)

    def number(self, names: Sequence[str]) -> float | None:
        name = self.find(names, lambda array: array.size == 1)
        return number(label_text(self.arrays[name].item())) if name else None

    def chosen(self, wanted: str, option: str) -> str:
        """Return the full name of the variable that the user named."""
        if wanted in self.arrays:
            return wanted
        self.require_readable([last_part(wanted)])
        matches = [name for name in self.arrays if _key(name) == header_key(wanted)]
        if len(matches) != 1:
            raise self.doubt(f"has no single array named '{wanted}'", option, list(self.arrays))
        return matches[0]

    def require_readable(self, names: Sequence[str] | None = None) -> None:
        if lost := [n for n in self.unreadable if names is None or last_part(n) in names]:
            raise UserError(
                f"{self.path} holds {listing(lost)} as objects, which are never unpickled or read.",
                "Save numbers or plain text: array.astype(str) in NumPy, cellstr in MATLAB.",
            )

    def doubt(self, problem: str, option: str, choices: Sequence[str]) -> UserError:
        present = listing(f"{name} {array.shape}" for name, array in self.arrays.items())
        return UserError(
            f"{self.path} {problem}. It has {present or 'no arrays'}.",
            f"Name the right one, as in {setting(option, next(iter(choices), 'NAME'))}",
        )


def _key(name: str) -> str:
    return header_key(name.rpartition(".")[2])


def last_part(name: str) -> str:
    """Return a variable's name without its struct, and without `train` or `test`."""
    key = _key(name)
    return key if key == "trainingvec" else _SPLIT.sub("", key) or key


def split_of(name: str) -> str:
    """Return `train`, `test` or `val` if the name says so, and otherwise an empty string."""
    found = _SPLIT.search(_key(name))
    return (found[1] or found[2]) if found and last_part(name) != "trainingvec" else ""


def is_numeric(array: Array) -> bool:
    return array.dtype.kind in "biuf"


def is_text(array: Array) -> bool:
    return array.dtype.kind in "US"


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Array | None]]:
    if isinstance(value, dict):
        for key, item in sorted(value.items()):
            yield from _flatten(f"{name}.{key}" if name else key, item)
    elif isinstance(value, list) and not _is_even(value):
        for index, item in enumerate(value[:_LONGEST_LIST], 1):
            yield from _flatten(f"{name}.{index}", item)
    elif value is None or (array := np.asarray(value)).dtype.hasobject:
        yield name, None
    elif array.size:
        yield name, array if array.ndim > 2 and is_numeric(array) else array.squeeze()


def _is_even(items: list[Any]) -> bool:
    """Whether cells can be stacked into one array."""
    plain = all(isinstance(item, np.ndarray | np.generic | str | int | float) for item in items)
    return plain and len({np.shape(item) for item in items}) == 1
