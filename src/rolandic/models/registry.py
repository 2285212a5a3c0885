"""Building a decoder from its config. A config names a registered family, never a class path."""

import inspect
import json
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, cast, get_type_hints

from pydantic import create_model
from pydantic_core import to_jsonable_python

from rolandic.common.errors import UserError
from rolandic.common.settings import Settings
from rolandic.data.layout import Layout
from rolandic.models.config import ModelConfig, TransferOptions, family_class
from rolandic.models.decoder import Decoder
from rolandic.models.network import Network, composed
from rolandic.models.networks.given_weights import read_tensors
from rolandic.models.own_config import MANIFEST, saved_model_of, weight_files
from rolandic.models.recipe import Recipe
from rolandic.models.transfer.front_end import with_front_end
from rolandic.models.transfer.montage import ClassLabels, class_numbers, require_channels

_MATCHED = ("channels", "sfreq", "outputs")
_FRONT_END = ("align", "resample", "base_layout")


def build_decoder(config: ModelConfig, layout: Layout) -> Decoder:
    """Return an unfitted decoder. Its first weights come from torch's global generator."""
    given = [] if config.transfer.base_layout or config.members else config.starting_weights
    folder = saved_model_of(given[0]) if given else None
    decoder = (folder and _from_saved_weights(config, folder, layout)) or _built(config, layout)
    if isinstance(decoder.behind_front_end, Network):
        decoder.behind_front_end.built_from = config, layout
    return decoder


def completed(config: ModelConfig) -> ModelConfig:
    """Return the config with its family's defaults filled in. It refuses a wrong option."""
    _keywords(config)
    fields = _options_of(config.family).model_fields.items()
    defaults = {
        name: to_jsonable_python(field.default, serialize_unknown=True)
        for name, field in fields
        if not field.is_required() and name != "recipe"
    }
    members = tuple(map(completed, config.members))
    filled = replace(config, options={**defaults, **config.options}, members=members)
    with suppress(UserError):  # a default that its own annotation would refuse stays unsaid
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
    if config.members:
        options["members"] = config.members
    if config.recipe and "recipe" in kind.model_fields:
        options["recipe"] = config.recipe.chosen()
    return dict(kind.parse(options, f"model.{config.name}"))


def _built(config: ModelConfig, layout: Layout) -> Decoder:
    kind, name, pretrain = family_class(config.family), config.name, config.transfer.pretrain
    if layout.goal not in kind.goals:
        raise UserError(
            f"{name} decodes {' and '.join(kind.goals)}, but this task has {layout.goal}.",
            "`rolandic list model` shows the others.",
        )
    if pretrain and not kind.takes_pretrain():
        raise UserError(
            f"{name} cannot be pretrained: it has no weights to start from.",
            "Networks and tangent_lr take pretrain=true. protocol=cross_subject trains any model "
            "on other subjects.",
        )
    constructor: Any = kind.with_pretraining if pretrain else kind
    construct = partial(constructor, **_keywords(config))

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


def _from_saved_weights(config: ModelConfig, folder: Path, layout: Layout) -> Decoder | None:
    """Return the network whose `weights` are a saved model's, behind the front end that they need.

    It is None where the saved model read the very same channels and rate, and had these outputs.
    """
    before, front_end, labels = _saved_input(folder)
    if not front_end and all(getattr(before, key) == getattr(layout, key) for key in _MATCHED):
        return None
    as_saved = config.with_transfer(**dict.fromkeys(_FRONT_END) | front_end)
    former = _built(as_saved, before.changed(goal=layout.goal))
    former.config = config.with_transfer(**front_end)
    if former is not former.behind_front_end:
        tensors = read_tensors(weight_files(str(folder)).tensors)
        for name, buffer in list(former.named_buffers(recurse=False)):
            setattr(former, name, tensors.get(f"decoder.{name}", buffer))
    require_channels(former.base_channels, layout, "its weights", "leave weights out")
    new = former.carried_over(layout, class_numbers(before.outputs, labels, layout.outputs, {}))
    network = cast(Network, new.behind_front_end)
    # Building it again gives the same weights.
    network.starts_from_base = network.knows_the_task = False
    return new


def _saved_input(folder: Path) -> tuple[Layout, dict[str, Any], ClassLabels]:
    """Return what a saved model read, the options of its front end, and its classes' labels."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        model, labels = manifest["model"], manifest["training"]["task"].get("classes")
        window = {key: manifest[key] for key in ("sfreq", "n_times", "outputs", "goal", "tmin")}
        layout = Layout(channels=model["channels"], passband=model["passband"], **window)
        keys = [key for key in _FRONT_END if model["config"].get(key)]
        transfer = TransferOptions(**{key: model["config"][key] for key in keys})
    except (ValueError, KeyError, TypeError, AttributeError):
        raise UserError(f"{folder / MANIFEST} is damaged.", "Use an intact copy.") from None
    front_end = {key: getattr(transfer, key) for key in keys}
    return layout, front_end, labels if isinstance(labels, dict) else {}
