"""Logistic regression in the tangent space at the training trials' Riemannian mean."""

from typing import Any

import torch
from pydantic import PositiveFloat
from torch import Tensor

from rolandic.common.arrays import Indices
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.classifiers import Logistic
from rolandic.models.covariance import oas_covariance
from rolandic.models.decoder import ClosedFormDecoder, Decoder, Split
from rolandic.models.riemann.geometry import (
    exact_log,
    matrix_log,
    mean_whitener,
    rough_log,
    whiten,
)
from rolandic.models.window_filter import BandPass
from rolandic.signal.filters import Band


class TangentSpace(ClosedFormDecoder):
    """A trial's features are its whole logarithm, which has the length of the tangent vector.

    Parameters
    ----------
    band
        A Butterworth band-pass in Hz, of order 4, forward and backward within the window. It is
        skipped if it is `null`, or where preprocessing has already narrowed the signal to it.
    c
        The inverse of the L2 penalty.
    """

    can_pretrain = True
    whitener: Tensor

    def __init__(self, layout: Layout, band: Band | None = (8, 32), c: PositiveFloat = 1.0) -> None:
        super().__init__(layout)
        self.band_pass = BandPass(layout, band)
        self.notes += layout.empty_band_notes([band] if band else [])
        self.register_buffer("whitener", torch.empty(0))
        self.head = Logistic(layout.n_outputs, c)

    @classmethod
    def with_pretraining(cls, layout: Layout, **options: Any) -> Decoder:
        from rolandic.models.riemann.tangent_transfer import TangentTransfer

        return TangentTransfer(layout, (options["band"],), c=2 * options["c"])

    def features(self, windows: Tensor) -> Tensor:
        return oas_covariance(self.band_pass(windows))

    def fit(self, shared: Tensor, trials: Trials, split: Split) -> None:
        covariances = shared[split.train]
        self.whitener = mean_whitener(covariances)
        vectors = rough_log(whiten(covariances, self.whitener)).flatten(1)
        self.head.fit(vectors, torch.tensor(trials.targets[split.train]))

    def decide(self, features: Tensor) -> Tensor:
        return self.head(matrix_log(whiten(features, self.whitener)).flatten(1)).float()

    def score(self, shared: Tensor, rows: Indices) -> Tensor:
        """As `decide`, by eigendecomposition, which is faster but does not export."""
        logarithms = exact_log(whiten(shared[rows], self.whitener))
        return self.head(logarithms.flatten(1)).float()
