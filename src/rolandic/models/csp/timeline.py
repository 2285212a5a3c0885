"""A trial as a row of short segments, for decoders that choose the moment at which they decide."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from rolandic.analysis.model_tables import Tables, feedback_accuracy, time_course
from rolandic.common.errors import UserError
from rolandic.data.layout import Layout
from rolandic.models.csp.band_views import view_sources
from rolandic.models.selection import HeldOut

Period = tuple[float, float]  # seconds from the cue
# CSP scales its outputs to a power near one. Far below that, a filter points where rank-deficient
# data has no signal, and its output is rounding.
_SILENCE = 1e-6


class Timeline:
    """Segments of equal length along the whole trial, one of which starts where `window` does."""

    def __init__(
        self, layout: Layout, window: slice, seconds: float, feedback: Period | None
    ) -> None:
        self.size = round(seconds * layout.sfreq)
        if not 2 <= self.size <= window.stop - window.start:
            raise UserError(
                f"segment is {seconds:g} s, but it must hold two samples and fit into the window "
                f"of {(window.stop - window.start) / layout.sfreq:g} s.",
                "Change segment, or set it to null to decide on the whole window.",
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
                    f"feedback is {feedback[0]:g} to {feedback[1]:g} s, which holds no whole "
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
