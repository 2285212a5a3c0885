"""A model as data: enough to build it again, with no class path."""

import inspect
from collections.abc import Mapping
from functools import cache
from typing import Any, get_type_hints

from pydantic import create_model

from rolandic.common.errors import UserError
from rolandic.common.plugins import find_plugin
from rolandic.common.settings import Settings
from rolandic.data.layout import Layout
from rolandic.models.decoder import Decoder


def decoder_class(family: str) -> type[Decoder]:
    found: type[Decoder] = find_plugin("rolandic.models", family, "DECODER", "model family")
    return found


@cache
def _options_of(family: str) -> type[Settings]:
    """The keywords of a decoder's constructor, as settings that check them."""
    kind = decoder_class(family)
    hints = get_type_hints(kind.__init__, include_extras=True)
    fields: dict[str, Any] = {
        name: (hints[name], ... if parameter.default is parameter.empty else parameter.default)
        for name, parameter in inspect.signature(kind).parameters.items()
        if name != "layout"
    }
    return create_model("Options", __base__=Settings, **fields)


def checked_options(name: str, config: Mapping[str, Any]) -> dict[str, Any]:
    """A model config as its family's keywords."""
    options = dict(config)
    family = str(options.pop("family", None))
    return dict(_options_of(family).parse(options, f"model.{name}"))


def build_decoder(name: str, config: Mapping[str, Any], layout: Layout) -> Decoder:
    """An unfitted decoder from a model config: its `family` and that family's options."""
    kind = decoder_class(str(config.get("family")))
    if layout.goal not in kind.goals:
        raise UserError(
            f"{name} decodes {' and '.join(kind.goals)}, but this task has {layout.goal}.",
            "`rolandic list model` shows the others.",
        )
    options = checked_options(name, config)
    try:
        return kind(layout, **options)
    except UserError as error:
        raise UserError(f"{name}: {error.cause}", error.remedy) from None
