"""Networks whose scores are a mean: over crops of a trial, or over several seeds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from rolandic.analysis.model_tables import Tables
from rolandic.common.errors import UserError
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.decoder import ScoredFold
from rolandic.models.network import Network
from rolandic.models.recipe import Recipe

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

    def tables(self, trials: Trials, folds: Sequence[ScoredFold], shared: Any) -> Tables:
        """Return the tables of the first seed."""
        firsts = [replace(one, decoder=cast(SeedMean, one.decoder).members[0]) for one in folds]
        return self.members[0].tables(trials, firsts, shared)


def composed(make: Callable[[Layout], Network], layout: Layout, recipe: Recipe) -> Network:
    """Return the network that `make` builds, within the means that its recipe asks for."""
    length = round(recipe.crop * layout.sfreq) if recipe.crop else layout.n_times
    if recipe.crop and not 1 < length <= layout.n_times:
        raise UserError(
            f"crop is {recipe.crop:g} s, but a trial lasts {layout.n_times / layout.sfreq:.3g} s.",
            "Choose a crop within that, or widen task.window.",
        )

    def member() -> Network:
        if length == layout.n_times:
            return make(layout)
        network = make(layout.changed(n_times=length))
        if network.own_training is not None:
            raise UserError("it trains by its own steps, which take no crop.", "Leave crop out.")
        return CropMean(layout, network)

    members = [member() for _ in range(recipe.n_models)]
    return SeedMean(members) if len(members) > 1 else members[0]
