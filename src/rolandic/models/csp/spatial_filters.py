"""The steps of CSP: the trials' covariances, the filters, and their power along a trial.

A view of the trials is one band of them, with a delayed copy appended as extra channels if its lag
is not zero. The filters are solved from the classes' mean covariances, many problems at a time.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn

from rolandic.analysis.model_tables import Tables, feedback_accuracy, time_course
from rolandic.common.errors import UserError
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.covariance import POWER_FLOOR, identity_like, mean_eigenvalue, oas_covariance
from rolandic.models.selection.inner import HeldOut
from rolandic.models.threads import in_batches
from rolandic.models.window_filter import BandPass
from rolandic.signal.filters import Band

_designed = lru_cache(maxsize=32)(BandPass)

# Covariances are kept in float32, whose rounding can turn a zero eigenvalue negative.
_LEAST_TIKHONOV = 1e-5

Period = tuple[float, float]  # seconds from the cue
# CSP scales its outputs to a power near one. Far below that, a filter points where rank-deficient
# data has no signal, and its output is rounding.
_SILENCE = 1e-6


def band_pass(layout: Layout, band: Band | None) -> BandPass:
    """Return a copy of a cached filter: designing it again would cost as much as a fold's fit."""
    return copy.deepcopy(_designed(layout, band))


def view_covariance(signals: Tensor, lag: int, window: slice) -> Tensor:
    """Return each trial's covariance, with delayed copies as more channels unless `lag` is 0."""
    if lag:
        signals = torch.cat([signals, nn.functional.pad(signals[..., :-lag], (lag, 0))], dim=1)
    return oas_covariance(signals[..., window])


def view_sources(signals: Tensor, lag: int, filters: Tensor, samples: slice) -> Tensor:
    """Return the output (trials, filters, samples) of filters on the channels and their copies."""
    weights, n_chans = filters.to(signals.dtype), int(signals.shape[1])
    sources = weights[:, :n_chans] @ signals[..., samples]
    if not 0 < lag < samples.stop:
        return sources
    earlier = weights[:, n_chans:] @ signals[..., max(samples.start - lag, 0) : samples.stop - lag]
    return sources + nn.functional.pad(earlier, (max(lag - samples.start, 0), 0))


@dataclass(frozen=True)
class BandViews:
    """The covariances and signals of one band, in float32, which all folds share."""

    covariances: dict[int, Tensor]  # by lag
    signals: Tensor  # band-passed (trials, chans, times); empty unless it was asked for


def band_views(
    trials: Trials, band: Band | None, lags: Sequence[int], window: slice, *, signals: bool
) -> BandViews:
    """Return the trials' views in a band, computed once for all models and labellings."""

    def compute() -> BandViews:
        filtered = in_batches(band_pass(trials.layout, band), trials.windows)

        def covariances(lag: int) -> Tensor:
            return in_batches(lambda x: view_covariance(x, lag, window).float(), filtered.numpy())

        by_lag = {lag: covariances(lag) for lag in lags}
        return BandViews(by_lag, filtered if signals else torch.empty(0))

    key = ("band views", band, tuple(lags), window.start, window.stop, signals)
    return trials.remember(key, compute)


def _own_and_rest(means: Tensor) -> Tensor:
    """Pair each class's mean with the others': (..., classes, n, n) -> (..., problems, 2, n, n)."""
    n_classes = means.shape[-3]
    if n_classes == 2:
        return means.unsqueeze(-4)
    rest = (means.sum(dim=-3, keepdim=True) - means) / (n_classes - 1)
    return torch.stack([means, rest], dim=-3)


