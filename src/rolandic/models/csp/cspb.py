"""CSPb: CSP on the signal and a delayed copy of it, which gives each filter a spectral shape too.

The delay, and one or two bands, are chosen for each subject.
"""

from collections.abc import Sequence
from itertools import combinations, product
from typing import Annotated

import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor

from rolandic.common.arrays import Indices
from rolandic.common.errors import UserError
from rolandic.common.settings import OneOrMore
from rolandic.data.layout import Layout
from rolandic.models.classifiers import Lda
from rolandic.models.covariance import class_means, log_power_by_set
from rolandic.models.csp.timed_csp import DecideOn, Shared, TimedCsp
from rolandic.models.csp.timeline import Period
from rolandic.models.selection import Folds, held_out
from rolandic.signal.filters import Band

Bands = Annotated[tuple[Band, ...], Field(min_length=1, max_length=32)]
Delays = Annotated[tuple[NonNegativeFloat, ...], Field(min_length=1, max_length=32), OneOrMore]


class Cspb(TimedCsp):
    """CSP on the signal and a delayed copy of it, in one or two chosen bands.

    Parameters
    ----------
    bands
        The candidate bands in Hz, each filtered as in `csp_lda`.
    delays
        The candidate delays in seconds, rounded to samples; 0 is plain CSP.
    n_filters
        The spatial filters in each band.
    """

    def __init__(
        self,
        layout: Layout,
        bands: Bands = ((8, 12), (16, 24), (16, 30), (30, 35)),
        delays: Delays = (0.015, 0.03, 0.06, 0.125),
        n_filters: PositiveInt = 6,
        window: Period | None = None,
        segment: PositiveFloat | None = None,
        feedback: Period | None = None,
        decide_on: DecideOn = "segment",
    ) -> None:
        lags = sorted({max(round(delay * layout.sfreq), int(delay > 0)) for delay in delays})
        if lags[-1] >= layout.n_times:
            raise UserError(
                f"delays reach {max(delays):g} s, but a trial lasts only "
                f"{layout.n_times / layout.sfreq:g} s.",
                "Give delays in seconds, such as [0.03,0.125].",
            )
        super().__init__(
            layout,
            Lda(layout.n_outputs),
            bands=bands,
            lags=lags,
            n_filters=n_filters,
            window=window,
            segment=segment,
            feedback=feedback,
            decide_on=decide_on,
        )

    def choose_view(self, shared: Shared, targets: Tensor, folds: Folds) -> tuple[list[int], int]:
        """Choose by accuracy on the whole window, which is far less noisy than on one segment."""
        indices = range(len(self.bands))
        options = list(product([*combinations(indices, 1), *combinations(indices, 2)], self.lags))
        if len(options) == 1:
            return super().choose_view(shared, targets, folds)

        def by_option(trains: Sequence[Indices]) -> Tensor:
            power = {}
            for band, lag in product(indices, self.lags):
                covariances = shared.views[band].covariances[lag]
                filters = self.solve(class_means(covariances, targets, trains), self.n_filters)
                power[band, lag] = log_power_by_set(covariances, filters)
            return _side_by_side([[power[band, lag] for band in bands] for bands, lag in options])

        scores = held_out(self.head, by_option, targets, folds)
        bands, lag = options[scores.best(scores.accuracy)]
        return list(bands), lag


def _side_by_side(options: Sequence[Sequence[Tensor]]) -> Tensor:
    """Join each option's parts (sets, trials, features) into (sets, options, trials, features).

    Shorter options are padded with zeros, which LDA gives no weight.
    """
    joined = [torch.cat(list(parts), dim=-1) for parts in options]
    most = max(features.shape[-1] for features in joined)
    return torch.stack([torch.nn.functional.pad(x, (0, most - x.shape[-1])) for x in joined], dim=1)
