"""Tikhonov-regularised CSP, one class against the rest, in the best of many narrow bands."""

import math
import statistics
from collections.abc import Callable, Hashable, Sequence
from typing import Annotated, Literal, cast

import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor

from rolandic.analysis.model_tables import Tables, class_patterns
from rolandic.analysis.patterns import band_name
from rolandic.common.arrays import Indices
from rolandic.common.errors import UserError
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.classifiers import (
    FeatureClassifier,
    Lda,
    NearestNeighbours,
    OneAgainstOne,
    Svm,
)
from rolandic.models.covariance import class_means, log_power, log_power_by_set
from rolandic.models.csp.band_power import Bank, BankDecoder
from rolandic.models.csp.spatial_filters import tikhonov_filters
from rolandic.models.csp.timeline import Period
from rolandic.models.decoder import ScoredFold, SelectingDecoder, Split
from rolandic.models.selection import INNER_FOLDS, Folds, held_out, inner_folds, targets_of
from rolandic.signal.filters import Band

_MIDDLE_SECONDS = 2.0
_MOST_BANDS = 256
_MOST_REMEMBERED_BYTES = 400e6


def sliding_bands(search: Band, width: float, step: float) -> tuple[Band, ...]:
    steps = (search[1] - search[0] - width) / step + 1e-9
    if not 0 <= steps < _MOST_BANDS:
        raise UserError(
            f"search is {search[0]:g} to {search[1]:g} Hz, which must hold 1 to {_MOST_BANDS} "
            f"bands of {width:g} Hz, {step:g} Hz apart.",
            "Change search, band_width or band_step.",
        )
    lows = (search[0] + index * step for index in range(math.floor(steps) + 1))
    return tuple((low, low + width) for low in lows)


def _middle(layout: Layout) -> slice:
    size = min(round(_MIDDLE_SECONDS * layout.sfreq), layout.n_times)
    return slice((layout.n_times - size) // 2, (layout.n_times + size) // 2)


class _SearchCache:
    """Keeps the features of a band search for each training set, for all three classifiers.

    Its size is bounded. Another `owner`, which stands for the labels and options, empties it.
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
        The range in Hz that the candidate bands cover; `[8,12]` fixes the band.
    band_width
        The width of each band in Hz.
    band_step
        The hertz from one band to the next.
    order
        The order of the causal Butterworth filters.
    window
        The seconds from the cue in which power is measured; without it, the trial's middle 2 s.
    n_pairs
        The filters from each end of each problem, at most half the channels.
    tikhonov
        The penalty on the filters, as a share of the covariance's mean eigenvalue.
    log_variance
        Classify the variances' logarithms, and not the variances themselves.
    c
        The SVM's cost.
    n_neighbours
        The k of k-NN.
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
            band = self._best_band(trials, inner_folds(trials, split))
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
