"""Trials as CSP sees them: in one band, and with a delayed copy appended as extra channels."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from rolandic.data.trials import Trials
from rolandic.models.covariance import oas_covariance
from rolandic.models.decoder import in_batches
from rolandic.models.window_filter import BandPass
from rolandic.signal.filters import Band


def _delayed(signals: Tensor, lag: int) -> Tensor:
    return nn.functional.pad(signals[..., :-lag], (lag, 0))


def view_covariance(signals: Tensor, lag: int, window: slice) -> Tensor:
    """(trials, chans, times) -> (trials, n, n), where n is twice chans unless `lag` is zero."""
    if lag:
        signals = torch.cat([signals, _delayed(signals, lag)], dim=1)
    return oas_covariance(signals[..., window])


def view_sources(signals: Tensor, lag: int, filters: Tensor) -> Tensor:
    """The output (trials, filters, times) of filters (filters, n) on that view."""
    weights, n_chans = filters.to(signals.dtype), int(signals.shape[1])
    sources = weights[:, :n_chans] @ signals
    return sources + _delayed(weights[:, n_chans:] @ signals, lag) if lag else sources


@dataclass(frozen=True)
class BandViews:
    """What the folds share of one band, in float32."""

    covariances: dict[int, Tensor]  # by lag
    signals: Tensor  # band-passed (trials, chans, times); empty unless it was asked for


def band_views(
    trials: Trials, band: Band | None, lags: Sequence[int], window: slice, *, signals: bool
) -> BandViews:
    """Computed once for all the models and labellings that ask for the same."""

    def compute() -> BandViews:
        filtered = in_batches(BandPass(trials.layout, band), trials.windows)

        def covariances(lag: int) -> Tensor:
            return in_batches(lambda x: view_covariance(x, lag, window).float(), filtered.numpy())

        by_lag = {lag: covariances(lag) for lag in lags}
        return BandViews(by_lag, filtered if signals else torch.empty(0))

    key = ("band views", band, tuple(lags), window.start, window.stop, signals)
    return trials.remember(key, compute)
