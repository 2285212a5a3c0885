"""CSP and CSPb: spatial filters in a few bands, deciding on a window or on its best segment.

CSP has one band, and its filters are pyRiemann's. CSPb adds a delayed copy of the signal, which
gives each filter a spectral shape too, and chooses the delay and the bands for each subject.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from typing import Annotated, Any, Literal, cast

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor, nn

from rolandic.analysis.model_tables import Tables, band_name, class_patterns
from rolandic.common.arrays import Indices
from rolandic.common.errors import UserError
from rolandic.common.settings import OneOrMore
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.classifiers import (
    FeatureClassifier,
    Kernel,
    Lda,
    OneAgainstOne,
    Svm,
    held_out,
    targets_of,
)
from rolandic.models.covariance import class_means, log_power, log_power_by_set
from rolandic.models.csp.spatial_filters import (
    BandViews,
    Period,
    Timeline,
    band_pass,
    band_views,
    csp_filters,
    view_covariance,
)
from rolandic.models.decoder import ScoredFold, SelectingDecoder, Split
from rolandic.models.selection.grid import INNER_FOLDS
from rolandic.models.selection.inner import Folds, folds_to_choose_on
from rolandic.models.threads import in_batches
from rolandic.signal.filters import Band, check_band

DecideOn = Literal["segment", "feedback"]

Bands = Annotated[tuple[Band, ...], Field(min_length=1, max_length=32)]
Delays = Annotated[tuple[NonNegativeFloat, ...], Field(min_length=1, max_length=32), OneOrMore]


@dataclass(frozen=True)
class Shared:
    trials: Trials
    views: Sequence[BandViews]  # one for each candidate band


class TimedCsp(SelectingDecoder):
    """Classifies the log power of CSP filters in a window, or in its best segment.

    Parameters
    ----------
    window
        The period on which CSP is fitted, in seconds from the cue. The default is the whole trial.
    segment
        A segment length in seconds, such as 0.125. The classifier is trained and predicts on the
        segment of `window` with the best Cohen's kappa. By default it uses the whole window.
    feedback
        A period in seconds from the cue, such as `[0.5,1]`. The classifier is applied to each
        segment in this period, and its outputs are averaged.
    decide_on
        With `segment`, the model predicts from the best segment. With `feedback`, it predicts from
        the average over the `feedback` period, as in online use.
    """

    chosen_bands: Tensor  # indices into `bands`
    chosen_lag: Tensor  # (1,) in samples
    chosen_segment: Tensor  # (1,) index into the timeline
    filters: Tensor  # (chosen bands, filters, signals)

    def __init__(
        self,
        layout: Layout,
        head: FeatureClassifier,
        *,
        bands: Sequence[Band | None],
        lags: Sequence[int],
        n_filters: int,
        window: Period | None,
        segment: float | None,
        feedback: Period | None,
        decide_on: DecideOn,
    ) -> None:
        super().__init__(layout)
        self.head, self.bands, self.lags, self.n_filters = head, bands, lags, n_filters
        for band in filter(None, bands):
            check_band(*band, layout.sfreq, "the model's band")
        self.notes += layout.empty_band_notes(list(filter(None, bands)))
        if (decide_on == "feedback" and feedback is None) or (feedback and segment is None):
            raise UserError(
                "feedback averages the outputs over the segments of a period, so it needs both a "
                "segment and a period.",
                "Set segment and feedback, such as segment=0.125 and feedback=[0.5,1].",
            )
        self.window = layout.span(window, "window") if window else slice(0, layout.n_times)
        self.timeline = Timeline(layout, self.window, segment, feedback) if segment else None
        self.decide_on, self.choice_is_fixed = decide_on, False
        self.selects = len(bands) > 1 or len(lags) > 1 or segment is not None
        self.min_trials_per_class = INNER_FOLDS if self.selects else 2
        self.register_buffer("chosen_bands", torch.empty(0))
        self.register_buffer("chosen_lag", torch.tensor([lags[0]]))
        self.register_buffer("chosen_segment", torch.tensor([0]))
        self.register_buffer("filters", torch.empty(0))

    def solve(self, means: Tensor, n_filters: int) -> Tensor:
        """Return the filters (sets, filters, n) for the class means (sets, classes, n, n)."""
        return csp_filters(means, n_filters)

    def choose_view(self, shared: Shared, targets: Tensor, folds: Folds) -> tuple[list[int], int]:
        """Return the indices of the bands to use, and the lag."""
        return [0], self.lags[0]

    def prepare(self, trials: Trials, splits: Sequence[Split]) -> Shared:
        timed = self.timeline is not None
        views = [band_views(trials, b, self.lags, self.window, signals=timed) for b in self.bands]
        return Shared(trials, views)

    def select_optimistically(self, shared: Shared, trials: Trials, folds: Folds) -> None:
        self._select(shared, targets_of(trials), folds)
        self.choice_is_fixed = True

    def fit(self, shared: Shared, trials: Trials, split: Split) -> None:
        targets = targets_of(trials)
        if not self.choice_is_fixed:
            folds = folds_to_choose_on(trials, split.train, split.seed) if self.selects else []
            self._select(shared, targets, folds)
        views = self._chosen_views(shared)
        self.filters = torch.cat([self._filters(view, targets, [split.train]) for view in views])
        self._assemble()
        if self.timeline is None:
            features = self._window_power([view.covariances[self.lag] for view in views])
        else:
            signals = [view.signals for view in views]
            features = self._segment_power(self.timeline, signals, self.segment)[:, 0]
        self.head.fit(features[split.train], targets[split.train])

    def restore(self, state: Mapping[str, Tensor]) -> None:
        super().restore(state)
        self._assemble()

    def features(self, windows: Tensor) -> Tensor:
        """Return the log power as (batch, the periods that decide, features)."""
        signals = [in_band(windows) for in_band in self.band_passes]
        if self.timeline is None:
            covariances = [view_covariance(x, self.lag, self.window) for x in signals]
            return self._window_power(covariances)[:, None]
        deciding = self.timeline.fed_back if self.decide_on == "feedback" else self.segment
        return self._segment_power(self.timeline, signals, deciding)

    def decide(self, features: Tensor) -> Tensor:
        return self.head(features).mean(dim=1).float()

    def score(self, shared: Shared, rows: Indices) -> Tensor:
        if self.timeline is not None:
            return in_batches(self, shared.trials.windows, rows)
        covariances = [view.covariances[self.lag][rows] for view in self._chosen_views(shared)]
        return self.decide(self._window_power(covariances)[:, None])

    def tables(self, trials: Trials, folds: Sequence[ScoredFold], shared: Shared) -> Tables:
        targets, fitted = targets_of(trials), [cast(TimedCsp, fold.decoder) for fold in folds]
        tables = fitted[0]._patterns(shared, targets, folds[0].train)
        if self.timeline is None:
            return tables
        logits, everywhere = [], slice(None)
        for decoder, fold in zip(fitted, folds, strict=True):
            signals = [view.signals[fold.test] for view in decoder._chosen_views(shared)]
            logits.append(decoder.head(decoder._segment_power(self.timeline, signals, everywhere)))
        truth = targets[np.concatenate([fold.test for fold in folds])]
        return tables | self.timeline.tables(logits, truth)

    def _select(self, shared: Shared, targets: Tensor, folds: Folds) -> None:
        bands, self.lag = self.choose_view(shared, targets, folds)
        self.chosen_bands, self.chosen_lag = torch.tensor(bands), torch.tensor([self.lag])
        if (timeline := self.timeline) is None:
            return

        def by_segment(trains: Sequence[Indices]) -> Tensor:
            parts = []
            for view in self._chosen_views(shared):
                filters = self._filters(view, targets, trains).flatten(0, 1)
                power = timeline.log_power(view.signals, self.lag, filters, timeline.candidates)
                parts.append(power.unflatten(-1, (len(trains), -1)).permute(2, 1, 0, 3))
            return torch.cat(parts, dim=-1)

        scores = held_out(self.head, by_segment, targets, folds)
        self.chosen_segment = torch.tensor([timeline.candidates.start + scores.best(scores.kappa)])

    def _assemble(self) -> None:
        """Build what follows from the choices, so that `forward` computes nothing else."""
        bands = [self.bands[index] for index in self.chosen_bands.tolist()]
        self.band_passes = nn.ModuleList(band_pass(self.layout, band) for band in bands)
        self.lag, index = int(self.chosen_lag), int(self.chosen_segment)
        self.segment = slice(index, index + 1)
        if len(self.bands) > 1:
            self.selected["band"] = " + ".join(map(band_name, bands))
        if len(self.lags) > 1:
            self.selected["delay"] = self.lag / self.layout.sfreq
        if self.timeline is not None:
            self.selected["segment"] = float(self.timeline.times[index])

    def _chosen_views(self, shared: Shared) -> list[BandViews]:
        return [shared.views[index] for index in self.chosen_bands.tolist()]

    def _filters(self, view: BandViews, targets: Tensor, trains: Sequence[Indices]) -> Tensor:
        return self.solve(class_means(view.covariances[self.lag], targets, trains), self.n_filters)

    def _window_power(self, covariances: Sequence[Tensor]) -> Tensor:
        return torch.cat([log_power(x, self.filters[i]) for i, x in enumerate(covariances)], dim=1)

    def _segment_power(self, timeline: Timeline, signals: Sequence[Tensor], part: slice) -> Tensor:
        bands = enumerate(signals)
        return torch.cat(
            [timeline.log_power(x, self.lag, self.filters[i], part) for i, x in bands], -1
        )

    def _patterns(self, shared: Shared, targets: Tensor, train: Indices) -> Tables:
        by_band = []
        for index in self.chosen_bands.tolist():
            means = class_means(shared.views[index].covariances[self.lag], targets, [train])
            every_filter = self.solve(means, means.shape[-1])[0]
            by_band.append((self.bands[index], every_filter.numpy(), means[0].numpy()))
        return class_patterns(self.layout, by_band)


class Csp(TimedCsp):
    """Common spatial patterns in one band.

    Parameters
    ----------
    band
        A Butterworth band-pass in Hz, of order 4, applied forward and backward within the window.
        It is skipped if it is `null`, or if preprocessing has already narrowed the signal to this
        band.
    n_filters
        The number of spatial filters. It is limited to the number of channels.
    classifier
        `lda`, or `svm` for a one-against-one SVM on standardised features.
    kernel
        The SVM's kernel, `gaussian` or `linear`.
    c
        The SVM's regularisation parameter, `C`.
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


class Cspb(TimedCsp):
    """CSP on the signal and a delayed copy of it, in one or two chosen bands.

    Parameters
    ----------
    bands
        The candidate bands in Hz. Each is filtered as in `csp_lda`.
    delays
        The candidate delays in seconds, which are rounded to samples. A delay of 0 gives plain CSP.
    n_filters
        The number of spatial filters in each band.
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
