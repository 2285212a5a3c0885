"""Recalibration: updating a saved model with a few labelled trials of a later day.

The new signal is aligned to the covariance of the saved model's training day, and the saved model's
output is re-centred. A new model is fitted on the new trials, and held-out trials decide how much
weight it gets.
"""

import copy
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError, listing
from rolandic.data.layout import Layout
from rolandic.data.overlap import clock_starts
from rolandic.data.trials import Trials
from rolandic.models.config import ModelConfig
from rolandic.models.decoder import NO_POOL, ClassNumbers, Decoder, Fit, Fits, Split, Trainer
from rolandic.models.networks.devices import HOST, full_precision
from rolandic.models.networks.given_weights import ROUNDING
from rolandic.models.selection.inner import held_out_rows, held_out_scores, inner_folds
from rolandic.models.threads import in_batches, one_thread_each
from rolandic.models.transfer.blending import Blend, NewTrials, blend
from rolandic.models.transfer.montage import interpolation, require_channels
from rolandic.models.transfer.resampler import Resampler, resampled_length
from rolandic.signal.adaptation import ReferenceStatistics, sampled_covariances
from rolandic.signal.later_day import LaterDay

_MOST_EARLIER_FITS = 3
_WORTH_OF_OTHERS = 40  # a model of other subjects counts as this many of a subject's own trials
_NO_NEW_FIT = (
    "there are too few trials to validate a new fit, so the saved model is only realigned to the "
    "new signal."
)


@dataclass(frozen=True)
class Experience:
    """What a saved model has learned from."""

    trials: int = 0
    people: int = 1
    day: ReferenceStatistics | None = None
    seen: Collection[tuple[str, str]] = ()  # the session and run of new recordings that it knows
    of_another: bool = False  # whether its one person is known not to be today's

    @property
    def is_of_one_person(self) -> bool:
        return self.trials > 0 and self.people == 1

    @property
    def worth(self) -> float:
        """The number of a person's own trials that it counts for."""
        is_own = self.people == 1 and not self.of_another
        return float(self.trials if is_own else min(self.trials, _WORTH_OF_OTHERS))


class EarlierFit(nn.Module):
    """A fit from an earlier day, with the transforms that give it the input it was trained on."""

    spatial: Tensor  # (its channels, today's)
    mixing: Tensor  # (its outputs, today's): its weight, and the order of the outputs
    share: Tensor  # of the answer

    def __init__(self, decoder: Decoder, layout: Layout) -> None:
        super().__init__()
        own = decoder.layout
        self.decoder, self.resampler = decoder, Resampler(layout, own)
        self.register_buffer("spatial", torch.eye(own.n_chans, layout.n_chans))
        self.register_buffer("mixing", torch.eye(own.n_outputs, layout.n_outputs))
        self.register_buffer("share", torch.ones(()))

    def signals(self, windows: Tensor) -> Tensor:
        with full_precision(windows.device):
            signals: Tensor = self.resampler(self.spatial @ windows)
        return signals

    def forward(self, windows: Tensor) -> Tensor:
        scores: Tensor = self.decoder(self.signals(windows))
        return scores.float() @ self.mixing

    def moved(self, layout: Layout, spatial: Tensor, mixing: Tensor, share: Tensor) -> "EarlierFit":
        """Return a copy for another layout, with further matrices on its input and output."""
        moved = EarlierFit(self.decoder, layout)
        moved.spatial, moved.mixing = self.spatial @ spatial, self.mixing @ mixing
        moved.share = self.share * share
        return moved


