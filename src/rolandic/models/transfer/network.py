"""The FBCNets that learn from a pool: many small members, trained side by side as one layer."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from rolandic.common.arrays import Array
from rolandic.data.layout import Layout
from rolandic.models.transfer.analytic_bank import frame_times
from rolandic.models.transfer.montage import mirror_order, smoother
from rolandic.signal.filters import Band

# The members of one view may read the whole window, those of the other only what follows the
# response to the cue. A person, or another kind of cue, may suit either.
VIEWS = ("whole", "sustained")
_DROPOUT = 0.5
_POWER_FLOOR = 1e-6  # of aligned signals, whose power is near 1
_BUMP_SECONDS = 0.3
# Adam moves every parameter at the same pace, so these gains set how fast each kind learns.
_TIME_GAIN, _HEAD_GAIN = 20.0, 1.5


@dataclass(frozen=True)
class Design:
    """All that shapes pretraining, apart from the data and the seed."""

    layout: Layout
    bands: tuple[Band, ...]
    n_filters: int
    n_seeds: int
    epochs: int
    mirror: bool
    learn_time: bool
    cue_response: float
    shrinkage: float
    smoothing: float
    filter_noise: float

    def sustained_frames(self) -> Array:
        """Which frames follow the response to the cue; all, in a window too short for any."""
        late = frame_times(self.layout) > self.cue_response
        return late if late.any() else ~late


class Members(NamedTuple):
    """The weights of all members, view after view."""

    filters: Tensor  # (bands, members, sides, filters, chans); a second side mirrors the first
    time_weights: Tensor  # (bands, members, frames), summing to 1 over the frames
    head: Tensor  # (bands, members, filters, classes)

    def log_power(self, aligned: Tensor) -> Tensor:
        """(batch, bands, 2 * frames, chans) -> (bands, members, filters, batch)."""
        n_members = self.filters.shape[1]
        weights = torch.cat([self.time_weights, self.time_weights], dim=2)[..., None]
        powers = []
        # Band by band, the filters' outputs stay small enough for the cache.
        for band, filters in enumerate(self.filters.unbind()):
            sources = filters.flatten(0, 2) @ aligned[:, band].flatten(0, 1).T
            powers.append(sources.square().reshape(n_members, -1, aligned.shape[2]) @ weights[band])
        logs = (torch.stack(powers) + _POWER_FLOOR).log().reshape(*self.filters.shape[:4], -1)
        side, *mirrored = logs.unbind(2)
        return side - mirrored[0] if mirrored else side

    def logits(self, log_power: Tensor) -> Tensor:
        """(batch, members, classes)."""
        return (log_power.transpose(2, 3) @ self.head).sum(dim=0).transpose(0, 1)


class PoolNetwork(nn.Module):
    """Aligned band signals -> each member's logits, with the noise that training needs."""

    blur: Tensor
    bumps: Tensor
    hidden: Tensor

    def __init__(self, design: Design, generator: torch.Generator) -> None:
        super().__init__()
        self.design, self.generator = design, generator
        layout = design.layout
        self.mirror = mirror_order(layout.channels) if design.mirror else None
        times = torch.from_numpy(frame_times(layout)).float()
        peaks = torch.arange(layout.tmin, layout.tmax + _BUMP_SECONDS, _BUMP_SECONDS)
        bumps = torch.exp(-0.5 * ((times - peaks[:, None]) / _BUMP_SECONDS) ** 2)
        hidden = torch.zeros(len(VIEWS) * design.n_seeds, len(times), dtype=torch.bool)
        hidden[design.n_seeds :] = torch.from_numpy(~design.sustained_frames())
        self.register_buffer("blur", smoother(layout.channels, design.smoothing).float())
        self.register_buffer("bumps", bumps)
        self.register_buffer("hidden", hidden)

        shape = (len(design.bands), len(hidden), design.n_filters)
        self.filters = nn.Parameter(0.01 * torch.randn(*shape, layout.n_chans, generator=generator))
        self.timing = nn.Parameter(torch.zeros(*shape[:2], len(peaks)), design.learn_time)
        self.head = nn.Parameter(torch.zeros(*shape, layout.n_outputs))

    def members(self, filter_noise: float = 0.0) -> Members:
        filters = self.filters @ self.blur.T
        if filter_noise:
            # No two heads or cap placements are alike, so a filter must work when it is a bit off.
            size = filters.detach().square().mean(dim=-1, keepdim=True).sqrt()
            noise = torch.randn(filters.shape, generator=self.generator).to(filters)
            filters = filters + filter_noise * size * noise
        filters = nn.functional.normalize(filters, dim=-1)
        sides = [filters] if self.mirror is None else [filters, filters[..., self.mirror]]
        timing = (_TIME_GAIN * self.timing @ self.bumps).masked_fill(self.hidden, -torch.inf)
        return Members(torch.stack(sides, dim=2), timing.softmax(dim=-1), _HEAD_GAIN * self.head)

    def forward(self, aligned: Tensor) -> Tensor:
        members = self.members(self.design.filter_noise)
        log_power = members.log_power(aligned)
        centred = log_power - log_power.mean(dim=-1, keepdim=True)
        kept = torch.rand(centred.shape, generator=self.generator).to(centred) > _DROPOUT
        return members.logits(centred * kept / (1 - _DROPOUT))
