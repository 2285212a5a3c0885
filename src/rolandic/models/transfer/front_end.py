"""A linear front end for any decoder: another rate, another montage, and Euclidean alignment."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError, listing
from rolandic.data.layout import Layout
from rolandic.data.overlap import Overlap
from rolandic.data.trials import Trials
from rolandic.data.windows import IN_MEMORY, Joined, Mapped, Windows, held
from rolandic.models.config import BaseLayout, TransferOptions
from rolandic.models.covariance import covariance
from rolandic.models.decoder import (
    NO_POOL,
    ClassNumbers,
    ClosedFormDecoder,
    Decoder,
    Fits,
    Split,
    Trainer,
    score_rows,
)
from rolandic.models.network import Network
from rolandic.models.networks.devices import HOST, full_precision
from rolandic.models.pool import Pool
from rolandic.models.threads import in_batches, one_thread_each
from rolandic.models.transfer.alignment import (
    SHRINKAGE,
    Sessions,
    channel_link,
    euclidean_alignment,
    sessions_of,
    typical_covariance,
)
from rolandic.models.transfer.montage import (
    interpolation,
    mirror_order,
    require_channels,
    was_mirrored,
    what_is_new,
    why_no_mirror,
)
from rolandic.models.transfer.resampler import Resampler, resampled_length, window_for
from rolandic.models.window_filter import BandPass
from rolandic.signal.filters import Band

_RHYTHMS = (4.0, 40.0)  # what alignment measures, for a model that has no band of its own
_SEVERAL_PEOPLE = (
    "a subject without training trials is aligned by the mean covariance of the other subjects, "
    "because test trials are never used for alignment."
)


class _Source(NamedTuple):
    """One subject of the pool, as the decoder behind a front end reads them."""

    trials: Trials
    reference: Tensor | None  # the covariance of their typical session


@dataclass(frozen=True)
class _Projected:
    """Some `rows` of the signals, each behind the spatial matrix of its session."""

    signals: Windows
    rows: Indices
    matrices: Tensor  # (sessions, channels out, channels in)
    sessions: Indices  # one for each of `rows`

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: Indices | slice) -> Array:
        signals = torch.from_numpy(self.signals[self.rows[rows]])
        return (self.matrices[torch.tensor(self.sessions[rows])] @ signals).numpy()


class WithFrontEnd(Decoder):
    """Wraps a decoder that is fitted on, and predicts from, `spatial @ signals(windows)`."""

    link: Tensor  # (the decoder's channels, the shared ones): estimates those that are missing
    reference: Tensor  # the covariance that the alignment undoes; empty without one
    spatial: Tensor  # the link, after the alignment

    def __init__(self, layout: Layout, decoder: Decoder, options: TransferOptions) -> None:
        super().__init__(layout)
        inner, base = decoder.layout, options.base_layout
        self.decoder, self.config, self.kind = decoder, decoder.config, decoder.kind
        self.notes, self.min_trials_per_class = decoder.notes, decoder.min_trials_per_class
        self.uses_pool = decoder.uses_pool
        self.aligns = bool(options.align) and not isinstance(decoder, SelfAligning)
        self.shared = base.shared if base else layout.channels
        if lacking := [name for name in self.shared if name not in layout.channels]:
            raise UserError(
                f"the model's base_layout reads {listing(lacking)}, which the data lack."
            )
        self.picks = [layout.channels.index(name) for name in self.shared]
        self.resampler = Resampler(layout, inner, base)
        self.measured = BandPass(inner, _measured_band(decoder) if self.aligns else None)
        symmetric = options.mirror_average and why_no_mirror(inner) is None
        self.mirror = mirror_order(inner.channels) if symmetric else None
        self._sessions: Sessions | None = None  # where it has seen unlabelled ones
        self.register_buffer("link", torch.eye(inner.n_chans, len(self.shared)))
        self.register_buffer("spatial", self.link.clone())
        self.register_buffer("reference", torch.empty(0))

    def signals(self, windows: Tensor) -> Tensor:
        """Return the shared channels at the decoder's rate."""
        signals: Tensor = self.resampler(windows[:, self.picks])
        return signals

    def covariances(self, signals: Tensor) -> Tensor:
        return covariance(self.measured(signals).double())

    def spatial_for(self, references: Tensor) -> Tensor:
        return self.link @ euclidean_alignment(references, SHRINKAGE).float()

    def align_to(self, reference: Tensor) -> None:
        self.reference, self.spatial = reference, self.spatial_for(reference)

    def align_to_session(self, subject: str, session: str) -> None:
        if self._sessions and (subject, session) in self._sessions.unlabelled:
            self.align_to(self._sessions.references[self._sessions.unlabelled[subject, session]])

    def forward(self, windows: Tensor) -> Tensor:
        with full_precision(windows.device):
            aligned = self.spatial @ self.signals(windows)
        scores: Tensor = self.decoder(aligned)
        if self.mirror is None:
            return scores
        mirrored: Tensor = self.decoder(aligned[:, self.mirror])
        return (scores + mirrored[:, [1, 0]]) / 2

    def fit_splits(self, trials: Trials, splits: Sequence[Split], trainer: Trainer) -> Fits:
        """Align a copy to each split's training trials, and fit the decoder behind it."""
        fronts, parts, splits = zip(*(self._aligned(trials, one) for one in splits), strict=True)
        inner = trainer.within("decoder", lambda: [front.state_dict() for front in fronts])
        if not self.aligns:
            seen = trials if self._changes_nothing else self._seen(trials, parts[0], parts[0].rows)
            fits = self.decoder.fit_splits(seen, splits, inner).fits
        elif self.decoder.trains_in_steps:
            fits = self.decoder.fit_splits(*self._stacked(trials, splits, parts), inner).fits
        else:
            fits = [
                copy.deepcopy(self.decoder)
                .fit_splits(self._seen(trials, part, part.rows), [split], trainer)
                .fits[0]
                for part, split in zip(parts, splits, strict=True)
            ]
        for front, fit, split in zip(fronts, fits, splits, strict=True):
            front.decoder, front.selected = fit.decoder, fit.decoder.selected
            notes = [*front.notes, *fit.decoder.notes]
            lacks_pool = self.uses_pool and not (self.has_base or self.config.is_self_supervised)
            if lacks_pool and trials.n_subjects(split.train) == 1:
                notes.append(NO_POOL)
            front.notes = list(dict.fromkeys(notes))
        return Fits(
            [replace(fit, decoder=one.eval()) for one, fit in zip(fronts, fits, strict=True)]
        )

    def pretrain(self, pool: Pool, trainer: Trainer) -> None:
        """Pretrain the decoder on the pool, with each subject aligned separately."""
        key = (self.layout, self.decoder.layout, self.aligns, repr(self.measured.sections))
        make = partial(self._as_source, IN_MEMORY // len(pool.subjects))

        seen = pool.seen_through(key, lambda whole, name: whole.summary(name, key, make).trials)

        def align(front: WithFrontEnd) -> WithFrontEnd:
            if self.aligns:
                sources = pool.group(self.decoder.n_groups, pool.target).sources
                references: Any = [pool.summary(name, key, make).reference for name in sources]
                front.align_to(typical_covariance(torch.stack(references)))
            return front

        inner = trainer.within("decoder", lambda: [align(copy.deepcopy(self)).state_dict()])
        self.decoder.pretrain(seen, inner)
        if self.has_base:
            align(self)

    @property
    def has_base(self) -> bool:
        return self.decoder.has_base

    def base_scores(
        self, trials: Trials, rows: Indices, device: torch.device = HOST
    ) -> Tensor | None:
        if isinstance(self.decoder, Network) and self.decoder.knows_the_task:
            return score_rows(self._aligned(trials, Split(rows, 0))[0].scorer(device), trials, rows)
        return None

    def scorer(self, device: torch.device) -> nn.Module:
        if (inner := self.decoder.scorer(device)) is self.decoder:
            return self
        return copy.deepcopy(self, {id(self.decoder): inner})

    @property
    def base_channels(self) -> tuple[str, ...]:
        return self.shared if self.decoder.base_channels else ()

    def carried_over(self, layout: Layout, classes: ClassNumbers) -> Decoder:
        if isinstance(self.decoder, SelfAligning):  # its front end has only picked channels
            return self.decoder.carried_over(layout, classes)
        return behind_new_front_end(self, layout, classes)

    @property
    def behind_front_end(self) -> Decoder:
        return self.decoder

    @property
    def channels_read(self) -> set[str]:
        return set(self.shared)

    @property
    def _changes_nothing(self) -> bool:
        same_channels = self.decoder.layout.channels == self.shared == self.layout.channels
        return same_channels and self.resampler.matrix is None

    def _aligned(self, trials: Trials, split: Split) -> tuple[Self, _Projected, Split]:
        """Return a copy that is aligned for the split, and the trials and split behind it.

        Each session of the split has its own alignment. Any other trial gets the typical one.
        """
        front, train, others = copy.deepcopy(self).eval(), split.train, split.unlabelled
        both = [trials, others] if others else [trials]
        numbers = [np.zeros(len(one), np.intp) for one in both]
        with one_thread_each():
            signals, matrices = [self._signals_of(one) for one in both], front.spatial[None]
            if front.aligns and (len(train) or others):
                own, *more = map(self._covariances_of, both, signals)
                sessions = sessions_of(torch.cat([own[train], *more]), trials, train, others)
                front.align_to(sessions.typical)
                matrices = torch.cat([front.spatial[None], front.spatial_for(sessions.references)])
                numbers[0][train] = sessions.numbers[: len(train)] + 1
                if others:
                    front._sessions, numbers[1] = sessions, sessions.numbers[len(train) :] + 1
                elif trials.n_subjects(train) > 1:
                    front.notes.append(_SEVERAL_PEOPLE)
            seen = [
                _Projected(windows, np.arange(len(own)), matrices, own)
                for windows, own in zip(signals, numbers, strict=True)
            ]
            if others:
                others = Trials(held(seen[1]), others.targets, others.meta, self.decoder.layout)
        return front, seen[0], replace(split, unlabelled=others)

    def _stacked(
        self, trials: Trials, splits: Sequence[Split], parts: Sequence[_Projected]
    ) -> tuple[Trials, list[Split]]:
        """Stack the splits' own aligned training trials, so that they can train side by side."""
        own, renumbered, start = [], [], 0
        for part, split in zip(parts, splits, strict=True):
            rows, watched = np.sort(split.train), split.validation
            own.append(replace(part, rows=rows, sessions=part.sessions[rows]))
            watched = None if watched is None else start + rows.searchsorted(watched)
            renumbered.append(
                replace(split, train=start + np.arange(len(rows)), validation=watched)
            )
            start += len(rows)
        if not start:
            return trials, renumbered
        rows = np.concatenate([part.rows for part in own])
        return self._seen(trials, Joined([part for part in own if len(part)]), rows), renumbered

    def _seen(self, trials: Trials, windows: Windows, rows: Indices) -> Trials:
        """Return these rows of the trials with the windows that the decoder reads."""
        meta = trials.meta.iloc[rows].reset_index(drop=True)
        with one_thread_each():
            seen = Trials(held(windows), trials.targets[rows], meta, self.decoder.layout)
        return Overlap.of(trials).pass_on(rows, seen)

    def _as_source(self, n_bytes: int, trials: Trials) -> _Source:
        trials = replace(trials, _memo={})  # what is derived here should not outlive this call
        rows, reference = np.arange(len(trials)), None
        with one_thread_each():
            windows = self._signals_of(trials, n_bytes)
            if self.aligns:
                covariances = self._covariances_of(trials, windows)
                references, sessions, _ = sessions_of(covariances, trials, rows)
                projected = _Projected(windows, rows, self.spatial_for(references), sessions)
                windows, reference = held(projected, n_bytes), typical_covariance(references)
            elif self.shared != self.decoder.layout.channels:
                linked = _Projected(windows, rows, self.link[None], np.zeros_like(rows))
                windows = held(linked, n_bytes)
        return _Source(Trials(windows, trials.targets, trials.meta, self.decoder.layout), reference)

    def _signals_of(self, trials: Trials, n_bytes: int = IN_MEMORY) -> Windows:
        if self.shared == self.layout.channels and self.resampler.matrix is None:
            return trials.windows
        key = ("signals", self.shared, self.decoder.layout.sfreq, self.decoder.layout.n_times)
        signals = Mapped(self._signals_of_array, trials.windows)
        return trials.remember(key, lambda: held(signals, n_bytes))

    def _signals_of_array(self, windows: Array) -> Array:
        return self.signals(torch.tensor(windows)).numpy()

    def _covariances_of(self, trials: Trials, signals: Windows) -> Tensor:
        """Return each trial's own covariance, which does not depend on any other trial."""
        key = ("covariances", self.shared, self.decoder.layout, repr(self.measured.sections))
        return trials.remember(key, lambda: in_batches(self.covariances, signals))


class SelfAligning(ClosedFormDecoder):
    """A decoder that does its own alignment, and projects its base model onto new channels."""

    uses_pool = True
    can_pretrain = True

    bands: Sequence[Band | None]  # that it reads

    @classmethod
    def aligns_with(cls, options: TransferOptions) -> bool:
        return True

    @property
    def needs_both_sides(self) -> bool:
        """Whether its base compares the hemispheres."""
        return False

    def project_base(self, former: Any, kept: Sequence[int], classes: ClassNumbers) -> None:
        """Take the base model of `former`, in which this decoder's channels have indices `kept`."""
        raise NotImplementedError

    def carried_over(self, layout: Layout, classes: ClassNumbers) -> Decoder:
        known = self.layout.channels
        require_channels(known, layout, both_sides=self.needs_both_sides)
        highest = max((band[1] for band in self.bands if band), default=0)
        if highest >= layout.sfreq / 2:
            raise UserError(
                f"the base model reads frequencies up to {highest:g} Hz, which a recording at "
                f"{layout.sfreq:g} Hz cannot contain.",
                f"Record at more than {2 * highest:g} Hz, or pretrain with lower bands.",
            )
        shared = tuple(name for name in layout.channels if name in known)
        read = BaseLayout(
            channels=shared, shared=shared, sfreq=layout.sfreq, n_times=layout.n_times
        )
        config = self.config.with_transfer(base_layout=None if shared == layout.channels else read)
        new = config.build(layout)
        cast(SelfAligning, new.behind_front_end).project_base(
            self, [known.index(name) for name in shared], classes
        )
        new.notes += what_is_new(self.layout, known, layout, classes)
        return new


def with_front_end(
    make: Callable[[Layout], Decoder], layout: Layout, options: TransferOptions
) -> Decoder:
    """Return the decoder that `make` builds, behind a front end if the options call for one."""
    if options.align and layout.goal != "classes":
        raise UserError(
            "align has a meaning only for classes, and this task has coordinates.", "Leave it out."
        )
    decoder = make(_inner_layout(layout, options))
    needed = any(dict(options).values())
    if isinstance(decoder, SelfAligning):
        if options.resample or options.mirror_average:
            raise UserError(
                "this model supports neither resample nor mirror_average.", "Leave them out."
            )
        decoder.unused.add("align")
        needed = options.base_layout is not None
    if options.resample and options.resample >= layout.sfreq:
        decoder.unused.add("resample")
    if options.mirror_average and why_no_mirror(decoder.layout):
        decoder.unused.add("mirror_average")
    return WithFrontEnd(layout, decoder, options) if needed else decoder


def mirror_as_before(decoder: Decoder) -> None:
    """Give a model of format 2 or older the mirror average that it was saved with."""
    for front in (part for part in decoder.decoders() if isinstance(part, WithFrontEnd)):
        if front.config.transfer.mirror_average and was_mirrored(inner := front.decoder.layout):
            front.mirror = mirror_order(inner.channels)


def behind_new_front_end(former: Decoder, layout: Layout, classes: ClassNumbers) -> Decoder:
    """Return a decoder that starts from `former`, behind a front end that gives it its old input.

    Channels that the recording lacks are estimated from those that it has.
    """
    known, before = former.base_channels, former.behind_front_end.layout
    require_channels(known, layout)
    shared = tuple(name for name in known if name in layout.channels)
    read, notes = window_for(before, former.config.transfer.base_layout, layout, shared)
    new = cast(WithFrontEnd, former.config.with_transfer(base_layout=read).build(layout))
    new.decoder.take_base(former.behind_front_end, classes)
    new.notes += [*what_is_new(former.layout, known, layout, classes), *notes]

    front = former if isinstance(former, WithFrontEnd) else None
    kept, link = [known.index(name) for name in read.shared], torch.eye(len(known))
    if front and front.aligns:
        if len(kept) < len(known):
            link = channel_link(front.reference, kept, SHRINKAGE).float()
        new.link = front.link @ link
        new.align_to(front.reference[kept][:, kept])
    else:
        link = interpolation(known, kept).float()
        new.link = front.link @ link if front else link
        new.spatial = new.link.clone()
    return new


def _inner_layout(layout: Layout, options: TransferOptions) -> Layout:
    if base := options.base_layout:
        inner = layout.changed(channels=base.channels, sfreq=base.sfreq, n_times=base.n_times)
        inner = inner.changed(tmin=layout.tmin + base.start)
    elif options.resample and options.resample < layout.sfreq:
        length = resampled_length(layout, options.resample)
        inner = layout.changed(sfreq=options.resample, n_times=length)
    else:
        return layout
    low, high = layout.passband
    return inner.changed(passband=(low, high and min(high, inner.sfreq / 2)))


def _measured_band(decoder: Decoder) -> Band:
    own = decoder.band if isinstance(decoder, Network) else None
    return own or (_RHYTHMS[0], min(_RHYTHMS[1], 0.45 * decoder.layout.sfreq))
