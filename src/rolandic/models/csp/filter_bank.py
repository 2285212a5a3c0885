"""FBCSP and TRCSP: decoders that search a bank of causal band-passes.

Filter-bank CSP keeps the most informative features of all bands. Tikhonov-regularised CSP keeps the
best of many narrow bands.
"""

import copy
import math
import statistics
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Literal, cast

import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor, nn

from rolandic.analysis.model_tables import Tables, band_name, class_patterns
from rolandic.common.arrays import Indices
from rolandic.common.errors import UserError
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.classifiers import (
    FeatureClassifier,
    Kernel,
    Lda,
    NearestNeighbours,
    OneAgainstOne,
    Svm,
    held_out,
    targets_of,
)
from rolandic.models.covariance import (
    class_means,
    covariance,
    floored_log,
    log_power,
    log_power_by_set,
)
from rolandic.models.csp.spatial_filters import Period, tikhonov_filters
from rolandic.models.decoder import ClosedFormDecoder, ScoredFold, SelectingDecoder, Split
from rolandic.models.selection.grid import INNER_FOLDS
from rolandic.models.selection.inner import Folds, folds_to_choose_on, held_out_rows
from rolandic.models.threads import in_batches
from rolandic.models.window_filter import WindowFilter
from rolandic.signal.filters import Band, butterworth, check_band

_NINE_BANDS = tuple((low, low + 4.0) for low in range(4, 40, 4))
_ORDER = 4
_GRID_POINTS = 64

_MIDDLE_SECONDS = 2.0
_MOST_BANDS = 256
_MOST_REMEMBERED_BYTES = 400e6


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
        """Check the bands against the sampling rate, and return notes on the empty ones."""
        for band in self.bands:
            check_band(*band, layout.sfreq, option)
        return layout.empty_band_notes(self.bands)

    def window_filter(self, index: int, sfreq: float) -> WindowFilter:
        """Return a band's filter. It is causal, so its windows can be cut at `stop`."""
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
    """Classifies band power. The bank's covariances are cached on the trials for all folds."""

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


def mutual_information(features: Tensor, targets: Tensor) -> Tensor:
    """Return each feature's mutual information with the class, in nats, from Parzen densities."""
    standard = (features - features.mean(dim=0)) / features.std(dim=0).clamp_min(1e-12)
    width = (4 / (3 * len(features))) ** 0.2  # Silverman's rule
    grid = torch.linspace(-4, 4, _GRID_POINTS, dtype=features.dtype)
    in_class = nn.functional.one_hot(targets).to(features.dtype).T
    information = []
    for feature in standard.T:
        joint = in_class @ (-0.5 * ((feature[:, None] - grid) / width).square()).softmax(dim=1)
        joint /= len(features)
        independent = joint.sum(dim=0) * joint.sum(dim=1, keepdim=True)
        information.append((joint.xlogy(joint) - joint.xlogy(independent)).sum())
    return torch.stack(information)


