"""FBCNet: a filter bank, spatial filters, and the variance of each filtered signal."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, cast

import torch
from pydantic import AfterValidator, Field, PositiveFloat
from torch import Tensor, nn

from rolandic.analysis.model_tables import Tables
from rolandic.common.errors import UserError
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.covariance import covariance
from rolandic.models.decoder import ScoredFold
from rolandic.models.network import Auto, Count, Network, by_goal
from rolandic.models.networks.blocks import (
    FilterBank,
    SpatialFilters,
    Variance,
    design_of,
    pattern_tables,
    rows_for_patterns,
    scalp_patterns,
    usual_bands,
)
from rolandic.models.networks.construction import BuiltBlock, own_block
from rolandic.models.networks.devices import full_precision
from rolandic.models.own_config import parameters_of
from rolandic.models.threads import in_batches
from rolandic.signal.filters import Band

_SHORTEST_WINDOW = 8  # samples
_A_BANK = (
    "A filter bank is a torch module that maps (batch, n_chans, n_times) to (batch, n_bands, "
    "n_chans, n_times). Its constructor is passed n_chans, n_times, sfreq, bands and layout, if "
    "it has parameters of those names."
)
_A_POOLING = (
    "A pooling is a torch module that maps (batch, n_sources, n_times) to (batch, features). Its "
    "constructor is passed n_sources, n_times, sfreq and layout, if it has parameters of those "
    "names."
)


def _names_a_block(value: Any) -> Any:
    is_config = isinstance(value, Mapping) and isinstance(value.get("_target_"), str)
    if not (value is None or is_config or callable(value)):
        raise ValueError('must name a class, as in {_target_:"ideas.py:Attention"}')
    return value


Bands = Annotated[tuple[Band, ...], Field(min_length=1, max_length=64)]
Block = Annotated[Any, AfterValidator(_names_a_block)]


class FBCNet(Network):
    """FBCNet (Mane et al., 2021), with the defaults that the within-limb study found best.

    Parameters
    ----------
    bands
        A list of bands in Hz, such as `[[8,12],[12,30]]`. For classes, `auto` is nine bands of 4 Hz
        from 4 to 40 Hz. For coordinates it is eight bands, with edges at 4, 8, 16, 30, 60, 90, 120,
        160 and 200 Hz, as far as the sampling rate allows.
    filter_order
        The order of the causal Chebyshev II filters.
    stop_db
        The filters' attenuation in the stop band, in dB.
    transition
        The distance in Hz from a band's edge to its stop band.
    n_filters
        The number of spatial filters in each band.
    activation
        The activation function, `elu` or `swish`.
    n_windows
        The number of equal parts into which the trial is cut. Each part has its own variance, and
        leftover samples are dropped from the start. `auto` is 1 for classes and 5 for coordinates.
    log_variance
        Whether to take the logarithm of the variances. `auto` does so only for coordinates.
    spatial_max_norm
        The largest L2 norm that a spatial filter's weights may have.
    linear_max_norm
        The largest L2 norm that the last layer's weights may have for one output.
    filter_bank
        Your own module to replace the Chebyshev filters, as a `_target_` config. A subclass may
        pass a class instead. The module must map `(batch, n_chans, n_times)` to `(batch, n_bands,
        n_chans, n_times)`.
    pooling
        Your own module to replace the variance layer, given in the same way as `filter_bank`. The
        module must map `(batch, n_sources, n_times)` to `(batch, features)`.

    Attributes
    ----------
    bank, spatial, norm, activation, pooling, head : torch.nn.Module
        The layers, in the order in which they run.
    """

    def __init__(
        self,
        layout: Layout,
        bands: Bands | Auto = "auto",
        filter_order: Annotated[int, Field(ge=1, le=8)] = 4,
        stop_db: PositiveFloat = 30.0,
        transition: PositiveFloat = 2.0,
        n_filters: Count = 4,
        activation: Literal["elu", "swish"] = "elu",
        n_windows: Count | Auto = "auto",
        log_variance: bool | Auto = "auto",
        spatial_max_norm: PositiveFloat = 2.0,
        linear_max_norm: PositiveFloat = 0.5,
        filter_bank: Block = None,
        pooling: Block = None,
    ) -> None:
        super().__init__(layout)
        self.bands = usual_bands(layout, transition) if isinstance(bands, str) else bands
        self.log_variance = by_goal(layout, log_variance, False, True)
        filters = {"filter_order": filter_order, "stop_db": stop_db, "transition": transition}
        of_the_bank = {"bands": self.bands, **filters}
        n_windows = by_goal(layout, n_windows, 1, 5)
        of_the_pooling = {"n_windows": n_windows, "log_variance": self.log_variance}

        bank = _bank(filter_bank, layout, of_the_bank)
        n_bands, _, n_times = bank.shape
        self.bank = bank.module
        self.spatial = SpatialFilters(layout.n_chans, n_bands, n_filters, spatial_max_norm)
        self.norm = nn.BatchNorm1d(self.spatial.n_sources)
        self.activation = nn.ELU() if activation == "elu" else nn.SiLU()
        pooled = _pooling(pooling, layout, of_the_pooling, self.spatial, n_times)
        self.pooling = pooled.module
        self.head = nn.Linear(pooled.shape[0], layout.n_outputs)
        self.max_norms = {"spatial.weight": spatial_max_norm, "head.weight": linear_max_norm}
        self.constrain()

        if isinstance(self.bank, FilterBank):
            self.notes += layout.empty_band_notes(self.bank.bands)
        self._blocks = [(bank, set(of_the_bank)), (pooled, set(of_the_pooling))]
        self.savable = filter_bank is None and pooling is None  # type: ignore[misc]
        self._design = design_of(self) if self.savable else None

    def sources(self, windows: Tensor) -> Tensor:
        """Return each spatial filter's signal in its band: (batch, bands * filters, times)."""
        if (type(self.bank), type(self.spatial)) != (FilterBank, SpatialFilters):
            return self.spatial(self.bank(windows))
        # Both steps are linear, and a few mixtures are cheaper to filter than every channel.
        with full_precision(windows.device):
            mixtures = self.spatial(windows - windows.mean(dim=-1, keepdim=True))
        by_band = mixtures.unflatten(1, (self.spatial.n_bands, self.spatial.n_filters))
        return self.bank(by_band).flatten(1, 2)

    def scores(self, windows: Tensor) -> Tensor:
        return self.head(self.pooling(self.activation(self.norm(self.sources(windows)))))

    @property
    def is_as_shipped(self) -> bool:
        return design_of(self) == self._design

    @property
    def architecture_name(self) -> str | None:
        names = [block.name for block, _ in self._blocks if block.name]
        return "+".join([type(self).__name__, *names]) if names else super().architecture_name

    def unused_options(self) -> set[str]:
        """Also count the options of a replaced block, unless its replacement uses them."""
        layers, unused = list(self.modules()), set()
        for block, options in self._blocks:
            unused |= options - block.taken if block.module in layers else options
        if type(self).__init__ is not FBCNet.__init__:
            unused -= set(parameters_of(type(self)))
        return super().unused_options() | unused

    def tables(self, trials: Trials, folds: Sequence[ScoredFold], shared: Any) -> Tables:
        """Return the first fold's scalp patterns by band, the most influential filter first."""
        fitted, train = cast(FBCNet, folds[0].decoder), folds[0].train
        if self.layout.goal != "classes" or not (type(fitted) is FBCNet and fitted.is_as_shipped):
            return scalp_patterns(fitted, trials, train)
        # The head reads each source's own variances, so its weights tell their influence.
        influence = fitted.head.weight.var(dim=0).view(self.spatial.n_sources, -1).sum(dim=-1)
        covariances = in_batches(self._covariances, trials.windows, rows_for_patterns(train))
        bands = cast(FilterBank, self.bank).bands
        return pattern_tables(
            self.layout, bands, fitted.spatial, influence, covariances.mean(dim=0)
        )

    def _covariances(self, windows: Tensor) -> Tensor:
        return covariance(self.bank(windows))


