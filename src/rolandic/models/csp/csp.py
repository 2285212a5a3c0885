"""Common spatial patterns in one band, as pyRiemann computes them, with LDA or an SVM."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from rolandic.data.layout import Layout
from rolandic.models.classifiers import Kernel, Lda, OneAgainstOne, Svm
from rolandic.models.csp.timed_csp import DecideOn, TimedCsp
from rolandic.models.csp.timeline import Period
from rolandic.signal.filters import Band


class Csp(TimedCsp):
    """Common spatial patterns in one band.

    Parameters
    ----------
    band
        A Butterworth band-pass in Hz, of order 4, forward and backward within the window. It is
        skipped if it is `null`, or where preprocessing has already narrowed the signal to it.
    n_filters
        The number of spatial filters, at most that of the channels.
    classifier
        `lda`, or `svm`, which goes one against one on standardised features.
    kernel
        The SVM's kernel, `gaussian` or `linear`.
    c
        The SVM's cost.
    """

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
        if classifier == "lda":
            self.unused |= {"kernel", "c"}

    @classmethod
    def has_choices(cls, options: Mapping[str, Any]) -> bool:
        return options.get("segment") is not None

    def solve(self, means: Tensor, n_filters: int) -> Tensor:
        """Return the filters. Three or more classes are diagonalised jointly, as in MOABB."""
        if self.layout.n_outputs == 2 or self.layout.n_chans == 1:
            return super().solve(means, n_filters)
        from pyriemann.spatialfilters import CSP

        classes = np.arange(self.layout.n_outputs)
        found = [CSP(n_filters).fit(one_set, classes).filters_ for one_set in means.numpy()]
        return torch.from_numpy(np.stack(found))
