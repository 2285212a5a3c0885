"""Typed options, and where each value came from.

A value's origin decides its precedence. A value also records the keys under which the user gave it,
so that keys without any effect can be reported.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Annotated, Any, NamedTuple, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from rolandic.common.errors import UserError, unknown


def _as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


def _as_text(value: object) -> object:
    return str(value) if isinstance(value, int | float) else value


# The command line reads `3` as a number, and people type one item where a list is allowed.
Text = Annotated[str, BeforeValidator(_as_text)]
Texts = Annotated[tuple[Text, ...], BeforeValidator(_as_list)]
OneOrMore = BeforeValidator(_as_list)


@contextmanager
def explained(group: str, options: Mapping[str, Any] | None = None) -> Iterator[None]:
    """Turn a validation error into one that names the option, such as `model.fbcnet.n_filters`."""
    try:
        yield
    except ValidationError as error:
        problem = error.errors()[0]
        path = [group, *(str(part) for part in problem["loc"][:1])]
        key = ".".join(part for part in path if part)
        if problem["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
            choices = [f"{group}.{name}".lstrip(".") for name in options or ()]
            raise unknown("option", key, choices) from None
        if problem["type"].startswith("missing") and len(problem["loc"]) == 1:
            raise UserError(f"{key} is not set.", f"Add {key}=... to the command.") from None
        reason = problem["msg"].removeprefix("Value error, ")
        found = f" (it is {problem['input']!r})" if problem["loc"] else ""
        raise UserError(
            f"{key}: {reason[0].lower()}{reason[1:]}{found}.",
            "Correct it; `--cfg job` prints the current options.",
        ) from None


class Settings(BaseModel):
    """Immutable options that refuse unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def parse(cls, options: Mapping[str, Any], group: str) -> Self:
        with explained(group, cls.model_fields):
            return cls.model_validate(dict(options))

    def changed(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json")


class Origin(IntEnum):
    """Where a value came from. A higher origin takes precedence."""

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
    files: frozenset[str] = frozenset()  # the groups that are wholly theirs, as `model.my_net`
    written: Mapping[str, Any] = field(default_factory=dict)  # the values in their experiment
    inherited: frozenset[str] = frozenset()  # written for an earlier run, and perhaps other models
    overridden: frozenset[str] = frozenset()  # the typed keys to which a file also gives a value

    def layer(self, group: str, values: Mapping[str, Any]) -> Layer:
        """Return the values that stand under the key `group`, each with its origin."""
        return {name: self._given(f"{group}.{name}", value) for name, value in values.items()}

    def within(self, *groups: str) -> set[str]:
        """Return the user's keys that choose from these groups, or set an option in them."""
        keys = (*self.typed, *self.written)
        return {key for key in keys if any(_contains(group, key) for group in groups)}

    def without(self, *groups: str) -> "Origins":
        gone = self.within(*groups)
        typed, written = (
            {key: value for key, value in values.items() if key not in gone}
            for values in (self.typed, self.written)
        )
        return Origins(typed, self.files, written, overridden=self.overridden - gone)

    def on_top_of(self, earlier: "Origins") -> "Origins":
        """Return these origins together with those of the run that the config starts from."""
        keys = {*earlier.typed, *earlier.written, *earlier.files}
        return Origins(
            {**earlier.typed, **self.typed},
            earlier.files | self.files,
            {**earlier.written, **self.written},
            frozenset(keys - self.typed.keys()),
            earlier.overridden | self.overridden,
        )

    def _given(self, key: str, value: Any) -> Given:
        # `recipe=cosine` stands for its preset's values, but `model=eegnet` only picks a model.
        around = [one for one in self.typed if one != "model" and self._gives(one, key)]
        own = self.within(key)
        if around or own & self.typed.keys():
            return Given(value, Origin.COMMAND, frozenset({*own, *sorted(around, key=len)[-1:]}))
        if own or any(_contains(file, key) for file in self.files):
            return Given(value, Origin.FILE, frozenset(own or [key]))
        return Given(value)

    def _gives(self, typed: str, key: str) -> bool:
        """Return whether the typed key sets `key`.

        A mapping sets only the keys that it contains.
        """
        if not _contains(typed, key):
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


def _contains(group: str, key: str) -> bool:
    return f"{key}.".startswith(f"{group}.")