class Fbcsp(BankDecoder):
    """CSP in each band of a bank, and an SVM on the most informative features.

    Parameters
    ----------
    bands
        The bands in Hz, each a causal Butterworth filter of order 4.
    n_pairs
        The number of spatial filters from each end of the eigenvalue spectrum, in each band.
    n_features
        The number of features that are kept from all bands together.
    tikhonov
        The Tikhonov penalty on the spatial filters, as a share of the covariance's mean eigenvalue.
    kernel
        The SVM's kernel, `gaussian` or `linear`.
    c
        The SVM's regularisation parameter, `C`.
    """

    def __init__(
        self,
        layout: Layout,
        bands: Annotated[tuple[Band, ...], Field(min_length=1, max_length=128)] = _NINE_BANDS,
        n_pairs: PositiveInt = 2,
        n_features: PositiveInt = 8,
        tikhonov: NonNegativeFloat = 0.01,
        kernel: Kernel = "gaussian",
        c: PositiveFloat = 1.0,
    ) -> None:
        bank = Bank(tuple(bands), _ORDER, 0, layout.n_times)
        super().__init__(layout, bank, OneAgainstOne(layout.n_outputs, lambda: Svm(kernel, c)))
        self.n_pairs, self.n_features, self.tikhonov = n_pairs, n_features, tikhonov
        self.notes += self.bank.check(layout, "bands")
        self.min_trials_per_class = INNER_FOLDS

    def _solve(self, trials: Trials, train: Indices) -> tuple[Tensor, Tensor]:
        """Return the filters (bands, filters, chans) and each band's mean covariance by class."""
        targets, bank = targets_of(trials), self.bank.covariances(trials)
        means = torch.cat([class_means(covariances, targets, [train]) for covariances in bank])
        return tikhonov_filters(means, self.n_pairs, self.tikhonov), means

    def _features(self, trials: Trials, filters: Tensor) -> Tensor:
        return torch.cat(list(map(log_power, self.bank.covariances(trials), filters)), dim=1)

    def _information(self, trials: Trials, split: Split) -> Tensor:
        """Return each feature's information about the class, measured on held-out trials.

        On its own training trials, CSP separates the classes even in a band of pure noise.
        """
        folds, parts = folds_to_choose_on(trials, split.train, split.seed), []
        for train, test in folds:
            features = self._features(trials, self._solve(trials, train)[0])
            parts.append(features[test] - features[train].mean(dim=0))
        rows = held_out_rows(folds)
        return mutual_information(torch.cat(parts), targets_of(trials)[rows])

    def fit(self, shared: Trials, trials: Trials, split: Split) -> None:
        filters, _ = self._solve(trials, split.train)
        features = self._features(trials, filters)[split.train]
        targets = targets_of(trials)[split.train]
        ranks = self._information(trials, split).argsort(descending=True, stable=True)
        best = ranks[: self.n_features]
        bands = best // filters.shape[1]
        self.power.adopt(bands, filters.flatten(0, 1)[best, None])
        self.head.fit(features[:, best], targets)
        self.selected["band"] = band_name(self.bank.bands[int(bands[0])])

    def tables(self, trials: Trials, folds: Sequence[ScoredFold], shared: Trials) -> Tables:
        filters, means = (part.numpy() for part in self._solve(trials, folds[0].train))
        return class_patterns(self.layout, zip(self.bank.bands, filters, means, strict=True))


def sliding_bands(search: Band, width: float, step: float) -> tuple[Band, ...]:
    steps = (search[1] - search[0] - width) / step + 1e-9
    if not 0 <= steps < _MOST_BANDS:
        raise UserError(
            f"search is {search[0]:g} to {search[1]:g} Hz, but it must contain 1 to {_MOST_BANDS} "
            f"bands that are {width:g} Hz wide and {step:g} Hz apart.",
            "Change search, band_width or band_step.",
        )
    lows = (search[0] + index * step for index in range(math.floor(steps) + 1))
    return tuple((low, low + width) for low in lows)


