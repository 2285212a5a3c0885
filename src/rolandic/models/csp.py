"""Common spatial patterns in one band, as pyRiemann computes them, with LDA or an SVM."""

from typing import Literal

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.classifiers import Kernel, Lda, OneAgainstOne, Svm
from rolandic.models.covariance import class_sums, log_power, oas_covariance
from rolandic.models.decoder import ClosedFormDecoder, Split
from rolandic.models.spatial_filters import csp_filters
from rolandic.models.window_filter import BandPass
from rolandic.signal.filters import Band


class Csp(ClosedFormDecoder):
    filters: Tensor

    def __init__(
        self,
        layout: Layout,
        band: Band | None = (8, 32),
        n_filters: PositiveInt = 6,
        classifier: Literal["lda", "svm"] = "lda",
        kernel: Kernel = "gaussian",
        c: PositiveFloat = 1.0,
    ) -> None:
        super().__init__(layout)
        self.band, self.n_filters = band, n_filters
        self.band_pass = BandPass(layout, band)
        self.register_buffer("filters", torch.empty(0))
        n = layout.n_outputs
        self.head = Lda(n) if classifier == "lda" else OneAgainstOne(n, lambda: Svm(kernel, c))

    def features(self, windows: Tensor) -> Tensor:
        return oas_covariance(self.band_pass(windows))

    def fit(self, shared: Tensor, trials: Trials, split: Split) -> None:
        rows, targets = torch.tensor(split.train), torch.tensor(trials.targets[split.train])
        if self.layout.n_outputs == 2:
            means = class_sums(shared, rows, targets, 2) / targets.bincount()[:, None, None]
            self.filters = csp_filters(means, self.n_filters)
        else:
            from pyriemann.spatialfilters import CSP

            found = CSP(self.n_filters).fit(shared[rows].numpy(), targets.numpy()).filters_
            self.filters = torch.from_numpy(found).contiguous()
        self.head.fit(log_power(shared[rows], self.filters), targets)

    def decide(self, features: Tensor) -> Tensor:
        return self.head(log_power(features, self.filters)).float()


DECODER = Csp