class Recalibrated(Decoder):
    """The weighted sum of the `latest` fit and of a few earlier ones, which learn no more."""

    weight: Tensor  # of the latest fit; zero where it has not been fitted
    share: Tensor  # of the answer that this comes to
    bias: Tensor
    trials: Tensor  # how many all its days had together

    def __init__(self, latest: Decoder, earlier: Sequence[EarlierFit]) -> None:
        super().__init__(latest.layout)
        self.latest, self.earlier = latest, nn.ModuleList(earlier)
        self.config, self.kind, self.notes = latest.config, latest.kind, []
        self.experience = Experience()
        self.min_trials_per_class = 1  # with so few, it does without a new fit
        self._day: LaterDay | None = None
        self.register_buffer("weight", torch.zeros(()))
        self.register_buffer("share", torch.zeros(()))
        self.register_buffer("bias", torch.zeros(self.layout.n_outputs))
        self.register_buffer("trials", torch.zeros(()))
        self.has_latest = False  # a plain value, since a graph cannot branch on the weight

    @classmethod
    def of(cls, config: ModelConfig, layout: Layout) -> Self:
        """Return the decoder that takes the weights of a saved one."""
        earlier = [EarlierFit(one.build(own), layout) for own, one in config.earlier]
        decoder = cls(replace(config, earlier=()).build(layout), earlier)
        decoder.config = config
        return decoder

    @property
    def earlier_fits(self) -> list[EarlierFit]:
        return cast(list[EarlierFit], list(self.earlier))

    def forward(self, windows: Tensor) -> Tensor:
        scores = self._earlier_scores(windows)
        return scores + self.weight * self.latest(windows).float() if self.has_latest else scores

    def restore(self, state: Mapping[str, Tensor]) -> None:
        super().restore(state)
        self.has_latest = bool(self.weight)

    def scorer(self, device: torch.device) -> nn.Module:
        if device == HOST:
            return self
        parts = [self.latest, *(one.decoder for one in self.earlier_fits)]
        return copy.deepcopy(self, {id(one): one.scorer(device) for one in parts})

    def check_fit(self, trainer: Trainer) -> list[str]:
        return [*self.notes, *self.latest.check_fit(trainer)]

    def fit_splits(self, trials: Trials, splits: Sequence[Split], trainer: Trainer) -> Fits:
        """Fit the latest decoder on each split, and choose its weight on inner folds."""
        started, fewest = time.perf_counter(), self.latest.min_trials_per_class
        unseen = [self._unseen(trials, split.train) for split in splits]
        anew = [
            self._is_superseded(one.train, new) for one, new in zip(splits, unseen, strict=True)
        ]
        # If the saved model has seen all the trials, they are used anyway. They favour the saved
        # model, which then keeps its weight.
        unseen = [
            new if len(new) else np.sort(one.train) for one, new in zip(splits, unseen, strict=True)
        ]
        folds = [
            inner_folds(trials, split.train, split.seed, fewest) if len(rows) and not again else []
            for split, rows, again in zip(splits, unseen, anew, strict=True)
        ]
        places = [at for at in range(len(splits)) if folds[at] or anew[at]]
        own, fitted = [splits[at] for at in places], dict[int, Fit]()
        held_out: list[list[Array]] = [[] for _ in splits]
        if places:
            whole = trainer if len(own) == len(splits) else trainer.part("new", folds=places)
            found = self.latest.fit_splits(trials, own, whole.of_whole(self.latest, trials, own))
            fitted = dict(zip(places, found.fits, strict=True))
        if any(folds):
            inner = trainer.part("held-out", "weighing the new fit")
            held_out = held_out_scores(self.latest, trials, splits, folds, inner)

        fits = []
        for at, rows in enumerate(unseen):
            fit = fitted.get(at) or Fit(copy.deepcopy(self.latest.candidates[0]), 0)
            if not anew[at]:
                scores = None
                if folds[at]:
                    scores = np.zeros((len(trials), self.layout.n_outputs))
                    scores[held_out_rows(folds[at])] = np.concatenate(held_out[at])
                with one_thread_each():
                    fit = replace(fit, decoder=self._blended(fit.decoder, trials, rows, scores))
            fits.append(fit)
        seconds = (time.perf_counter() - started) / len(splits)
        return Fits([replace(fit, seconds=seconds) for fit in fits])

    def day_after(self, found: ReferenceStatistics) -> ReferenceStatistics:
        return self._day.joined(found) if self._day else found

    @property
    def has_base(self) -> bool:
        return True

    @property
    def channels_read(self) -> set[str]:
        reads = torch.cat([one.spatial for one in self.earlier_fits]).any(dim=0).tolist()
        known = {name for name, is_read in zip(self.layout.channels, reads, strict=True) if is_read}
        return known | self.latest.channels_read

    def unused_options(self) -> set[str]:
        return self.latest.unused_options()

    def _earlier_scores(self, windows: Tensor) -> Tensor:
        return torch.stack([one(windows) for one in self.earlier_fits]).sum(dim=0) + self.bias

    def _unseen(self, trials: Trials, rows: Indices) -> Indices:
        """Return the rows that the saved model has not learned from, which alone can test it."""
        rows = np.sort(rows)
        recordings = trials.meta.iloc[rows][["session", "run"]].itertuples(index=False, name=None)
        return rows[np.array([one not in self.experience.seen for one in recordings], bool)]

    def _is_superseded(self, rows: Indices, unseen: Indices) -> bool:
        """Return whether the rows include most of the saved model's trials, and so replace it."""
        return 2 * (len(rows) - len(unseen)) > max(float(self.trials), self.experience.trials)

    def _blended(
        self, latest: Decoder, trials: Trials, rows: Indices, held_out: Array | None
    ) -> "Recalibrated":
        """Return a copy that has learned from these rows, for which `latest` had these scores."""
        shared = {id(one.decoder): one.decoder for one in self.earlier_fits}
        new = copy.deepcopy(self, shared | {id(self.latest): latest}).eval()
        if len(rows):
            worth = _independent_trials(trials, rows)
            new._align(trials, rows, worth)
            today = NewTrials(
                known=_scores(new._earlier_scores, trials, rows),
                held_out=None if held_out is None else held_out[rows],
                fitted=None if held_out is None else _scores(latest, trials, rows),
                targets=trials.targets[rows],
                worth=worth,
                trials_before=float(self.trials),
                day=new._day,
            )
            new._take_weights(blend(today))
            new.trials = self.trials + len(rows)
            if len(new.earlier) > _MOST_EARLIER_FITS:
                new._drop_the_weakest(trials, rows)
            notes = latest.notes if new.has_latest else [_NO_NEW_FIT]
            new.notes = [*self.notes, *(note for note in notes if NO_POOL not in note)]
        new.selected = latest.selected | {"share_of_new_fit": round(float(new.share), 3)}
        earlier = tuple((one.decoder.layout, one.decoder.config) for one in new.earlier_fits)
        new.config = replace(latest.config, earlier=earlier)
        return new

    def _align(self, trials: Trials, rows: Indices, worth: float) -> None:
        """Align the new covariance to the saved model's, as far as these rows can estimate it."""
        if (day := self._day) is None:
            return
        rows, covariances = sampled_covariances(
            lambda row: trials.windows[row][0][day.picks], rows, day.before.band, self.layout.sfreq
        )
        if not len(rows):
            return
        self._day = day.meeting(covariances, trials.targets[rows], worth)
        transform = torch.tensor(self._day.transform, dtype=torch.float32)
        for one in self.earlier_fits:
            one.spatial = one.spatial @ transform

    def _take_weights(self, found: Blend) -> None:
        for one in self.earlier_fits:
            one.mixing, one.share = one.mixing * found.known, one.share * (1 - found.share)
        self.bias = self.bias * found.known + torch.tensor(found.bias, dtype=torch.float32)
        self.weight, self.share = torch.tensor(found.new), torch.tensor(found.share)
        self.has_latest = bool(found.new)
        self._day = self._day and self._day.scaled(found.known / (1 - found.share))

    def _drop_the_weakest(self, trials: Trials, rows: Indices) -> None:
        """Drop the earlier fit with the smallest share, and rescale the rest to the same mean."""
        before = in_batches(self._earlier_scores, trials.windows, rows).mean(dim=0)
        shares = torch.stack([one.share for one in self.earlier_fits])
        del self.earlier[int(shares.argmin())]
        factor = shares.sum() / (shares.sum() - shares.min())
        for one in self.earlier_fits:
            one.mixing, one.share = one.mixing * factor, one.share * factor
        self.bias = (
            self.bias + before - in_batches(self._earlier_scores, trials.windows, rows).mean(0)
        )


