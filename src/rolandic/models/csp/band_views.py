"""Trials as CSP sees them: in one band, and with a delayed copy appended as extra channels."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor, nn

from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.covariance import oas_covariance
from rolandic.models.threads import in_batches
from rolandic.models.window_filter import BandPass
from rolandic.signal.filters import Band

_designed = lru_cache(maxsize=32)(BandPass)


def band_pass(layout: Layout, band: Band | None) -> BandPass:
    """Return a copy of a cached filter: designing it again would cost as much as a fold's fit."""
    return copy.deepcopy(_designed(layout, band))


def view_covariance(signals: Tensor, lag: int, window: slice) -> Tensor:
    """Return each trial's covariance, with delayed copies as more channels unless `lag` is 0."""
    if lag:
        signals = torch.cat([signals, nn.functional.pad(signals[..., :-lag], (lag, 0))], dim=1)
    return oas_covariance(signals[..., window])


def view_sources(signals: Tensor, lag: int, filters: Tensor, samples: slice) -> Tensor:
    """Return the output (trials, filters, samples) of filters on the channels and their copies."""
    weights, n_chans = filters.to(signals.dtype), int(signals.shape[1])
    sources = weights[:, :n_chans] @ signals[..., samples]
    if not 0 < lag < samples.stop:
        return sources
    earlier = weights[:, n_chans:] @ signals[..., max(samples.start - lag, 0) : samples.stop - lag]
    return sources + nn.functional.pad(earlier, (max(lag - samples.start, 0), 0))


@dataclass(frozen=True)
class BandViews:
    """What the folds share of one band, in float32."""

    covariances: dict[int, Tensor]  # by lag
    signals: Tensor  # band-passed (trials, chans, times); empty unless it was asked for


def band_views(
    trials: Trials, band: Band | None, lags: Sequence[int], window: slice, *, signals: bool
) -> BandViews:
    """Return the trials' views in a band, computed once for all models and labellings."""

    def compute() -> BandViews:
        filtered = in_batches(band_pass(trials.layout, band), trials.windows)

        def covariances(lag: int) -> Tensor:
            return in_batches(lambda x: view_covariance(x, lag, window).float(), filtered.numpy())

        by_lag = {lag: covariances(lag) for lag in lags}
        return BandViews(by_lag, filtered if signals else torch.empty(0))

    key = ("band views", band, tuple(lags), window.start, window.stop, signals)
    return trials.remember(key, compute)
