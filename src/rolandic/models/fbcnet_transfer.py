"""An FBCNet that starts from other people's trials, and is calibrated in closed form."""

from collections.abc import Callable
from typing import Annotated

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor

from rolandic.common.arrays import Indices
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.decoder import ClosedFormDecoder, Split
from rolandic.models.riemann import matrix_log
from rolandic.models.transfer.alignment import level, mean_covariance, whitener
from rolandic.models.transfer.analytic_bank import AnalyticBank
from rolandic.models.transfer.base import Base
from rolandic.models.transfer.evidence import personal_weights
from rolandic.models.transfer.montage import smoother, why_no_mirror
from rolandic.models.transfer.network import VIEWS, Design
from rolandic.models.transfer.own_model import OwnModel, exact_log
from rolandic.signal.filters import Band

PARTS = (*VIEWS, "own")
_BANDS = ((8.0, 13.0), (13.0, 18.0), (18.0, 24.0), (24.0, 32.0))
_OWN_WEIGHT = 1.5
_POOL_AS_TRIALS = 2  # what the pool's covariance counts for in a person's alignment
_NO_POOL = (
    "no other subjects' trials were at hand, so this is the subject's own model alone. "
    "They come with protocol=transfer, or with init=BASE in `rolandic train`."
)


class FBCNetTransfer(ClosedFormDecoder):
    """The weighted sum of the base's two views and of the person's own model.

    training/pretraining.py gives it the base. `fit` is the calibration, and needs no trials at all.
    """

    uses_pool = True
    whitener: Tensor  # (bands, chans, chans)
    centre: Tensor  # (views, classes)
    weights: Tensor  # one for each of PARTS

    def __init__(
        self,
        layout: Layout,
        bands: Annotated[tuple[Band, ...], Field(min_length=1, max_length=32)] = _BANDS,
        n_filters: Annotated[int, Field(ge=1, le=64)] = 8,
        n_seeds: Annotated[int, Field(ge=2, le=32)] = 5,
        epochs: PositiveInt = 15,
        mirror: bool = True,
        learn_time: bool = True,
        cue_response: NonNegativeFloat = 0.6,
        shrinkage: Annotated[float, Field(ge=1e-4, le=1)] = 0.1,
        smoothing: Annotated[float, Field(ge=0, le=0.1)] = 0.015,
        filter_noise: NonNegativeFloat = 0.5,
    ) -> None:
        super().__init__(layout)
        self.design = Design(
            layout=layout,
            bands=bands,
            n_filters=n_filters,
            n_seeds=n_seeds,
            epochs=epochs,
            mirror=mirror and why_no_mirror(layout) is None,
            learn_time=learn_time,
            cue_response=cue_response,
            shrinkage=shrinkage,
            smoothing=smoothing,
            filter_noise=filter_noise,
        )
        self.asked_for_mirror = mirror
        self.notes += layout.empty_band_notes(bands)
        self.bank = AnalyticBank(layout, bands)
        self.base = Base()
        samples = torch.from_numpy(np.flatnonzero(np.tile(self.design.sustained_frames(), 2)))
        blur = smoother(layout.channels, smoothing)
        self.own = OwnModel(layout.n_outputs, samples, blur, shrinkage)
        self.register_buffer("whitener", torch.empty(0))
        self.register_buffer("centre", torch.empty(0))
        self.register_buffer("weights", torch.zeros(len(PARTS)))

    def features(self, windows: Tensor) -> Tensor:
        signals: Tensor = self.bank(windows)
        return signals

    def fit(self, shared: Tensor, trials: Trials, split: Split) -> None:
        rows = split.train
        if not self.base.trained:
            self.notes.append(_NO_POOL)
        elif trials.meta["subject"].iloc[rows].nunique() > 1:
            rows = rows[:0]  # these are the pool itself, and there is nobody to calibrate to
        signals, targets = shared[rows], torch.tensor(trials.targets[rows])
        opinions = torch.zeros(len(rows), len(PARTS), self.layout.n_outputs)
        self.weights = torch.zeros(len(PARTS))
        if self.base.trained:
            opinions[:, :-1] = self._align_and_centre(signals, targets)
            self.weights[:-1] = self.base.trust
        if len(rows):
            opinions[:, -1] = self.own.fit(signals, targets)
            self.weights[-1] = _OWN_WEIGHT
            self.weights = personal_weights(opinions, targets, self.weights)
        for part, weight in zip(PARTS, self.weights.tolist(), strict=True):
            self.selected[f"weight_{part}"] = round(weight, 3)

    def _align_and_centre(self, signals: Tensor, targets: Tensor) -> Tensor:
        """Suit the base to a person, and return its opinions of their trials."""
        covariance, self.centre = self.base.covariance, self.base.centre.clone()
        if count := len(signals):
            own = mean_covariance(signals)
            usual = covariance * level(own) / level(covariance)
            covariance = own.lerp(usual, _POOL_AS_TRIALS / (_POOL_AS_TRIALS + count))
        self.whitener = whitener(covariance, self.design.shrinkage).float()
        if not count:
            return self.centre.expand(0, -1, -1)
        logits: Tensor = self.base(signals @ self.whitener)
        class_means = [logits[targets == label].mean(dim=0) for label in targets.unique()]
        self.centre = torch.stack(class_means).mean(dim=0)
        return logits - self.centre

    def _logits(self, signals: Tensor, log: Callable[[Tensor], Tensor]) -> Tensor:
        total = signals.new_zeros(signals.shape[0], self.layout.n_outputs)
        if self.base.trained:
            views = self.base(signals @ self.whitener) - self.centre
            total = total + (self.weights[:-1, None] * views).sum(dim=1)
        if self.own.fitted:
            total = total + self.weights[-1] * self.own(signals, log)
        return total

    def decide(self, features: Tensor) -> Tensor:
        return self._logits(features, matrix_log)

    def score(self, shared: Tensor, rows: Indices) -> Tensor:
        return self._logits(shared[rows], exact_log)


DECODER = FBCNetTransfer