def latest_fit(decoder: Decoder) -> Decoder:
    return decoder.latest if isinstance(decoder, Recalibrated) else decoder


def recalibrating(
    saved: Decoder, experience: Experience, new: Decoder, classes: ClassNumbers
) -> Recalibrated:
    """Return a decoder that keeps `saved` and fits `new`, or raise if the task differs."""
    before, layout = saved.layout, new.layout
    _require_same_task(before, layout, classes)
    known = [name for name in before.channels if name in saved.channels_read]
    require_channels(known, layout, "the saved model")
    kept = [at for at, name in enumerate(before.channels) if name in layout.channels]
    picks = [layout.channels.index(before.channels[at]) for at in kept]
    outputs = cast(list[int], list(classes))

    day, link = None, interpolation(before.channels, kept)
    if experience.day is not None:
        day = LaterDay.of(experience.day, kept, outputs, picks, layout.n_chans)
        link = torch.tensor(LaterDay.link(experience.day, kept))
    spatial = link.float() @ torch.eye(layout.n_chans)[picks]
    order, one = torch.eye(before.n_outputs)[:, outputs], torch.ones(())

    if isinstance(saved, Recalibrated):
        fits = [fit.moved(layout, spatial, order, one) for fit in saved.earlier_fits]
        if saved.has_latest:
            latest = EarlierFit(saved.latest, before)
            fits.append(latest.moved(layout, spatial, saved.weight * order, saved.share))
        bias, trials = saved.bias @ order, saved.trials
    else:
        fits = [EarlierFit(saved, before).moved(layout, spatial, order, one)]
        bias, trials = torch.zeros(layout.n_outputs), torch.tensor(experience.worth)
    decoder = Recalibrated(new, fits)
    decoder.bias, decoder.trials, decoder.experience, decoder._day = bias, trials, experience, day
    if lacking := [name for name in known if name not in layout.channels]:
        decoder.notes.append(
            f"The recording lacks {listing(lacking)}, which are estimated from the other channels."
        )
    return decoder


