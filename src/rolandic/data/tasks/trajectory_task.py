"""The task of following a movement: each window of past signal predicts the current position."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from pydantic import Field, PositiveFloat, field_validator, model_validator
from scipy import signal

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError, listing, override
from rolandic.common.settings import Texts
from rolandic.data.channels import picked_by, standard_name
from rolandic.data.layout import Goal
from rolandic.data.preprocessing.intake import KEEP_MARKED, TOUCH_DEAD, TOUCH_MARKED, judge_windows
from rolandic.data.recording import BRAIN_KINDS, Recording, Targets
from rolandic.data.task import Cuts, Task
from rolandic.data.tasks.arm_states import StateRule, state_names
from rolandic.signal.filters import butterworth

_GAP = 2.5  # usual sampling intervals; one lost sample or an uneven clock is no gap
_SAME_TIME = 1e-6  # seconds
_CONSTANT = 1e-9  # of the target's size: a range this small is rounding


class TrajectoryTask(Task):
    goal: ClassVar[Goal] = "coordinates"

    targets: Texts | None = Field(
        default=None,
        min_length=1,
        description="The channels that contain the trajectory, or some of the dataset's own "
        "targets. A name such as `left` selects `left_x`, `left_y` and `left_z`.",
    )
    window: tuple[float, float] = Field(
        default=(-0.5, 0.0),
        description="The start and stop in seconds from the decoded moment, both included. It "
        "cannot end after 0.",
    )
    step: PositiveFloat = Field(default=0.05, description="The seconds between two windows.")
    highpass: PositiveFloat | None = Field(
        default=None,
        description="The edge in Hz of a high-pass that removes drift from the targets.",
    )

    @field_validator("window")
    @classmethod
    def _in_the_past(cls, window: tuple[float, float]) -> tuple[float, float]:
        if not window[0] < window[1] <= 0:
            raise ValueError(
                "must start before it ends, and end no later than 0, the decoded moment, as in "
                "[-0.5,0]"
            )
        return window

    @model_validator(mode="after")
    def _highpass_below_nyquist(self) -> Self:
        if self.highpass and self.highpass >= 0.25 / self.step:
            raise ValueError(f"highpass must be below {0.25 / self.step:g} Hz at this step")
        return self

    def shuffled(self, targets: Array, rng: np.random.Generator) -> Array:
        """Shift the targets by a quarter to three quarters, which keeps the movements whole."""
        return np.roll(targets, round(rng.uniform(0.25, 0.75) * len(targets)), axis=0)

    def cut(self, recordings: Sequence[Recording]) -> Cuts:
        sfreq = recordings[0].sfreq
        offset = round(self.window[0] * sfreq)
        n_times = round(self.window[1] * sfreq) - offset + 1
        names = self._chosen_names(recordings[0])
        notes: list[str] = []
        parts = [self._windows(one, names, offset, n_times, notes) for one in recordings]
        index = np.repeat(np.arange(len(parts)), [len(own) for own, _ in parts])
        starts, positions = (np.concatenate(column) for column in zip(*parts, strict=True))
        meta = pd.DataFrame({"onset": (starts - offset) / sfreq, "state": ""})
        sessions = np.array([recording.session for recording in recordings])[index]
        for session in dict.fromkeys(sessions):
            rows = sessions == session
            _require_movement(names, positions[rows], recordings[index[rows][0]])
            timing = meta[rows].assign(run=index[rows])
            labels = StateRule.fit(names, positions[rows], timing).label(positions[rows], timing)
            meta.loc[rows, "state"] = np.array(state_names(names))[labels]
        return Cuts(
            recording=index,
            starts=starts,
            targets=positions.astype(np.float32),
            meta=meta,
            n_times=n_times,
            tmin=offset / sfreq,
            outputs=names,
            notes=tuple(notes),
        )

    def _chosen_names(self, recording: Recording) -> tuple[str, ...]:
        present, chosen = _targets_of(recording).names, []
        for wanted in self.targets or present:
            matches = picked_by(wanted, present) or picked_by(standard_name(wanted), present)
            if not matches:
                raise UserError(
                    f"{recording.origin} has no target '{wanted}'. It has {listing(present, 30)}.",
                    "Choose among those with task.targets.",
                )
            chosen += matches
        return tuple(dict.fromkeys(chosen))

    def _windows(
        self,
        recording: Recording,
        names: Sequence[str],
        offset: int,
        n_times: int,
        notes: list[str],
    ) -> tuple[Indices, Array]:
        """Return the starts of one recording's usable windows, and the positions at their ends."""
        step = max(1, round(self.step * recording.sfreq))
        starts = np.arange(0, recording.n_samples - n_times + 1, step)
        verdicts = judge_windows(recording, starts, n_times)
        whole = verdicts.usable
        if not whole.any():
            remedy = "Shorten task.window, or leave this recording out."
            raise UserError(
                f"{recording.origin} has no unbroken {n_times / recording.sfreq:g} s of signal.",
                f"{remedy} {KEEP_MARKED}" if verdicts.marked.any() else remedy,
            )
        targets = _picked(recording, names)
        positions, tracked = _sample_targets(targets, (starts - offset) / recording.sfreq)
        if not (usable := whole & tracked).any():
            raise _untracked(recording, targets)
        if self.highpass:
            # Subtracting the first value keeps a constant target exactly constant, and detectable.
            centred = positions - positions[0]
            positions = _without_drift(centred, recording.sfreq / step, self.highpass)
        left_out = {
            f"that {TOUCH_DEAD}": verdicts.dead,
            "for a gap in the signal": verdicts.broken,
            f"that {TOUCH_MARKED}": verdicts.marked,
            "for gaps in tracking": whole & ~tracked,
        }
        notes += [
            f"{recording.origin}: left out {lost.sum()} of {len(lost)} windows {why}."
            for why, lost in left_out.items()
            if lost.any()
        ]
        return starts[usable], positions[usable]


