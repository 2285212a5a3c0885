"""Logistic regression in the tangent space at the training trials' Riemannian mean."""

import torch
from pydantic import PositiveFloat
from torch import Tensor

from rolandic.common.arrays import Indices
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.classifiers import Logistic
from rolandic.models.covariance import oas_covariance
from rolandic.models.decoder import ClosedFormDecoder, Split
from rolandic.models.riemann import matrix_log, mean_whitener, on_eigenvalues
from rolandic.models.window_filter import BandPass
from rolandic.signal.filters import Band


class TangentSpace(ClosedFormDecoder):
    """A trial's features are its whole logarithm, which has the length of the tangent vector."""

    whitener: Tensor

    def __init__(self, layout: Layout, band: Band | None = (8, 32), c: PositiveFloat = 1.0) -> None:
        super().__init__(layout)
        self.band_pass = BandPass(layout, band)
        self.notes += layout.empty_band_notes([band] if band else [])
        self.register_buffer("whitener", torch.empty(0))
        self.head = Logistic(layout.n_outputs, c)

    def features(self, windows: Tensor) -> Tensor:
        return oas_covariance(self.band_pass(windows))

    def _whitened(self, covariances: Tensor) -> Tensor:
        return self.whitener @ covariances @ self.whitener.T

    def _tangent_vectors(self, covariances: Tensor) -> Tensor:
        """As in `decide`, by eigendecomposition, which is faster but does not export."""
        return on_eigenvalues(torch.log, self._whitened(covariances)).flatten(1)

    def fit(self, shared: Tensor, trials: Trials, split: Split) -> None:
        covariances = shared[split.train]
        self.whitener = mean_whitener(covariances)
        self.head.fit(self._tangent_vectors(covariances), torch.tensor(trials.targets[split.train]))

    def decide(self, features: Tensor) -> Tensor:
        return self.head(matrix_log(self._whitened(features)).flatten(1)).float()

    def score(self, shared: Tensor, rows: Indices) -> Tensor:
        return self.head(self._tangent_vectors(shared[rows])).float()


DECODER = TangentSpace
