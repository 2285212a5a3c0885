"""The algebra of a network's opening: a temporal filter, a batch norm and a spatial filter.

As written, the opening filters every channel with every filter, and so makes a tensor many times
the size of the batch. All three layers are linear once the norm's statistics are known, and those
follow from the signal's lag covariances. The channels can therefore be mixed first.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from rolandic.training.rewriting.convolution import convolved
from rolandic.training.rewriting.fir import correlated, filtered


@dataclass(frozen=True)
class FilteredSignal:
    """Each channel through each filter, plus that filter's offset. It is not computed."""

    signal: Tensor  # (batch, channels, samples), with its padding
    taps: Tensor  # (filters, taps)
    offset: Tensor  # (filters,)

    @property
    def sizes(self) -> tuple[int, ...]:
        """A key that distinguishes this filter from the network's others, at any batch size."""
        return *self.signal.shape[1:], *self.taps.shape

    @property
    def n_times(self) -> int:
        return self.signal.shape[2] - self.taps.shape[1] + 1

    @property
    def n_values(self) -> int:
        """How many values each filter gives."""
        return self.signal.shape[0] * self.signal.shape[1] * self.n_times

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return each filter's mean and variance over trials, channels and time."""
        # Where the signal has offsets, a variance is a small difference of large sums.
        rows, taps = self.signal.flatten(0, 1).double(), self.taps.double()
        means = rows.sum(dim=0).unfold(0, self.n_times, 1).sum(dim=1) / self.n_values
        covariances = _lag_products(rows, taps.shape[1]) / self.n_values - means.outer(means)
        variance = ((taps @ covariances) * taps).sum(dim=1).clamp(min=0)
        return (taps @ means).to(self.taps) + self.offset, variance.to(self.taps)

    def standardised(self, mean: Tensor, scale: Tensor, shift: Tensor) -> Self:
        taps, offset = self.taps * scale[:, None], (self.offset - mean) * scale + shift
        return replace(self, taps=taps, offset=offset)

    def mixed(self, weight: Tensor) -> Tensor:
        """Return (batch, outputs, times), for weights (outputs, filters of a group, channels)."""
        n_outputs, in_a_group, _ = weight.shape
        grouped = weight.unflatten(0, (len(self.taps) // in_a_group, -1))
        offset = (grouped.sum(dim=3) @ self.offset.view(-1, in_a_group, 1)).view(n_outputs, 1)
        if in_a_group > 1:
            merged = torch.einsum(
                "gofc,gfl->gocl", grouped, self.taps.unflatten(0, (-1, in_a_group))
            )
            return convolved(self.signal, merged.flatten(0, 1)) + offset
        mixtures = weight[:, 0].expand(len(self.signal), -1, -1) @ self.signal
        taps = self.taps.repeat_interleave(grouped.shape[1], dim=0)
        return filtered(mixtures, taps, 0, self.n_times) + offset

    def computed(self) -> Tensor:
        """Return (batch, filters, channels, times), for a layer that needs all of it."""
        return torch.conv2d(self.signal[:, None], self.taps[:, None, None], self.offset)


def _lag_products(rows: Tensor, n_taps: int) -> Tensor:
    """Return (taps, taps): the sums of the products of what each two taps read."""
    places = torch.arange(n_taps)
    by_lag = correlated(rows[:, None], rows[:, None], 0, n_taps)[0]
    # Each tap misses some samples at either end of the signal.
    first, last = rows[:, : n_taps - 1], rows[:, 1 - n_taps :].flip(1)
    return by_lag[(places - places[:, None]).abs()] - _missed(first) - _missed(last).flip(0, 1)


def _missed(edge: Tensor) -> Tensor:
    """Return at (i, j) the sum of `edge[:, i - s] * edge[:, j - s]` over all rows and all s > 0."""
    size = edge.shape[1] + 1
    products = functional.pad(edge.T @ edge, (1, size, 1, 0))
    # In rows that are one longer than the matrix's, its diagonals stand in columns.
    skewed = functional.pad(products.flatten(), (0, size)).view(size, 2 * size + 1)
    return skewed.cumsum(dim=0).flatten()[:-size].view(size, 2 * size)[:, :size]
