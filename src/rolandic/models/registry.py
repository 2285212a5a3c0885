"""A model as data: enough to build it again, with no class path."""

import inspect
from collections.abc import Mapping
from functools import cache, partial
from typing import Any, get_type_hints

from pydantic import create_model

from rolandic.common.errors import UserError
from rolandic.common.settings import Settings
from rolandic.data.layout import Layout
from rolandic.models.decoder import Decoder
from rolandic.models.families import FAMILIES
from rolandic.models.means import RECIPE_KEYS, composed
from rolandic.models.network import Network
from rolandic.models.own_config import as_torch_module, saved_model_of
from rolandic.models.transfer.front_end import with_front_end
from rolandic.models.transfer.network_weights import started_from_saved
from rolandic.models.transfer.options import TransferOptions


def decoder_class(family: str) -> type[Decoder]:
    found: type[Decoder] = FAMILIES.load(family, Decoder)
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


def _transfer_keys(family: str) -> set[str]:
    """A family that has an option of the same name keeps it."""
    return set(TransferOptions.model_fields) - set(_options_of(family).model_fields)


def uses_pool(config: Mapping[str, Any]) -> bool:
    """Whether the model learns from other subjects where a protocol offers them."""
    return decoder_class(str(config.get("family"))).wants_pool(config)


def checked_options(name: str, config: Mapping[str, Any]) -> dict[str, Any]:
    """A model config as its family's keywords."""
    options = as_torch_module(config, (*RECIPE_KEYS, *TransferOptions.model_fields))
    family = str(options.pop("family", None))
    if issubclass(decoder_class(family), Network):
        own = _options_of(family).model_fields
        keys = {key: options.pop(key) for key in RECIPE_KEYS if key in options and key not in own}
        if "recipe" in own:
            options["recipe"] = {**(options.get("recipe") or {}), **keys}
    for key in _transfer_keys(family):
        options.pop(key, None)
    return dict(_options_of(family).parse(options, f"model.{name}"))


def build_decoder(name: str, config: Mapping[str, Any], layout: Layout) -> Decoder:
    """An unfitted decoder from a model config: its `family` and that family's options."""
    config = as_torch_module(config, (*RECIPE_KEYS, *TransferOptions.model_fields))
    folder = None if "base_layout" in config else saved_model_of(config.get("weights"))
    decoder = folder and started_from_saved(partial(_built, name), config, folder, layout)
    decoder = decoder or _built(name, config, layout)
    decoder.config = config
    return decoder


def _built(name: str, config: Mapping[str, Any], layout: Layout) -> Decoder:
    kind = decoder_class(str(config.get("family")))
    if layout.goal not in kind.goals:
        raise UserError(
            f"{name} decodes {' and '.join(kind.goals)}, but this task has {layout.goal}.",
            "`rolandic list model` shows the others.",
        )
    options = checked_options(name, config)
    given = {key: config[key] for key in _transfer_keys(str(config["family"])) if key in config}
    transfer = TransferOptions.parse(given, f"model.{name}")
    if transfer.pretrain and not kind.can_pretrain:
        raise UserError(
            f"{name} cannot be pretrained: it has no weights to start from.",
            "Networks and tangent_lr take pretrain=true. protocol=cross_subject trains any model "
            "on other subjects.",
        )

    def make(inner: Layout) -> Decoder:
        build = partial(kind.with_pretraining if transfer.pretrain else kind, **options)
        made = composed(build, inner, config) if issubclass(kind, Network) else build(inner)
        made.config = config
        return made

    try:
        decoder = with_front_end(make, layout, transfer)
    except UserError as error:
        raise UserError(f"{name}: {error.cause}", error.remedy) from None
    decoder.config = config
    return decoder


def rebuilt(decoder: Decoder) -> Decoder:
    """An unfitted decoder of the same config; it draws on torch's global generator."""
    return build_decoder(str(decoder.config.get("family")), decoder.config, decoder.layout)
