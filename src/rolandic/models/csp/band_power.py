"""The power of spatial filters in the bands of a bank, for the decoders that search one."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor, nn

from rolandic.common.arrays import Indices
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.classifiers import FeatureClassifier
from rolandic.models.covariance import covariance, floored_log
from rolandic.models.decoder import ClosedFormDecoder, Split
from rolandic.models.threads import in_batches
from rolandic.models.window_filter import WindowFilter
from rolandic.signal.filters import Band, butterworth, check_band


@lru_cache(maxsize=64)
def _designed(band: Band, sfreq: float, order: int, n_times: int) -> WindowFilter:
    return WindowFilter([butterworth(*band, sfreq, order)], n_times)


@dataclass(frozen=True)
class Bank:
    """Causal Butterworth band-passes, and the samples in which their power is measured."""

    bands: tuple[Band, ...]
    order: int
    start: int
    stop: int

    def check(self, layout: Layout, option: str) -> list[str]:
        """Refuse bands that the sampling rate cannot hold, and return notes on the empty ones."""
        for band in self.bands:
            check_band(*band, layout.sfreq, option)
        return layout.empty_band_notes(self.bands)

    def window_filter(self, index: int, sfreq: float) -> WindowFilter:
        """Return a band's filter, for windows cut at `stop`: being causal, it needs no more."""
        return copy.deepcopy(_designed(self.bands[index], sfreq, self.order, self.stop))

    def covariances(self, trials: Trials) -> list[Tensor]:
        """Return each band's float32 (trials, chans, chans), computed once for all models."""

        def in_band(index: int) -> Tensor:
            band_pass = self.window_filter(index, trials.layout.sfreq)
            return in_batches(
                lambda x: covariance(band_pass(x[:, None, :, : self.stop])[:, 0, :, self.start :]),
                trials.windows,
            )

        return trials.remember(self, lambda: [in_band(index) for index in range(len(self.bands))])


class BandPower(nn.Module):
    """Turns windows (batch, chans, times) into float64 log power (batch, bands x filters).

    Linear steps commute, so the spatial filters run first, and only their few outputs are
    band-passed, each in the band chosen for it.
    """

    chosen: Tensor  # (bands,) indices into the bank, which may repeat
    filters: Tensor  # (bands, filters, chans)

    def __init__(self, bank: Bank, sfreq: float) -> None:
        super().__init__()
        self.bank, self.sfreq = bank, sfreq
        self.register_buffer("chosen", torch.empty(0))
        self.register_buffer("filters", torch.empty(0))
        self.register_load_state_dict_post_hook(BandPower._assemble)

    def adopt(self, chosen: Tensor, filters: Tensor) -> None:
        self.chosen, self.filters = chosen, filters.contiguous()
        self._assemble()

    def _assemble(self, *_: object) -> None:
        chosen = self.chosen.tolist()
        self.band_passes = nn.ModuleList(self.bank.window_filter(i, self.sfreq) for i in chosen)

    def forward(self, windows: Tensor) -> Tensor:
        n_bands, n_filters, _ = map(int, self.filters.shape)
        sources = self.filters.flatten(0, 1) @ windows[..., : self.bank.stop].double()
        centred = (sources - sources.mean(dim=-1, keepdim=True)).float()
        by_band = centred.reshape(-1, n_bands, n_filters, self.bank.stop).split(1, dim=1)
        in_band = torch.cat([f(x) for f, x in zip(self.band_passes, by_band, strict=True)], dim=1)
        power = in_band[..., self.bank.start :].var(dim=-1, unbiased=False)
        return floored_log(power.double()).flatten(1)


class BankDecoder(ClosedFormDecoder):
    """Classifies band power. Folds share the trials, which remember the bank's covariances."""

    def __init__(self, layout: Layout, bank: Bank, head: FeatureClassifier) -> None:
        super().__init__(layout)
        self.bank, self.power, self.head = bank, BandPower(bank, layout.sfreq), head

    def prepare(self, trials: Trials, splits: Sequence[Split]) -> Trials:
        self.bank.covariances(trials)
        return trials

    def features(self, windows: Tensor) -> Tensor:
        return self.power(windows)

    def decide(self, features: Tensor) -> Tensor:
        return self.head(features).float()

    def score(self, shared: Trials, rows: Indices) -> Tensor:
        return in_batches(self, shared.windows, rows)
