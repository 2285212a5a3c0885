"""Filter-bank CSP: CSP in each band, the most informative features of all bands, and an SVM."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor, nn

from rolandic.analysis.model_tables import Tables, class_patterns
from rolandic.analysis.patterns import band_name
from rolandic.common.arrays import Indices
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.classifiers import Kernel, OneAgainstOne, Svm
from rolandic.models.covariance import class_means, log_power
from rolandic.models.csp.band_power import Bank, BankDecoder
from rolandic.models.csp.spatial_filters import tikhonov_filters
from rolandic.models.decoder import ScoredFold, Split
from rolandic.models.selection import INNER_FOLDS, inner_folds, targets_of
from rolandic.signal.filters import Band

_NINE_BANDS = tuple((low, low + 4.0) for low in range(4, 40, 4))
_ORDER = 4
_GRID_POINTS = 64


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
        The filters from each end, in each band.
    n_features
        The features that are kept from all bands together.
    tikhonov
        The penalty on the filters, as a share of the covariance's mean eigenvalue.
    kernel
        The SVM's kernel, `gaussian` or `linear`.
    c
        The SVM's cost.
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
        folds, parts = inner_folds(trials, split), []
        for train, test in folds:
            features = self._features(trials, self._solve(trials, train)[0])
            parts.append(features[test] - features[train].mean(dim=0))
        rows = np.concatenate([test for _, test in folds])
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