def _require_same_task(before: Layout, layout: Layout, classes: ClassNumbers) -> None:
    if None in classes:
        key = "task.classes" if layout.goal == "classes" else "task.targets"
        raise UserError(
            f"the saved model decodes {listing(before.outputs)}, but this task has "
            f"{listing(layout.outputs)}.",
            f"Name the saved model's outputs in {key}, or train without init.",
        )
    if abs(resampled_length(layout, before.sfreq) - before.n_times) > ROUNDING:
        then, now = (one.tmax - one.tmin for one in (before, layout))
        raise UserError(
            f"the saved model reads windows of {then:.3g} s, but these last {now:.3g} s.",
            f"Give task.window, or commands.window for a self-paced model, a length of {then:.3g} "
            "s, or train without init.",
        )


def _scores(scorer: Callable[[Tensor], Tensor], trials: Trials, rows: Indices) -> Array:
    return in_batches(scorer, trials.windows, rows).double().numpy()


def _independent_trials(trials: Trials, rows: Indices) -> float:
    """Return how many windows the signal of these rows would fill without any overlap."""
    starts = np.sort(clock_starts(trials.meta.iloc[rows], trials.layout.sfreq))
    return 1 + float(np.minimum(np.diff(starts) / trials.layout.n_times, 1).sum())