def _bank(choice: Any, layout: Layout, options: Mapping[str, Any]) -> BuiltBlock:
    if choice is None:
        ours = FilterBank(layout, **options)
        return BuiltBlock("", ours, (ours.n_bands, layout.n_chans, layout.n_times), set(options))
    bank = own_block(choice, layout, {}, options, _noise(layout.n_chans, layout.n_times), _A_BANK)
    if len(bank.shape) != 3 or bank.shape[1] != layout.n_chans:
        raise UserError(f"{bank.name} gives the shape {bank.shape} for each window.", _A_BANK)
    return bank


def _pooling(
    choice: Any, layout: Layout, options: Mapping[str, Any], spatial: SpatialFilters, n_times: int
) -> BuiltBlock:
    """Build the pooling for sources of `n_times` samples, which a filter bank may have changed."""
    n_sources, n_windows = spatial.n_sources, options["n_windows"]
    if choice is None:
        if n_times // n_windows < _SHORTEST_WINDOW:
            raise UserError(
                f"n_windows is {n_windows} and each needs {_SHORTEST_WINDOW} samples, but a trial "
                f"has only {n_times} samples.",
                "Lower n_windows, or widen task.window.",
            )
        return BuiltBlock("", Variance(**options), (n_sources * n_windows,), set(options))
    sizes = {key: getattr(spatial, key) for key in ("n_sources", "n_bands", "n_filters")}
    sizes["n_times"] = n_times
    pooled = own_block(choice, layout, sizes, options, _noise(n_sources, n_times), _A_POOLING)
    if len(pooled.shape) != 1:
        raise UserError(
            f"{pooled.name} gives the shape {pooled.shape} for each window.", _A_POOLING
        )
    return pooled


def _noise(n_signals: int, n_times: int) -> Tensor:
    """Return a batch to try a block on, without drawing from torch's global generator."""
    return torch.randn(3, n_signals, n_times, generator=torch.Generator().manual_seed(0))
