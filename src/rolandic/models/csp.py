"""Common spatial patterns in one band, as pyRiemann computes them, with LDA or an SVM."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from rolandic.data.layout import Layout
from rolandic.models.classifiers import Kernel, Lda, OneAgainstOne, Svm
from rolandic.models.timed_csp import DecideOn, TimedCsp
from rolandic.models.timeline import Period
from rolandic.signal.filters import Band


class Csp(TimedCsp):
    def __init__(
        self,
        layout: Layout,
        band: Band | None = (8, 32),
        n_filters: PositiveInt = 6,
        classifier: Literal["lda", "svm"] = "lda",
        kernel: Kernel = "gaussian",
        c: PositiveFloat = 1.0,
        window: Period | None = None,
        segment: PositiveFloat | None = None,
        feedback: Period | None = None,
        decide_on: DecideOn = "segment",
    ) -> None:
        n = layout.n_outputs
        super().__init__(
            layout,
            Lda(n) if classifier == "lda" else OneAgainstOne(n, lambda: Svm(kernel, c)),
            bands=[band],
            lags=[0],
            n_filters=n_filters,
            window=window,
            segment=segment,
            feedback=feedback,
            decide_on=decide_on,
        )

    @classmethod
    def has_choices(cls, options: Mapping[str, Any]) -> bool:
        return options.get("segment") is not None

    def solve(self, means: Tensor, n_filters: int) -> Tensor:
        """More than two classes are diagonalised jointly, as in MOABB's baseline."""
        if self.layout.n_outputs == 2 or self.layout.n_chans == 1:
            return super().solve(means, n_filters)
        from pyriemann.spatialfilters import CSP

        classes = np.arange(self.layout.n_outputs)
        found = [CSP(n_filters).fit(one_set, classes).filters_ for one_set in means.numpy()]
        return torch.from_numpy(np.stack(found))


DECODER = Csp
