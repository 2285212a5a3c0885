"""The plane of a paced movement, from slow potentials that follow the hand's position."""

import math
from collections.abc import Sequence
from typing import Annotated, cast

import numpy as np
import torch
from pydantic import Field, PositiveFloat
from torch import Tensor, nn

from rolandic.analysis.model_tables import Tables, accuracy_by_length
from rolandic.common.errors import UserError
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.classifiers import targets_of
from rolandic.models.covariance import POWER_FLOOR, identity_like, mean_eigenvalue
from rolandic.models.decoder import ClosedFormDecoder, ScoredFold, Split
from rolandic.models.window_filter import BandPass
from rolandic.signal.filters import Band

_ORDER = 2  # a steeper filter of so narrow a band would ring through much of the trial
_FEWEST_SAMPLES = 3  # for a correlation
_TRIALS_AT_ONCE = 32


def _centred(signals: Tensor) -> Tensor:
    return signals - signals.mean(dim=-1, keepdim=True)


def correlation(decoded: Tensor, position: Tensor) -> Tensor:
    """Return Pearson's r (batch, planes) of `decoded` (batch, planes, times) with `position`."""
    decoded, position = _centred(decoded), _centred(position)
    squares = decoded.square().sum(dim=-1) * position.square().sum()
    return (decoded * position).sum(dim=-1) / (squares + POWER_FLOOR**2).sqrt()


class PlaneRegression(ClosedFormDecoder):
    """Decodes the plane of a paced movement, with a linear model of the position in each plane.

    Each model's target is a sinusoid in the trials of its own plane, and zero in the other trials.
    A class's logit is the correlation of its model's output with the sinusoid.

    Parameters
    ----------
    band
        A Butterworth band-pass in Hz, of order 2, applied forward and backward within the window.
        It is skipped if it is `null`, or if preprocessing has already narrowed the signal to this
        band.
    pace
        The movement's frequency in cycles per second.
    n_lags
        The number of time points that the regression reads for each prediction.
    lag
        The time between those points, in seconds.
    ridge
        The ridge penalty, as a share of the covariance's mean eigenvalue.
    """

    position: Tensor  # (times,), a sample every `lag`
    weight: Tensor  # (planes, lags x chans)

    def __init__(
        self,
        layout: Layout,
        band: Band | None = (0.3, 0.8),
        pace: PositiveFloat = 0.5,
        n_lags: Annotated[int, Field(ge=1, le=32)] = 3,
        lag: PositiveFloat = 0.06,
        ridge: PositiveFloat = 0.1,
    ) -> None:
        super().__init__(layout)
        self.n_lags, self.ridge, self.step = n_lags, ridge, max(1, round(lag * layout.sfreq))
        self.band_pass = BandPass(layout, band, _ORDER)
        self.notes += layout.empty_band_notes([band] if band else [])
        self.elapsed = np.arange(0, layout.n_times, self.step)[n_lags - 1 :] / layout.sfreq
        self._check_timing(pace)
        position = np.sin(2 * math.pi * pace * (layout.tmin + self.elapsed))
        self.register_buffer("position", torch.from_numpy(position), persistent=False)
        self.register_buffer("weight", torch.empty(0))

    def _check_timing(self, pace: float) -> None:
        seconds, lag = self.layout.n_times / self.layout.sfreq, self.step / self.layout.sfreq
        if len(self.elapsed) < _FEWEST_SAMPLES:
            raise UserError(
                f"a trial of {seconds:g} s is too short for {self.n_lags} lags of {lag:g} s.",
                "Widen task.window, or lower lag or n_lags.",
            )
        if pace * lag >= 0.5:
            raise UserError(
                f"pace is {pace:g} Hz, too fast for samples that are {lag:g} s apart.",
                "Give pace in cycles per second, or lower lag.",
            )
        if seconds * pace < 1:
            self.notes.append(
                f"a trial of {seconds:g} s contains less than one cycle at {pace:g} Hz."
            )

    def features(self, windows: Tensor) -> Tensor:
        """Band-pass the windows and keep a sample every `lag`, enough for so low a band."""
        return self.band_pass(windows)[..., :: self.step].double()

    def _lagged(self, features: Tensor) -> Tensor:
        """Stack each moment with those before it, as (batch, lags x chans, times)."""
        n_times = len(self.elapsed)
        return torch.cat([features[..., i : i + n_times] for i in range(self.n_lags)], dim=1)

    def fit(self, shared: Tensor, trials: Trials, split: Split) -> None:
        planes = nn.functional.one_hot(targets_of(trials), self.layout.n_outputs).double()
        size = self.n_lags * self.layout.n_chans
        gram, cross = shared.new_zeros(size, size), shared.new_zeros(size, self.layout.n_outputs)
        for rows in torch.tensor(split.train).split(_TRIALS_AT_ONCE):
            lagged = _centred(self._lagged(shared[rows]))
            samples = lagged.transpose(0, 1).flatten(1)
            gram += samples @ samples.T
            cross += (lagged @ self.position).T @ planes[rows]
        penalty = (self.ridge * mean_eigenvalue(gram) + POWER_FLOOR) * identity_like(gram)
        self.weight = torch.linalg.solve(gram + penalty, cross).T.contiguous()

    def decoded(self, features: Tensor) -> Tensor:
        """Return the position along each plane, as (batch, planes, times)."""
        return self.weight @ self._lagged(features)

    def decide(self, features: Tensor) -> Tensor:
        return correlation(self.decoded(features), self.position).float()

    def tables(self, trials: Trials, folds: Sequence[ScoredFold], shared: Tensor) -> Tables:
        """Return the accuracy when only the first seconds of each test trial are correlated."""
        decoded = torch.cat(
            [cast(PlaneRegression, f.decoder).decoded(shared[f.test]) for f in folds]
        )
        truth = trials.targets[np.concatenate([fold.test for fold in folds])]
        whole, accuracies = (self.layout.n_times - 1) / self.layout.sfreq, {}
        for seconds in [*range(1, math.ceil(whole)), whole]:
            count = int(np.searchsorted(self.elapsed, seconds, "right"))
            if count >= _FEWEST_SAMPLES:
                planes = correlation(decoded[..., :count], self.position[:count]).argmax(dim=1)
                accuracies[seconds] = np.mean(planes.numpy() == truth)
        return accuracy_by_length(accuracies)
