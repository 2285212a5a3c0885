"""Where each option's value came from.

Precedence goes by a value's origin. A value also keeps the keys under which the user gave it, so a
key that stands behind no value in use has had no effect.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple


class Origin(IntEnum):
    DEFAULT = 0  # a preset, or the saved model that a fit starts from
    FILE = 1  # a model file of the user's
    COMMAND = 2  # the command line, or the options of a Python call


class Given(NamedTuple):
    """An option's value with its origin."""

    value: Any
    origin: Origin = Origin.DEFAULT
    keys: frozenset[str] = frozenset()  # as the user wrote them; a default has none


# Values by their options' names.
Layer = dict[str, Given]


@dataclass(frozen=True)
class Origins:
    """Which parts of a config the user has written, by their dotted keys."""

    typed: Mapping[str, Any] = field(default_factory=dict)  # with their values
    files: frozenset[str] = frozenset()  # such as `model.my_net`

    def layer(self, group: str, values: Mapping[str, Any]) -> Layer:
        """Return the values that stand under the key `group`, each with its origin."""
        return {name: self._given(f"{group}.{name}", value) for name, value in values.items()}

    def within(self, *groups: str) -> set[str]:
        """Return the typed keys that choose from these groups, or set an option in them."""
        return {key for key in self.typed if any(_holds(group, key) for group in groups)}

    def _given(self, key: str, value: Any) -> Given:
        # `recipe=cosine` stands for its preset's values, but `model=eegnet` only picks a model.
        around = [one for one in self.typed if one != "model" and self._gives(one, key)]
        if keys := self.within(key) | set(sorted(around, key=len)[-1:]):
            return Given(value, Origin.COMMAND, frozenset(keys))
        if any(_holds(file, key) for file in self.files):
            return Given(value, Origin.FILE, frozenset([key]))
        return Given(value)

    def _gives(self, typed: str, key: str) -> bool:
        """A mapping gives only the keys that it holds, since it may be merged into a preset."""
        if not _holds(typed, key):
            return False
        value = self.typed[typed]
        for part in key.split(".")[typed.count(".") + 1 :]:
            if isinstance(value, Mapping):
                if part not in value:
                    return False
                value = value[part]
        return True


def values_in(layer: Layer) -> dict[str, Any]:
    return {name: given.value for name, given in layer.items()}


def keys_in(values: Iterable[Given]) -> set[str]:
    return {key for given in values for key in given.keys}


def _holds(group: str, key: str) -> bool:
    return f"{key}.".startswith(f"{group}.")
