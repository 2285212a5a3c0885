"""The examples that decoders learn from: cued trials, or windows along a trajectory."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import pandas as pd

from rolandic.common.arrays import Array, Indices
from rolandic.data.fingerprints import Fingerprint
from rolandic.data.layout import Layout
from rolandic.data.windows import Windows, join_windows, take_windows

if TYPE_CHECKING:
    from rolandic.data.preprocessing.epochs import EarlierSteps

Value = TypeVar("Value")


@dataclass(frozen=True)
class Intake:
    """The steps from an amplifier's channels to a decoder's window, for a saved model."""

    channels: tuple[str, ...]  # read from the amplifier; EOG too, where cleaning needs it
    cleaning: Array | None = None  # (layout channels, these channels): reference, EOG and ICA
    markers: Mapping[str, Sequence[str]] = field(default_factory=dict)  # class: its file labels
    cue_delay: float = 0.0
    levels: Mapping[str, float] = field(default_factory=dict)  # of the channels, before cleaning
    earlier: "EarlierSteps | None" = None  # of trials that the user has cut


@dataclass(frozen=True)
class Eog:
    """The EOG of some trials. Decoders do not read it, but it is used to remove eye artefacts."""

    channels: tuple[str, ...]
    windows: Array  # float32 (trials, channels, times), filtered like the trials

    @cached_property
    def recorded(self) -> Array:
        """A mask of the trials that have EOG. The other trials contain zeros."""
        return np.asarray(self.windows.any(axis=(1, 2)))

    def of(self, rows: Indices) -> Self:
        return replace(self, windows=self.windows[rows])


@dataclass(frozen=True)
class Trials:
    """Preprocessed examples in the order that they were recorded."""

    windows: Windows  # float32 (trials, chans, times) in microvolts, read-only
    targets: Array  # int64 (trials,) into layout.outputs, or float32 (trials, outputs)
    meta: pd.DataFrame  # subject, session, run, onset, and whatever the task adds
    layout: Layout
    intake: Intake | None = None
    positions: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    _memo: dict[Hashable, Any] = field(default_factory=dict, repr=False, compare=False)
    span: int = 0  # if the windows are parts of longer trials, the length of those in samples
    eog: Eog | None = None
    implanted: bool = False  # the channels are contacts of an implant, and so this person's own
    fingerprint: Fingerprint | None = None  # of one subject's recordings

    @classmethod
    def from_arrays(cls, windows: Array, targets: Array, layout: Layout) -> Self:
        """Wrap arrays as the consecutive trials of one run of one subject."""
        onsets = np.arange(len(targets)) * layout.n_times / layout.sfreq
        meta = pd.DataFrame({"subject": "1", "session": "1", "run": "1", "onset": onsets})
        return cls(np.asarray(windows, np.float32), np.asarray(targets), meta, layout)

    def __len__(self) -> int:
        return len(self.targets)

    @property
    def reach(self) -> int:
        """Trials that start fewer samples apart than this stay on one side of a split."""
        return max(self.span, self.layout.n_times)

    @property
    def cleaning(self) -> Array | None:
        return self.intake.cleaning if self.intake else None

    def class_counts(self, rows: Indices) -> Indices:
        """Return how many of these rows each class has."""
        return np.bincount(self.targets[rows], minlength=self.layout.n_outputs)

    def n_subjects(self, rows: Indices) -> int:
        return int(self.meta["subject"].iloc[rows].nunique())

    def remember(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Compute something once for all models that run on these trials.

        `relabelled` copies share it, so a value that depends on the targets needs them in its key.
        """
        if key not in self._memo:
            self._memo[key] = compute()
        value: Value = self._memo[key]
        return value

    def relabelled(self, targets: Array) -> Self:
        return replace(self, targets=targets)

    def unlabelled(self, rows: Indices) -> "Trials":
        """Return these rows' windows, subjects and sessions, and nothing that reveals a label."""
        meta = self.meta.iloc[rows][["subject", "session"]].reset_index(drop=True)
        return Trials(take_windows(self.windows, rows), np.full(len(rows), -1), meta, self.layout)

    def take(self, rows: Indices) -> Self:
        windows = take_windows(self.windows, rows)
        meta = self.meta.iloc[rows].reset_index(drop=True)
        targets, eog = self.targets[rows], self.eog and self.eog.of(rows)
        # The levels may have been measured on the rows that are left out, such as test trials.
        intake = self.intake and replace(self.intake, levels={})
        return replace(
            self, windows=windows, targets=targets, meta=meta, intake=intake, eog=eog, _memo={}
        )


def concatenate(parts: Sequence[Trials]) -> Trials:
    """Join trials of the same layout, one after another. The first part's intake is kept."""
    return replace(
        parts[0],
        windows=join_windows([part.windows for part in parts]),
        targets=np.concatenate([part.targets for part in parts]),
        meta=pd.concat([part.meta for part in parts], ignore_index=True),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        _memo={},
        eog=_joined_eog(parts),
        fingerprint=parts[0].fingerprint if len(parts) == 1 else None,
    )


def usual_eog(caps: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """Return the EOG channels shared by all caps that have any, or else the first such cap's."""
    some = [cap for cap in caps if cap] or [()]
    return tuple(name for name in some[0] if all(name in cap for cap in some)) or tuple(some[0])


def _joined_eog(parts: Sequence[Trials]) -> Eog | None:
    if not (names := usual_eog([part.eog.channels if part.eog else () for part in parts])):
        return None

    def own(part: Trials) -> Array:
        if part.eog and set(names) <= set(part.eog.channels):
            return part.eog.windows[:, list(map(part.eog.channels.index, names))]
        return np.zeros((len(part), len(names), part.layout.n_times), np.float32)

    return Eog(names, np.concatenate(list(map(own, parts))))