def _sample_targets(targets: Targets, moments: Array) -> tuple[Array, Array]:
    """Interpolate the targets (moments, names), and mark the moments when all were tracked.

    A track may be NaN between its samples, as a slow sensor stored at the signal's rate is.
    """
    values = np.zeros((len(moments), len(targets.names)))
    tracked = np.ones(len(moments), bool)
    for column, track in enumerate(targets.values.T):
        known = np.isfinite(track)
        times = targets.times[known]
        if len(times) < 2:
            return values, np.zeros(len(moments), bool)
        values[:, column] = np.interp(moments, times, track[known])
        padded = np.concatenate([[-np.inf], times, [np.inf]])
        before = padded[np.searchsorted(times, moments + _SAME_TIME)]
        after = padded[np.searchsorted(times, moments - _SAME_TIME) + 1]
        tracked &= after - before <= _GAP * np.median(np.diff(times))
    return values, tracked


def _without_drift(values: Array, rate: float, cutoff: float) -> Array:
    """High-pass (moments, names) with no delay: targets are never needed live."""
    sections = butterworth(cutoff, None, rate, order=2)
    # Mirrored padding: the default would pin the baseline to the first and last sample.
    padding = min(len(values) - 1, round(3 * rate / cutoff))
    return np.asarray(signal.sosfiltfilt(sections, values, 0, padtype="even", padlen=padding))


def _targets_of(recording: Recording) -> Targets:
    if recording.targets is None:
        others = [c for c in recording.channels if c not in recording.channels_of(*BRAIN_KINDS)]
        likely = list(recording.channels_of("misc")) or others
        raise UserError(
            f"{recording.origin} has no movement to decode, as task.targets names no channel.",
            f"Try: {override('task.targets', likely[:6] or ['CHANNEL'])} "
            "(`rolandic inspect` lists the channels).",
        )
    return recording.targets


def _picked(recording: Recording, names: Sequence[str]) -> Targets:
    targets = _targets_of(recording)
    if missing := [name for name in names if name not in targets.names]:
        raise UserError(
            f"{recording.origin} lacks the target(s) {listing(missing)}.",
            "In task.targets, name only the targets that every recording has.",
        )
    columns = [targets.names.index(name) for name in names]
    return replace(targets, names=tuple(names), values=targets.values[:, columns])


def _untracked(recording: Recording, targets: Targets) -> UserError:
    unseen = np.count_nonzero(np.isfinite(targets.values), axis=0) < 2
    if unseen.any():
        return _unusable(targets.names, unseen, f"never tracked in {recording.origin}")
    return UserError(
        f"{recording.origin}: no window of the signal (0 to "
        f"{recording.n_samples / recording.sfreq:g} s) ends while every target is tracked "
        f"({targets.times[0]:g} to {targets.times[-1]:g} s, apart from gaps).",
        "Check that the two clocks overlap, or name fewer task.targets.",
    )


def _require_movement(names: tuple[str, ...], positions: Array, recording: Recording) -> None:
    constant = np.ptp(positions, axis=0) <= _CONSTANT * np.abs(positions).max(axis=0)
    if constant.any():
        where = f"session {recording.session} of subject {recording.subject}"
        raise _unusable(names, constant, f"constant in {where}, so there is nothing to decode")


def _unusable(names: tuple[str, ...], bad: Array, why: str) -> UserError:
    culprits, others = np.array(names)[bad].tolist(), np.array(names)[~bad].tolist()
    subject = f"targets {listing(culprits)} are" if culprits[1:] else f"target {culprits[0]} is"
    return UserError(
        f"the {subject} {why}.",
        f"Try: {override('task.targets', others)}"
        if others
        else "Check the movement recording, or name other task.targets.",
    )
