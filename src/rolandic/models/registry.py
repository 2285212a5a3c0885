"""Building a decoder from its config. A saved one names a family, never a class path."""

import inspect
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any, get_type_hints

from pydantic import create_model
from pydantic_core import to_jsonable_python

from rolandic.common.errors import UserError
from rolandic.common.settings import Settings
from rolandic.data.layout import Layout
from rolandic.models.config import ModelConfig, family_class
from rolandic.models.decoder import Decoder
from rolandic.models.network import Network, composed
from rolandic.models.networks.own_class import own_decoder
from rolandic.models.own_config import parameters_of
from rolandic.models.recipe import Recipe
from rolandic.models.selection.selector import Selector
from rolandic.models.transfer.front_end import with_front_end
from rolandic.models.transfer.recalibration import Recalibrated
from rolandic.models.transfer.starting_weights import fitted_to_weights


def build_decoder(config: ModelConfig, layout: Layout) -> Decoder:
    """Return an unfitted decoder. Its first weights come from torch's global generator."""
    if config.earlier:
        return Recalibrated.of(config, layout)
    if config.settings:
        return Selector(layout, config, [one.build(layout) for _, one in config.settings])
    from_weights = config.starting_weights and not (config.members or config.is_saved)
    decoder = fitted_to_weights(_built, config, layout) if from_weights else _built(config, layout)
    if isinstance(decoder.behind_front_end, Network):
        decoder.behind_front_end.built_from = config, layout
    return decoder


def completed(config: ModelConfig) -> ModelConfig:
    """Return the config with its family's defaults filled in. It refuses a wrong option."""
    if config.settings:
        return config.in_every_setting(completed)
    _keywords(config)
    if config.own_class:  # its constructor may pass other defaults to its parent's
        return config
    fields = _options_of(config.family).model_fields.items()
    defaults = {
        name: to_jsonable_python(field.default, serialize_unknown=True)
        for name, field in fields
        if not field.is_required() and name != "recipe"
    }
    members = tuple(map(completed, config.members))
    filled = replace(config, options={**defaults, **config.options}, members=members)
    with suppress(UserError):  # a default that fails its own annotation is left out
        _keywords(filled)
        return filled
    return replace(config, members=members)


@cache
def _options_of(family: str) -> type[Settings]:
    """Return the keywords of a family's constructor, as settings that check them."""
    kind = family_class(family)
    hints = get_type_hints(kind.__init__, include_extras=True)
    fields: dict[str, Any] = {
        name: (
            hints.get(name, Any),
            ... if parameter.default is parameter.empty else parameter.default,
        )
        for name, parameter in inspect.signature(kind).parameters.items()
        if name != "layout"
    }
    return create_model("Options", __base__=Settings, **fields)


def _keywords(config: ModelConfig) -> dict[str, Any]:
    kind, options = _options_of(config.family), dict(config.options)
    if config.own_class:
        return _inherited(config, config.own_class)
    if config.members:
        options["members"] = config.members
    if config.recipe and "recipe" in kind.model_fields:
        options["recipe"] = config.recipe.chosen()
    return dict(kind.parse(options, f"model.{config.name}"))


def _inherited(config: ModelConfig, own_class: type[Decoder]) -> dict[str, Any]:
    """Return the options that a user's subclass takes over from one of our networks, checked."""
    if not issubclass(own_class, parent := family_class(config.family)):
        return {}
    kind, named = _options_of(config.family), parameters_of(own_class)
    theirs = {key: one for key, one in config.options.items() if key in kind.model_fields}
    # If the subclass's constructor names an option, it may accept other values than the parent.
    redefined = {
        key for key in theirs if key in named and own_class.__init__ is not parent.__init__
    }
    others = {key: value for key, value in theirs.items() if key not in redefined}
    parsed = kind.parse(others, f"model.{config.name}")
    return theirs | {key: getattr(parsed, key) for key in others}


def _built(config: ModelConfig, layout: Layout) -> Decoder:
    kind, name, pretrain = config.decoder_class, config.name, config.transfer.pretrain
    if layout.goal not in kind.goals:
        raise UserError(
            f"{name} decodes {' and '.join(kind.goals)}, but this task has {layout.goal}.",
            "Run `rolandic list model` to see the other models.",
        )
    if pretrain and not kind.takes_pretrain():
        raise UserError(
            f"{name} cannot be pretrained: it has no weights to start from.",
            "Only networks and tangent_lr support pretrain=true. To train any model on other "
            "subjects, use protocol=cross_subject.",
        )
    constructor: Any = kind.with_pretraining if pretrain else kind
    construct = partial(constructor, **_keywords(config))
    if config.own_class:
        construct = partial(own_decoder, config, construct)

    def make(inner: Layout) -> Decoder:
        if issubclass(kind, Network):
            made: Decoder = composed(construct, inner, config.recipe or Recipe())
        else:
            made = construct(inner)
        made.config = replace(config, members=made.config.members)
        if pretrain is not None:
            made.uses_pool = pretrain
        return made

    try:
        return with_front_end(make, layout, config.transfer)
    except UserError as error:
        raise UserError(f"{name}: {error.cause}", error.remedy) from None
