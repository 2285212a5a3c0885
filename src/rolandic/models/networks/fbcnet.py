"""FBCNet: a filter bank, spatial filters, and the variance of each filtered signal."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Annotated, Any, Literal, cast

import numpy as np
import torch
from pydantic import Field, PositiveFloat
from scipy import signal
from torch import Tensor, nn

from rolandic.analysis.model_tables import Tables, filter_bank_patterns
from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.covariance import covariance
from rolandic.models.decoder import ScoredFold
from rolandic.models.network import Auto, Count, Network, by_goal
from rolandic.models.threads import in_batches
from rolandic.models.window_filter import WindowFilter
from rolandic.signal.filters import Band, check_band

Bands = Annotated[tuple[Band, ...], Field(min_length=1, max_length=64)]

EEG_BANDS = tuple((float(low), low + 4.0) for low in range(4, 40, 4))
_ECOG_EDGES = (4.0, 8.0, 16.0, 30.0, 60.0, 90.0, 120.0, 160.0, 200.0)
ECOG_BANDS = tuple(pairwise(_ECOG_EDGES))
VARIANCE_FLOOR = 1e-6
_SHORTEST_WINDOW = 8  # samples
_TRIALS_FOR_PATTERNS = 100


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


class FBCNet(Network):
    """The network of Mane et al. (2021), by default as the within-limb study optimised it.

    Parameters
    ----------
    bands
        A list of bands in Hz, such as `[[8,12],[12,30]]`. For classes, `auto` is nine bands of 4 Hz
        from 4 to 40 Hz. For coordinates it is eight, with edges at 4, 8, 16, 30, 60, 90, 120, 160
        and 200 Hz, as far as the rate allows.
    filter_order
        The order of the causal Chebyshev II filters.
    stop_db
        Their attenuation in the stop band, in dB.
    transition
        The hertz from a band's edge to its stop band.
    n_filters
        The spatial filters in each band.
    activation
        `elu` or `swish`.
    n_windows
        The equal parts of the trial, each with its own variance; spare samples are dropped from the
        start. `auto` is 1 for classes and 5 for coordinates.
    log_variance
        Take the variances' logarithm. `auto` does so only for coordinates.
    spatial_max_norm
        The longest that a spatial filter's weights may be.
    linear_max_norm
        The longest that an output's weights may be.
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
    ) -> None:
        super().__init__(layout)
        reachable = tuple(band for band in ECOG_BANDS if band[1] + transition < layout.sfreq / 2)
        self.bands = by_goal(layout, bands, EEG_BANDS, reachable or ECOG_BANDS)
        self.n_filters = n_filters
        self.n_windows = by_goal(layout, n_windows, 1, 5)
        self.log_variance = by_goal(layout, log_variance, False, True)
        self.window_length = layout.n_times // self.n_windows
        if self.window_length < _SHORTEST_WINDOW:
            raise UserError(
                f"n_windows is {self.n_windows} and each needs {_SHORTEST_WINDOW} samples, but a "
                f"trial has only {layout.n_times} samples.",
                "Lower n_windows, or widen task.window.",
            )
        self.notes += layout.empty_band_notes(self.bands)
        self.sections = [
            chebyshev(band, layout.sfreq, filter_order, stop_db, transition) for band in self.bands
        ]
        n_signals = len(self.bands) * n_filters
        self.bank = WindowFilter(self.sections, layout.n_times)
        self.spatial = nn.Linear(layout.n_chans, n_signals, bias=False)  # the norm has the bias
        self.norm = nn.BatchNorm1d(n_signals)
        self.activation = nn.ELU() if activation == "elu" else nn.SiLU()
        self.head = nn.Linear(n_signals * self.n_windows, layout.n_outputs)
        self.max_norms = {"spatial.weight": spatial_max_norm, "head.weight": linear_max_norm}
        self.constrain()

    def sources(self, windows: Tensor) -> Tensor:
        """Return each spatial filter's signal in its band: (batch, bands * filters, times)."""
        # Both steps are linear, and a few mixtures are cheaper to filter than every channel.
        mixtures = self.spatial.weight @ (windows - windows.mean(dim=-1, keepdim=True))
        by_band = mixtures.unflatten(1, (len(self.bands), self.n_filters))
        return self.bank(by_band).flatten(1, 2)

    def scores(self, windows: Tensor) -> Tensor:
        signals = self.activation(self.norm(self.sources(windows)))
        # Samples that fill no window are dropped from the start, where the filters still settle.
        kept = signals[..., -self.n_windows * self.window_length :]
        pieces = kept.unflatten(-1, (self.n_windows, self.window_length))
        deviations = pieces - pieces.mean(dim=-1, keepdim=True)
        variance = (deviations * deviations).mean(dim=-1)
        if self.log_variance:
            variance = torch.log(variance.clamp_min(VARIANCE_FLOOR))
        return self.head(variance.flatten(1))

    @torch.no_grad()
    def tables(self, trials: Trials, folds: Sequence[ScoredFold], shared: Any) -> Tables:
        """Return the first fold's scalp patterns by band, the most influential filter first."""
        layout, fold = self.layout, folds[0]
        kept = [i for i, band in enumerate(self.bands) if not layout.empty_band_notes([band])]
        if layout.goal != "classes" or not kept:
            return {}
        fitted = cast(FBCNet, fold.decoder)
        rows = fold.train[:: -(-len(fold.train) // _TRIALS_FOR_PATTERNS)]
        covariances = in_batches(self._covariances, trials.windows, rows).mean(dim=0).numpy()
        filters = fitted.spatial.weight.unflatten(0, (len(self.bands), -1)).numpy()
        influence = fitted.head.weight.var(dim=0).view(*filters.shape[:2], -1).sum(dim=-1).numpy()
        bands = [self.bands[i] for i in kept]
        return filter_bank_patterns(
            layout.channels, bands, filters[kept], influence[kept], covariances[kept]
        )

    def _covariances(self, windows: Tensor) -> Tensor:
        return covariance(self.bank(windows[:, None]))
