"""Networks whose scores are a mean: over crops of a trial, or over several seeds."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
import torch
from pydantic import PositiveFloat
from torch import Tensor, nn

from rolandic.common.errors import UserError
from rolandic.common.settings import Settings
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.decoder import Decoder, ScoredFold
from rolandic.models.network import Count, Network

# A network's config may hold these beside its architecture's options. training/recipe reads them.
RECIPE_KEYS = (
    *("recipe", "optimizer", "lr", "weight_decay", "scheduler", "warmup", "stopping"),
    *("max_epochs", "max_steps", "patience", "refit_epochs", "validation_share", "batch_size"),
    *("loss", "label_smoothing", "class_weights", "augment", "crop", "average", "n_models"),
    "freeze",
)
_MOST_CROPS = 16


class CropMean(Network):
    """A network for short windows, read at crops that overlap by half or more."""

    def __init__(self, layout: Layout, network: Network) -> None:
        super().__init__(layout, band=network.band)
        self.network, self.notes = network, network.notes
        length = network.layout.n_times
        count = min(_MOST_CROPS, math.ceil(2 * (layout.n_times - length) / length) + 1)
        self.crop_starts = np.linspace(0, layout.n_times - length, count).astype(int).tolist()

    @property
    def core(self) -> Network:
        return self.network

    def scores(self, windows: Tensor) -> Tensor:
        length = self.network.layout.n_times
        crops = [self.network.scores(windows[..., at : at + length]) for at in self.crop_starts]
        return torch.stack(crops).mean(dim=0)


class SeedMean(Network):
    """Networks of one design that differ in their seeds."""

    def __init__(self, networks: Sequence[Network]) -> None:
        first = networks[0]
        super().__init__(first.layout, band=first.band)
        self.networks, self.notes = nn.ModuleList(networks), first.notes

    @property
    def members(self) -> list[Network]:
        return cast(list[Network], list(self.networks))

    def scores(self, windows: Tensor) -> Tensor:
        return torch.stack([member.scores(windows) for member in self.members]).mean(dim=0)

    def tables(
        self, trials: Trials, folds: Sequence[ScoredFold], shared: Any
    ) -> dict[str, pd.DataFrame]:
        """Those of the first seed."""
        firsts = [replace(one, decoder=cast(SeedMean, one.decoder).members[0]) for one in folds]
        return self.members[0].tables(trials, firsts, shared)


class _Shape(Settings):
    crop: PositiveFloat | None = None
    n_models: Count = 1


def composed(
    make: Callable[[Layout], Decoder], layout: Layout, config: Mapping[str, Any]
) -> Decoder:
    """The network that `make` builds, within the means that its recipe asks for."""
    given = {**(config.get("recipe") or {}), **config}
    shape = _Shape.parse({key: given[key] for key in _Shape.model_fields if key in given}, "recipe")
    length = round(shape.crop * layout.sfreq) if shape.crop else layout.n_times
    if not 1 < length <= layout.n_times and shape.crop:
        raise UserError(
            f"crop is {shape.crop:g} s, but a trial lasts {layout.n_times / layout.sfreq:.3g} s.",
            "Choose a crop within that, or widen task.window.",
        )

    def member() -> Network:
        if length == layout.n_times:
            return cast(Network, make(layout))
        return CropMean(layout, cast(Network, make(layout.changed(n_times=length))))

    members = [member() for _ in range(shape.n_models)]
    return SeedMean(members) if len(members) > 1 else members[0]
