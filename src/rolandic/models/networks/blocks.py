"""The layers that FBCNet is built of, and the scalp patterns of any network that holds them."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np
import torch
from scipy import signal
from torch import Tensor, nn

from rolandic.analysis.model_tables import Tables, filter_bank_patterns
from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.covariance import covariance
from rolandic.models.networks.devices import at_least_32_bits
from rolandic.models.window_filter import WindowFilter
from rolandic.signal.filters import Band, check_band

EEG_BANDS = tuple((float(low), low + 4.0) for low in range(4, 40, 4))
_ECOG_EDGES = (4.0, 8.0, 16.0, 30.0, 60.0, 90.0, 120.0, 160.0, 200.0)
ECOG_BANDS = tuple(pairwise(_ECOG_EDGES))
VARIANCE_FLOOR = 1e-6
_TRIALS_FOR_PATTERNS, _TRIALS_AT_ONCE = 100, 10
HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")


def usual_bands(layout: Layout, transition: float) -> tuple[Band, ...]:
    """Return EEG bands for classes, and for coordinates the ECoG bands that the rate allows."""
    if layout.goal == "classes":
        return EEG_BANDS
    reachable = tuple(band for band in ECOG_BANDS if band[1] + transition < layout.sfreq / 2)
    return reachable or ECOG_BANDS


@lru_cache(256)  # every fold builds the same bank
def chebyshev(band: Band, sfreq: float, order: int, stop_db: float, transition: float) -> Array:
    """Return the sections of a type II band-pass that stops `transition` Hz outside `band`."""
    check_band(*band, sfreq, "bands")
    edges = (band[0] - transition, band[1] + transition)
    if edges[0] <= 0 or edges[1] >= sfreq / 2:
        raise UserError(
            f"the band {band[0]:g}-{band[1]:g} Hz stops at {edges[0]:g} and {edges[1]:g} Hz, which "
            f"must lie between 0 and the Nyquist frequency, {sfreq / 2:g} Hz.",
            "Change the model's `bands`, or narrow its `transition`.",
        )
    return np.asarray(signal.cheby2(order, stop_db, edges, "bandpass", fs=sfreq, output="sos"))


class FilterBank(WindowFilter):
    """Split each signal into bands, by causal Chebyshev II filters that export exactly.

    It maps `(batch, n_chans, n_times)` to `(batch, n_bands, n_chans, n_times)`. If the input
    already has a band axis, each band's signals pass through that band's filter. The filters have
    no trainable weights. Each window's mean is removed, and the filters start from zero state.

    Parameters
    ----------
    layout : Layout
        The layout, which gives the sampling rate and the window's length.
    bands : sequence of (float, float), optional
        The bands in Hz. The default is FBCNet's bands for the layout's goal.
    filter_order : int
        The order of the filters.
    stop_db : float
        The filters' attenuation in the stop band, in dB.
    transition : float
        The distance in Hz from a band's edge to its stop band.

    Attributes
    ----------
    bands : tuple of (float, float)
        The bands in Hz.
    n_bands : int
        The number of bands.
    """

    def __init__(
        self,
        layout: Layout,
        bands: Sequence[Band] | None = None,
        filter_order: int = 4,
        stop_db: float = 30.0,
        transition: float = 2.0,
    ) -> None:
        chosen = usual_bands(layout, transition) if bands is None else bands
        edges = tuple((float(low), float(high)) for low, high in chosen)
        design = (layout.sfreq, filter_order, stop_db, transition)
        sections = [chebyshev(band, *design) for band in edges]
        super().__init__(sections, layout.n_times)
        self.bands, self.sections, self._design = edges, sections, design

    def forward(self, windows: Tensor) -> Tensor:
        return super().forward(windows[:, None] if windows.dim() == 3 else windows)

    def extra_repr(self) -> str:
        settings = "sfreq={}, filter_order={}, stop_db={}, transition={}".format(*self._design)
        return f"bands={self.bands}, {settings}"


class SpatialFilters(nn.Module):
    """Mix the channels into a few sources in each band, with a max-norm on each filter.

    It maps `(batch, n_bands, n_chans, n_times)` to `(batch, n_sources, n_times)`, with the sources
    ordered by band. If the input is `(batch, n_chans, n_times)`, all filters read the same signals.
    In any network that rolandic trains, the max-norm is applied after each step, and the report
    draws the filters' scalp patterns.

    Parameters
    ----------
    n_chans : int
        The number of channels that each filter reads.
    n_bands : int
        The number of bands. Each band has its own filters.
    n_filters : int
        The number of filters in each band.
    max_norm : float
        The largest L2 norm that a filter's weights may have.

    Attributes
    ----------
    n_sources : int
        `n_bands * n_filters`.
    weight : torch.nn.Parameter
        The filters, as `(n_sources, n_chans)`.
    """

    def __init__(
        self, n_chans: int, n_bands: int = 1, n_filters: int = 4, max_norm: float = 2.0
    ) -> None:
        super().__init__()
        self.n_bands, self.n_filters, self.max_norm = n_bands, n_filters, max_norm
        self.n_sources = n_bands * n_filters
        self.weight = nn.Parameter(torch.empty(self.n_sources, n_chans))
        nn.init.kaiming_uniform_(self.weight, a=math.sqrt(5))  # as a linear layer starts

    def forward(self, signals: Tensor) -> Tensor:
        if signals.dim() == 3:
            return self.weight @ signals
        return (self.weight.unflatten(0, (self.n_bands, self.n_filters)) @ signals).flatten(1, 2)

    def extra_repr(self) -> str:
        sizes = f"n_bands={self.n_bands}, n_filters={self.n_filters}"
        return f"n_chans={self.weight.shape[1]}, {sizes}, max_norm={self.max_norm}"


class Variance(nn.Module):
    """Pool each source by its variance over time.

    It maps `(batch, n_sources, n_times)` to `(batch, n_sources * n_windows)`, with the features
    ordered by source.

    Parameters
    ----------
    n_windows : int
        The number of equal parts into which the signal is cut. Each part has its own variance.
        Leftover samples are dropped from the start, where causal filters are still settling.
    log_variance : bool
        Whether to take the variances' logarithm.
    """

    def __init__(self, n_windows: int = 1, log_variance: bool = False) -> None:
        super().__init__()
        self.n_windows, self.log_variance = n_windows, log_variance

    def forward(self, sources: Tensor) -> Tensor:
        sources, length = at_least_32_bits(sources), int(sources.shape[-1]) // self.n_windows
        pieces = sources[..., -self.n_windows * length :].unflatten(-1, (self.n_windows, length))
        deviations = pieces - pieces.mean(dim=-1, keepdim=True)
        variance = (deviations * deviations).mean(dim=-1)
        if self.log_variance:
            variance = torch.log(variance.clamp_min(VARIANCE_FLOOR))
        return variance.flatten(1)

    def extra_repr(self) -> str:
        return f"n_windows={self.n_windows}, log_variance={self.log_variance}"


def design_of(network: nn.Module) -> list[object]:
    """Return all that decides what a network of known layers computes, apart from its weights."""

    def has_added_code(layer: nn.Module) -> bool:
        hooks = (value for name, value in vars(layer).items() if name in HOOKS)
        return any(hooks) or any(map(callable, vars(layer).values()))

    return [
        (name, type(layer), layer.extra_repr(), has_added_code(layer))
        for name, layer in network.named_modules()
    ]


def rows_for_patterns(train: Indices) -> Indices:
    return train[:: -(-len(train) // _TRIALS_FOR_PATTERNS)]


def pattern_tables(
    layout: Layout,
    bands: Sequence[Band | str],
    spatial: SpatialFilters,
    influence: Tensor,
    covariances: Tensor,
) -> Tables:
    """Return the patterns in each band that preprocessing has left, by falling `influence`."""
    emptied = (isinstance(band, tuple) and layout.empty_band_notes([band]) for band in bands)
    kept = [number for number, is_empty in enumerate(emptied) if not is_empty]
    filters, ranks = (
        part.detach().unflatten(0, (len(bands), -1)).numpy() for part in (spatial.weight, influence)
    )
    named = [bands[number] for number in kept]
    return filter_bank_patterns(
        layout.channels, named, filters[kept], ranks[kept], covariances.numpy()[kept]
    )


def scalp_patterns(network: nn.Module, trials: Trials, train: Indices) -> Tables:
    """Return the patterns of the first spatial filters in a fitted network, if it has any.

    A filter's influence is how strongly the differences between the logits follow its gain.
    """
    layout, layers = trials.layout, list(network.modules())
    spatial = next((layer for layer in layers if isinstance(layer, SpatialFilters)), None)
    if layout.goal != "classes" or not spatial or spatial.weight.shape[1] != layout.n_chans:
        return {}
    banks = (layer for layer in layers if isinstance(layer, FilterBank))
    bank = next((one for one in banks if one.n_bands == spatial.n_bands), None)
    covariances: list[Tensor] = []
    gains: list[Tensor] = []

    def watch(_: nn.Module, inputs: tuple[Tensor, ...], sources: Tensor) -> Tensor:
        read = inputs[0].detach()
        if read.dim() == 3:  # any bands are then filtered out of the mixtures
            read = bank(read).detach() if bank else read[:, None]
        covariances.append(covariance(read))
        gains.append(torch.ones(*sources.shape[:2], 1, requires_grad=True))
        return sources * gains[-1]

    rows, influence = rows_for_patterns(train), torch.zeros(spatial.n_sources)
    with spatial.register_forward_hook(watch), torch.enable_grad():
        for batch in np.array_split(rows, -(-len(rows) // _TRIALS_AT_ONCE)):
            gains.clear()
            spread = network(torch.tensor(trials.windows[batch])).std(dim=1).sum()
            if not gains:
                return {}
            for slopes in torch.autograd.grad(spread, gains, materialize_grads=True):
                influence += slopes.square().sum(dim=(0, 2))
    numbered = [f"band {number + 1}" for number in range(spatial.n_bands)]
    mean = torch.cat(covariances).mean(dim=0).expand(spatial.n_bands, -1, -1)
    return pattern_tables(layout, bank.bands if bank else numbered, spatial, influence, mean)
