"""An FBCNet that starts from other people's trials, and is calibrated in closed form."""

from collections.abc import Callable, Sequence
from typing import Annotated, Self

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor

from rolandic.common.arrays import Indices
from rolandic.common.errors import UserError, listing, override
from rolandic.data.layout import Layout
from rolandic.data.splitting.overlap import Overlap
from rolandic.data.trials import Trials
from rolandic.models.decoder import Split
from rolandic.models.riemann.geometry import matrix_log
from rolandic.models.transfer.alignment import euclidean_alignment, level, mean_covariance
from rolandic.models.transfer.analytic_bank import AnalyticBank, frame_times
from rolandic.models.transfer.base import Base
from rolandic.models.transfer.evidence import personal_weights
from rolandic.models.transfer.montage import smoother, why_no_mirror
from rolandic.models.transfer.network import VIEWS, Design
from rolandic.models.transfer.own_model import OwnModel, exact_log
from rolandic.models.transfer.pool_decoder import NO_POOL, Descent, PoolDecoder
from rolandic.models.transfer.pretraining import Person, aligned_person, train_base
from rolandic.signal.filters import Band

PARTS = (*VIEWS, "own")
_BANDS = ((8.0, 13.0), (13.0, 18.0), (18.0, 24.0), (24.0, 32.0))
_OWN_WEIGHT = 1.5
_POOL_AS_TRIALS = 2  # what the pool's covariance counts for in a person's alignment
_NO_EVIDENCE = (
    "what it learned from the other subjects did not beat chance among them, so it counts for "
    "nothing and the subject's own model decides."
)


class FBCNetTransfer(PoolDecoder):
    """The weighted sum of the base's two views and of the person's own model.

    `fit` is the calibration, and needs no trials at all.

    Parameters
    ----------
    bands
        The bands in Hz.
    n_filters
        The spatial filters in each band of each network.
    n_seeds
        The networks that read the whole window. As many again start after the response to the cue.
    epochs
        The epochs of pretraining; `trainer.max_epochs` caps them.
    mirror
        Use the symmetry of left and right, where the classes and the montage have it.
    learn_time
        Learn a weight for each moment of the window; `false` weighs them all alike.
    cue_response
        The seconds after the cue that the late networks and the person's own model skip.
    shrinkage
        The shrinkage of the covariance that aligns a person; 1 only rescales.
    smoothing
        The metres over which the filters are blurred on the scalp.
    filter_noise
        The noise on the spatial filters in training, as a share of their size.
    """

    kind = "mixed"
    design: Design
    base: Base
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
        self.bands, self.asked_for_mirror = bands, mirror
        self.notes += layout.empty_band_notes(bands)
        self.bank = AnalyticBank(layout, bands)
        self.base = Base()
        samples = torch.from_numpy(np.flatnonzero(np.tile(self.design.sustained_frames(), 2)))
        blur = smoother(layout.channels, smoothing)
        self.own = OwnModel(layout.n_outputs, samples, blur, shrinkage)
        self.register_buffer("whitener", torch.empty(0))
        self.register_buffer("centre", torch.empty(0))
        self.register_buffer("weights", torch.zeros(len(PARTS)))

    @property
    def has_base(self) -> bool:
        return self.base.trained

    @property
    def needs_both_sides(self) -> bool:
        return self.base.mirrored

    def summary(self, trials: Trials) -> Person:
        return aligned_person(self.features, trials, self.design.shrinkage)

    def learn_base(self, people: Sequence[Person], seed: int, descent: Descent) -> Base:
        return train_base(self.design, people, seed, descent)

    def take_base(self, base: Base) -> None:
        self.base = base
        if self.asked_for_mirror and (reason := why_no_mirror(self.layout)):
            self.notes.append(f"the mirror symmetry is not used: {reason}.")
        if not base.ensemble_weights.any():
            self.notes.append(_NO_EVIDENCE)

    def carry_over(self, former: Self, kept: Sequence[int], classes: Sequence[int | None]) -> None:
        before, layout = former.layout, self.layout
        order = [number for number in classes if number is not None]
        if len(order) != len(classes) or sorted(order) != list(range(before.n_outputs)):
            raise UserError(
                f"the base decodes {listing(before.outputs)}, but the task has "
                f"{listing(layout.outputs)}.",
                "Name the base's classes, each with its labels in your files, as in "
                f"{override('task.classes', {name: ['LABEL'] for name in before.outputs})}.",
            )
        frames, times = frame_times(before), frame_times(layout)
        if times[0] > frames[-1] or times[-1] < frames[0]:
            raise UserError(
                f"task.window is {layout.tmin:g} to {layout.tmax:g} s, outside the base's "
                f"{before.tmin:g} to {before.tmax:g} s.",
                "Leave task.window out, and the base's is used.",
            )
        base = former.base.on_channels(kept, self.design.shrinkage)
        self.base = base.on_frames(frames, times).on_classes(order)
        if not base.ensemble_weights.any():
            self.notes.append(
                "The base did not beat chance on its subjects, so it counts for nothing."
            )

    def features(self, windows: Tensor) -> Tensor:
        signals: Tensor = self.bank(windows)
        return signals

    def fit(self, shared: Tensor, trials: Trials, split: Split) -> None:
        rows = split.train
        if not self.base.trained:
            self.notes.append(NO_POOL)
        elif trials.meta["subject"].iloc[rows].nunique() > 1:
            rows = rows[:0]  # these are the pool itself, and there is nobody to calibrate to
        signals, targets = shared[rows], torch.tensor(trials.targets[rows])
        part_logits = torch.zeros(len(rows), len(PARTS), self.layout.n_outputs)
        self.weights = torch.zeros(len(PARTS))
        if self.base.trained:
            part_logits[:, :-1] = self._align_and_centre(signals, targets)
            self.weights[:-1] = self.base.ensemble_weights
        if len(rows):
            part_logits[:, -1] = self.own.fit(signals, targets, _touching(trials, rows))
            self.weights[-1] = _OWN_WEIGHT
            self.weights = personal_weights(part_logits, targets, self.weights)
        for part, weight in zip(PARTS, self.weights.tolist(), strict=True):
            self.selected[f"weight_{part}"] = round(weight, 3)

    def _align_and_centre(self, signals: Tensor, targets: Tensor) -> Tensor:
        """Suit the base to a person, and return its logits for their trials."""
        covariance, self.centre = self.base.covariance, self.base.centre.clone()
        if count := len(signals):
            own = mean_covariance(signals)
            usual = covariance * level(own) / level(covariance)
            covariance = own.lerp(usual, _POOL_AS_TRIALS / (_POOL_AS_TRIALS + count))
        self.whitener = euclidean_alignment(covariance, self.design.shrinkage).float()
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


def _touching(trials: Trials, rows: Indices) -> Tensor | None:
    if not (overlap := Overlap.among(trials, rows)).exists:
        return None
    return torch.from_numpy(np.array([overlap.touching(rows, row) for row in rows[:, None]]))
