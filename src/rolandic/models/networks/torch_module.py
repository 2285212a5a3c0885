"""A user's own torch module, trained like our networks."""

import copy
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from torch import nn

from rolandic.common.errors import UserError, listing
from rolandic.common.user_code import instantiated, load_factory
from rolandic.data.layout import Layout
from rolandic.models.networks.data_keywords import (
    channels_for,
    parameters_of,
    sizes_for,
    without_position,
)
from rolandic.models.networks.foreign_network import ForeignNetwork
from rolandic.models.own_config import name_of, weight_files
from rolandic.signal.filters import Band

_HYDRAS_OWN = ("_convert_", "_recursive_")


class TorchModule(ForeignNetwork):
    """Your own torch module or LightningModule. A `_target_` config is read as this family.

    Parameters
    ----------
    factory
        What builds it: `file.py:Name`, which is looked for beside the config, or
        `package.module:Name`.
    options
        The factory's keywords.
    band
        A zero-phase band-pass in Hz in front of it; without it there is none.
    weights
        The starting weights: a file, a folder or `hf://OWNER/NAME`.
    recipe
        The model's own recipe keys. A LightningModule also gets those that its constructor names,
        such as `lr`.
    """

    def __init__(
        self,
        layout: Layout,
        factory: str,
        options: dict[str, Any] | None = None,
        band: Band | None = None,
        weights: str | Path | None = None,
        recipe: dict[str, Any] | None = None,
    ) -> None:
        source, name, options = load_factory(factory), name_of(factory), options or {}
        file = weight_files(str(weights)).tensors if weights else None
        if isinstance(source, nn.Module):
            if options:
                raise UserError(
                    f"{name} is already built, so it takes no {listing(options)}.",
                    "Pass its class, or leave that out.",
                )
            super().__init__(layout, band, name, lambda: copy.deepcopy(source), {}, file)
            return
        named = parameters_of(source) if hasattr(source, "training_step") else {}
        taken = {key: value for key, value in (recipe or {}).items() if key in named}
        channels = channels_for(source, layout)
        keywords = (
            channels | taken | _with_data_keywords(options, layout) | sizes_for(source, layout)
        )
        super().__init__(layout, band, name, lambda: _called(source, keywords), {}, file)
        self.unused -= {f"recipe.{key}" for key in taken}
        if unplaced := without_position(channels, layout):
            self.notes.append(f"{name} gets NaN as the position of {listing(unplaced)}.")


def _with_data_keywords(config: Any, layout: Layout) -> Any:
    """Return the config, in which each `_target_` also gets what it asks to know about the data."""
    if isinstance(config, list):
        return [_with_data_keywords(item, layout) for item in config]
    if not isinstance(config, Mapping):
        return config
    keywords = {
        k: _with_data_keywords(value, layout) for k, value in config.items() if k not in _HYDRAS_OWN
    }
    if "_target_" not in config or "_args_" in config:
        return keywords
    make = load_factory(str(config["_target_"]))
    return channels_for(make, layout) | sizes_for(make, layout, named=True) | keywords


def _called(factory: Callable[..., Any], keywords: Mapping[str, Any]) -> Any:
    built = {key: instantiated(value) for key, value in keywords.items()}
    return factory(*built.pop("_args_", ()), **built)
