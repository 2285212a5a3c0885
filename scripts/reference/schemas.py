"""Options with their defaults and meanings, from settings and from decoders' constructors."""

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

from rolandic.common.settings import Settings
from rolandic.models.recipe import Named

from .docstrings import Undocumented, entries, sections

REQUIRED = inspect.Parameter.empty


class Option(NamedTuple):
    default: Any
    meaning: str


Options = dict[str, Option]


def of_settings(kind: type[Settings], *, without: tuple[str, ...] = ()) -> Options:
    """Nested settings get dotted keys. A field that a subclass narrows keeps its parent's text."""
    options: Options = {}
    for name, field in kind.model_fields.items():
        if name in without:
            continue
        default = REQUIRED if field.is_required() else field.get_default(call_default_factory=True)
        if isinstance(default, Named):
            default = default.name
        if isinstance(default, Settings):
            options |= {f"{name}.{key}": one for key, one in of_settings(type(default)).items()}
            continue
        fields = (parent.model_fields for parent in kind.__mro__ if issubclass(parent, Settings))
        meanings = (own[name].description for own in fields if name in own)
        if not (meaning := next(filter(None, meanings), None)):
            raise Undocumented(f"{kind.__name__}.{name} needs Field(description=...)")
        options[name] = Option(default, meaning)
    return options


def of_decoder(kind: type) -> Options:
    """The constructor's keywords, as the docstrings of the class and its parents describe them."""
    meanings = {
        entry.name: entry.meaning
        for parent in reversed(kind.__mro__)
        for entry in entries(sections(parent).get("Parameters", ""))
    }
    _layout, *keywords = inspect.signature(kind).parameters.values()
    if lacking := [one.name for one in keywords if not meanings.get(one.name)]:
        raise Undocumented(f"{kind.__name__}'s docstring needs {lacking} under Parameters")
    return {one.name: Option(one.default, meanings[one.name]) for one in keywords}


def under(preset: Mapping[str, Any], options: Options) -> Options:
    """The options, with the values that a preset gives them as their defaults."""

    def value(key: str, default: Any) -> Any:
        outer, _, inner = key.partition(".")
        return preset.get(outer, {}).get(inner, default) if inner else preset.get(key, default)

    return {key: one._replace(default=value(key, one.default)) for key, one in options.items()}
