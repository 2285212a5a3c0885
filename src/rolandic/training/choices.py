"""The decoder and the recipe that a model's name, config or module stands for."""

import logging
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import nn

from rolandic.common.errors import UserError, listing, unknown
from rolandic.common.presets import preset
from rolandic.data.layout import Layout
from rolandic.models.decoder import ClosedFormDecoder, Decoder
from rolandic.models.means import RECIPE_KEYS, composed
from rolandic.models.network import Network
from rolandic.models.networks.foreign_network import ForeignNetwork
from rolandic.models.own_config import as_torch_module, given_model
from rolandic.models.registry import build_decoder
from rolandic.models.transfer.front_end import WithFrontEnd
from rolandic.training.recipe.check import check_recipe
from rolandic.training.recipe.options import Recipe, with_recipe

log = logging.getLogger(__name__)


class Chosen(NamedTuple):
    name: str
    decoder: Decoder
    recipe: Recipe
    arguments: dict[str, Any]  # plain data that chooses the same again, and names no code


def recipe_of(network: Network) -> Recipe:
    """What its config says, over the defaults of its family."""
    config = network.config
    return Recipe.of(config).with_defaults(config.get("family"), network.layout.goal)


def freeze(network: Network, layers: tuple[str, ...]) -> None:
    """Hold the weights of each layer that has one of these names, at any depth."""
    paths = {f".{name}.": weight for name, weight in network.named_parameters()}
    for layer in layers:
        if not (held := [weight for path, weight in paths.items() if f".{layer}." in path]):
            known = dict.fromkeys(part for path in paths for part in path.split(".")[1:-2])
            raise unknown("layer in recipe.freeze", layer, known)
        for weight in held:
            weight.requires_grad_(False)
    if layers and not any(weight.requires_grad for weight in paths.values()):
        raise UserError(f"recipe.freeze holds every layer: {listing(layers)}.", "Leave one out.")


def chosen_decoder(
    model: str | Mapping[str, Any] | nn.Module,
    layout: Layout,
    recipe: str | Mapping[str, Any] | Recipe | None,
    options: Mapping[str, Any] | None,
    seed: int,
) -> Chosen:
    """For `DecoderModule`, under whose Trainer nothing stops a training unless it is asked to."""
    if isinstance(model, Decoder) and isinstance(recipe, Recipe):
        described = {"layout": layout.as_json(), "recipe": recipe.as_json()}
        return Chosen(type(model).__name__, model, recipe, described)
    keys = preset("recipe", recipe) if isinstance(recipe, str) else dict(recipe or {})
    if recipe == "paper":
        keys["stopping"] = "two_stage"
    keys = Recipe.parse(keys, "recipe").model_dump(mode="json", exclude_unset=True)
    for key in {"batch_size", "validation_share"} & set(keys):
        log.warning("the recipe's %s has no effect here; TrialsDataModule takes it.", key)
    arguments: dict[str, Any] = {"layout": layout.as_json(), "recipe": keys}
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        if isinstance(model, nn.Module):
            name, config = type(model).__name__, {"recipe": keys}
            decoder = _from_module(model, layout, config, options)
        else:
            if isinstance(model, str | Mapping):
                name = model if isinstance(model, str) else str(model.get("family", "torch_module"))
                given = preset("model", model) if isinstance(model, str) else model
            else:
                name, given = given_model(model)
            config = with_recipe(as_torch_module({**given, **(options or {})}, RECIPE_KEYS), keys)
            decoder = build_decoder(name, config, layout)
            if isinstance(decoder, WithFrontEnd) and config.get("weights"):
                _require_same_input(decoder)
            if "factory" not in config and not config.get("weights"):
                arguments |= {"model": model if isinstance(model, str) else dict(model)}
                arguments |= {"options": dict(options or {})}
    if not isinstance(decoder, Network | ClosedFormDecoder):
        raise UserError(
            f"{name} is aligned, pretrained or combined around its training, which one Trainer "
            "cannot do.",
            "Use rolandic.Classifier or `rolandic train`, or leave out align and pretrain.",
        )
    if not isinstance(decoder, Network):
        if keys:
            raise UserError(f"{name} is solved in closed form, so it takes no recipe.")
        return Chosen(name, decoder, Recipe(stopping="none"), arguments)
    own = Recipe.of(config)
    if "stopping" not in own.model_fields_set:
        own = own.changed(stopping="none")
    check_recipe(own, layout.goal)
    freeze(decoder, own.freeze)
    return Chosen(name, decoder, own.with_defaults(config.get("family"), layout.goal), arguments)


def _require_same_input(front: WithFrontEnd) -> None:
    if front.options.base_layout and not front.aligns:
        known = front.decoder.layout
        raise UserError(
            "the weights are from other channels, another rate or other classes, and one Trainer "
            "cannot carry them over.",
            "Use rolandic.Classifier or `rolandic train`, or give trials with their classes, at "
            f"{known.sfreq:g} Hz and with the channels {listing(known.channels, 256)}.",
        )


def _from_module(
    module: nn.Module, layout: Layout, config: dict[str, Any], options: Mapping[str, Any] | None
) -> Decoder:
    if isinstance(module, Decoder):
        return module
    for key in set(options or {}) - {"band"}:
        raise unknown("option of a module that is already built", key, ["band"])
    copies = iter([module])

    def make(part: Layout) -> Decoder:
        if (instance := next(copies, None)) is None:
            raise UserError("n_models needs a model that can be built anew.", "Give a config.")
        band = (options or {}).get("band")
        return ForeignNetwork(part, band, type(module).__name__, lambda: instance, {})

    decoder = composed(make, layout, config)
    decoder.config = {"family": "torch_module", **config}
    return decoder