def _generalised_eigh(numerator: Tensor, denominator: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rising ratios (..., n) of two powers, and their filters (..., n, n) as rows."""
    root = torch.linalg.cholesky(denominator)
    whitener = torch.linalg.solve_triangular(root, identity_like(root), upper=False)
    # Once whitened, the problem is well conditioned, and float32 is a third faster.
    ratios, vectors = torch.linalg.eigh((whitener @ numerator @ whitener.mT).float())
    return ratios, vectors.mT.double() @ whitener


def csp_filters(means: Tensor, n_filters: int) -> Tensor:
    """Return the filters whose power differs most between the classes, best first.

    `means` is (..., classes, chans, chans), none singular, and the result (..., filters, chans).
    With more than two classes, the filters of each class against the rest follow one another.
    """
    own, rest = _own_and_rest(means).unbind(-3)
    shares, filters = _generalised_eigh(rest, own + rest)
    best = (shares - 0.5).abs().argsort(descending=True, stable=True)[..., :n_filters]
    return filters.take_along_dim(best[..., None], dim=-2).flatten(-3, -2)


def tikhonov_filters(means: Tensor, n_pairs: int, tikhonov: float) -> Tensor:
    """Return the `n_pairs` filters with the most power in a class, then those for the rest.

    The shapes are those of `csp_filters`. `tikhonov` is a share of the mean eigenvalue. It is added
    to the denominator, so each end has its own eigenproblem, and directions without signal come
    last at both.
    """
    sides = _own_and_rest(means)
    level = mean_eigenvalue(sides.mean(dim=-3, keepdim=True))
    penalty = (max(tikhonov, _LEAST_TIKHONOV) * level + POWER_FLOOR) * identity_like(sides)
    _, filters = _generalised_eigh(sides, sides.flip(-3) + penalty)
    # With few channels the two ends would meet, and repeat each other.
    kept = min(n_pairs, max(1, means.shape[-1] // 2))
    return filters[..., -kept:, :].flip(-2).flatten(-4, -2)


class Timeline:
    """Segments of equal length along the whole trial, one of which starts where `window` does."""

    def __init__(
        self, layout: Layout, window: slice, seconds: float, feedback: Period | None
    ) -> None:
        self.size = round(seconds * layout.sfreq)
        if not 2 <= self.size <= window.stop - window.start:
            raise UserError(
                f"segment is {seconds:g} s, but it must contain at least two samples and fit into "
                f"the window of {(window.stop - window.start) / layout.sfreq:g} s.",
                "Change segment, or set it to null to use the whole window.",
            )
        self.starts = np.arange(window.start % self.size, layout.n_times - self.size + 1, self.size)
        self.times = layout.tmin + (self.starts + self.size / 2) / layout.sfreq  # of the middles
        self.candidates = self._inside(window)
        self.feedback = feedback
        self.fed_back = slice(0, 0)
        if feedback is not None:
            if feedback[0] < layout.tmin < feedback[1]:  # the trial may start after the cue
                self.feedback = feedback = round(layout.tmin, 3), feedback[1]
            self.fed_back = self._inside(layout.span(feedback, "feedback"))
            if self.fed_back.start >= self.fed_back.stop:
                raise UserError(
                    f"feedback is {feedback[0]:g} to {feedback[1]:g} s, which contains no whole "
                    f"segment of {seconds:g} s.",
                    "Lengthen feedback, or shorten segment.",
                )

    def _inside(self, samples: slice) -> slice:
        first = np.searchsorted(self.starts, samples.start)
        return slice(
            int(first), int(np.searchsorted(self.starts + self.size, samples.stop, "right"))
        )

    def log_power(self, signals: Tensor, lag: int, filters: Tensor, segments: slice) -> Tensor:
        """Return the float64 log power (trials, segments, filters) of band-passed signals."""
        starts = self.starts[segments].tolist()
        sources = view_sources(signals, lag, filters, slice(starts[0], starts[-1] + self.size))
        power = sources.square().reshape(-1, int(filters.shape[0]), len(starts), self.size).mean(-1)
        return power.double().clamp_min(_SILENCE).log().transpose(1, 2)

    def tables(self, logits: Sequence[Tensor], truth: Tensor) -> Tables:
        """Return scores against time, from each fold's logits (trials, segments, classes)."""
        by_segment = torch.cat(list(logits)).transpose(0, 1)
        course = HeldOut(by_segment, truth)
        tables = time_course(self.times, course.accuracy.numpy(), course.kappa.numpy())
        if self.feedback is not None:
            online = HeldOut(by_segment[self.fed_back].mean(dim=0, keepdim=True), truth)
            tables |= feedback_accuracy(*self.feedback, online.accuracy.item())
        return tables