def _middle(layout: Layout) -> slice:
    size = min(round(_MIDDLE_SECONDS * layout.sfreq), layout.n_times)
    return slice((layout.n_times - size) // 2, (layout.n_times + size) // 2)


class _SearchCache:
    """Caches the features of a band search for each training set, for all three classifiers.

    Its size is bounded. `owner` identifies the labels and options, and a new owner empties the
    cache.
    """

    def __init__(self) -> None:
        self.owner: Hashable = None
        self.known: dict[Hashable, Tensor] = {}

    def get(
        self, owner: Hashable, trains: Sequence[Indices], compute: Callable[[], Tensor]
    ) -> Tensor:
        if owner != self.owner:
            self.owner, self.known = owner, {}
        key = (owner, *(train.tobytes() for train in trains))
        features = self.known[key] if key in self.known else compute()
        if len(self.known) * features.nbytes < _MOST_REMEMBERED_BYTES:
            self.known[key] = features
        return features


class Trcsp(BankDecoder, SelectingDecoder):
    """Tikhonov-regularised CSP in the band with the best accuracy.

    Parameters
    ----------
    classifier
        `lda`, `svm` or `knn`. The Gaussian SVM and k-NN standardise their features.
    search
        The range in Hz that the candidate bands cover. A range as wide as one band, such as
        `[8,12]`, fixes the band.
    band_width
        The width of each band in Hz.
    band_step
        The distance in Hz from one band to the next.
    order
        The order of the causal Butterworth filters.
    window
        The period in which power is measured, in seconds from the cue. The default is the middle 2
        s of the trial.
    n_pairs
        The number of spatial filters from each end of the eigenvalue spectrum. It is limited to
        half the number of channels.
    tikhonov
        The Tikhonov penalty on the spatial filters, as a share of the covariance's mean eigenvalue.
    log_variance
        Whether to classify the logarithms of the variances instead of the variances.
    c
        The SVM's regularisation parameter, `C`.
    n_neighbours
        The number of neighbours for `knn`.
    """

    def __init__(
        self,
        layout: Layout,
        classifier: Literal["lda", "svm", "knn"] = "lda",
        search: Band = (1, 30),
        band_width: PositiveFloat = 4.0,
        band_step: PositiveFloat = 1.0,
        order: Annotated[int, Field(ge=1, le=12)] = 5,
        window: Period | None = None,
        n_pairs: PositiveInt = 4,
        tikhonov: NonNegativeFloat = 0.01,
        log_variance: bool = True,
        c: PositiveFloat = 1.0,
        n_neighbours: PositiveInt = 15,
    ) -> None:
        span = layout.span(window, "window") if window else _middle(layout)
        bank = Bank(sliding_bands(search, band_width, band_step), order, span.start, span.stop)
        for_pair: dict[str, Callable[[], FeatureClassifier]] = {
            "lda": lambda: Lda(2),
            "svm": lambda: Svm("gaussian", c),
            "knn": lambda: NearestNeighbours(n_neighbours),
        }
        super().__init__(layout, bank, OneAgainstOne(layout.n_outputs, for_pair[classifier]))
        self.n_pairs, self.tikhonov, self.log_variance = n_pairs, tikhonov, log_variance
        self.notes += self.bank.check(layout, "search")
        readers = {"c": "svm", "n_neighbours": "knn"}
        self.unused = {option for option, reader in readers.items() if reader != classifier}
        self.selects = len(self.bank.bands) > 1
        self.fixed_band = None if self.selects else 0
        self.min_trials_per_class = INNER_FOLDS if self.selects else 2

    def _solve(self, covariances: Tensor, targets: Tensor, trains: Sequence[Indices]) -> Tensor:
        means = class_means(covariances, targets, trains)
        return tikhonov_filters(means, self.n_pairs, self.tikhonov)

    def _scaled(self, log_power: Tensor) -> Tensor:
        return log_power if self.log_variance else log_power.exp()

    def _best_band(self, trials: Trials, folds: Folds) -> int:
        targets, bank = targets_of(trials), self.bank.covariances(trials)
        owner = (self.bank, self.n_pairs, self.tikhonov, trials.targets.tobytes())

        def search(trains: Sequence[Indices]) -> Tensor:
            power = [log_power_by_set(band, self._solve(band, targets, trains)) for band in bank]
            return torch.stack(power, dim=1).float()

        def by_band(trains: Sequence[Indices]) -> Tensor:
            known = trials.remember(_SearchCache, _SearchCache)
            return self._scaled(known.get(owner, trains, lambda: search(trains)))

        scores = held_out(self.head, by_band, targets, folds)
        return scores.best(scores.accuracy)

    def select_optimistically(self, shared: Trials, trials: Trials, folds: Folds) -> None:
        self.fixed_band = self._best_band(trials, folds)

    def fit(self, shared: Trials, trials: Trials, split: Split) -> None:
        band = self.fixed_band
        if band is None:
            band = self._best_band(trials, folds_to_choose_on(trials, split.train, split.seed))
        targets, covariances = targets_of(trials), self.bank.covariances(trials)[band]
        filters = self._solve(covariances, targets, [split.train])
        self.power.adopt(torch.tensor([band]), filters)
        features = self._scaled(log_power(covariances, filters[0]))
        self.head.fit(features[split.train], targets[split.train])
        if self.selects:
            self.selected["band"] = band_name(self.bank.bands[band])

    def features(self, windows: Tensor) -> Tensor:
        return self._scaled(self.power(windows))

    def tables(self, trials: Trials, folds: Sequence[ScoredFold], shared: Trials) -> Tables:
        """Return the patterns of a fold that chose the most common band."""
        powers = [cast(Trcsp, fold.decoder).power for fold in folds]
        chosen = [int(power.chosen) for power in powers]
        band = statistics.mode(chosen)
        typical = chosen.index(band)
        covariances = self.bank.covariances(trials)[band]
        means = class_means(covariances, targets_of(trials), [folds[typical].train])[0].numpy()
        filters = powers[typical].filters[0].numpy()
        return class_patterns(self.layout, [(self.bank.bands[band], filters, means)])
