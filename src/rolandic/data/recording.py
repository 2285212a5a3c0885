"""The Recording that every source returns, with its events, breaks and bad spans."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import pairwise
from typing import Self

import numpy as np

from rolandic.common.arrays import Array

BRAIN_KINDS = ("eeg", "ecog")

# BrainVision puts a marker's type before its text, and converters make it a comment.
_TYPE = r"(comment/|stimulus/)?"
# A bare `edge` may name a class, so only MNE's capitals make it a seam.
JOIN = re.compile(
    _TYPE + r"((bad|edge)[ _]boundary|boundary|(?-i:EDGE)|(new segment|dc correction)(/.*)?"
    r"|amplifier (dis|re)connected)",
    re.I,
)
_DROPOUT = re.compile(_TYPE + r"bad_(acq_skip|disconnection)", re.I)  # filled in by the reader
_BAD = re.compile(_TYPE + "bad", re.I)  # as in MNE; also BrainVision's Bad Interval


@dataclass(frozen=True)
class Event:
    onset: float  # of the marker, in seconds from the first sample
    label: str  # what it means, such as left_hand
    marker: str | None = None  # what the file calls it, such as T1, where that differs
    aliases: tuple[str, ...] = ()  # other names that `task.classes` may use, such as its code
    duration: float = 0.0  # seconds that the trial lasts, where the file says so


@dataclass(frozen=True)
class Targets:
    """Continuous movement, on the signal's clock but at its own rate."""

    names: tuple[str, ...]
    times: Array  # (samples,) seconds from the signal's first sample
    values: Array  # (samples, names), NaN where tracking was lost


@dataclass(frozen=True)
class Recording:
    """One continuous recording in microvolts, with its events and where it comes from."""

    signal: Array  # float32 (channels, samples); microvolts for every voltage
    sfreq: float
    channels: tuple[str, ...]  # unique, spelled as `channels.standard_names` does
    kinds: tuple[str, ...]  # MNE's channel types: eeg, ecog, eog, emg, dbs, misc...
    origin: str  # how messages name it, such as S03/run2.edf
    events: tuple[Event, ...] = ()
    subject: str = "1"
    session: str = "1"
    run: str = "1"
    cue_delay: float = 0.0  # seconds from each marker to its cue
    window: tuple[float, float] | None = None  # the dataset's own trial, from the cue
    breaks: tuple[int, ...] = ()  # samples that do not follow on from the one before
    bads: tuple[str, ...] = ()  # channels that the source marks as bad
    targets: Targets | None = None
    day: float | None = None  # days since the subject's first session, where known
    positions: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # on an ECoG grid
    notes: tuple[str, ...] = ()  # for the user, on how it was read
    bad_spans: tuple[tuple[float, float], ...] = ()  # (start, stop) in seconds, marked as artefacts
    date: datetime | None = None  # when it began, where the file says so
    flat_spans: tuple[tuple[float, float], ...] = ()  # in seconds: found dead, and set to NaN
    locations: Mapping[str, tuple[float, ...]] = field(default_factory=dict)  # x, y, z in metres
    cued: bool = True  # false where the events only say where each stored trial begins
    in_order: bool = True  # false where trials may have been cut and stored again, class by class
    condition: str | None = None  # such as imagined or executed, where the source knows it
    tabled: bool = False  # its events come from a table beside its file
    gains: Mapping[str, float] = field(default_factory=dict)  # from the file's unit to `signal`

    @property
    def n_samples(self) -> int:
        return int(self.signal.shape[1])

    @property
    def trial_length(self) -> int | None:
        """The samples between breaks, if those are evenly spaced, as in trials laid end to end."""
        lengths = set(np.diff([0, *self.breaks, self.n_samples]).tolist())
        return lengths.pop() if self.breaks and len(lengths) == 1 else None

    @property
    def implanted(self) -> bool:
        return bool(self.channels_of("ecog", "seeg", "dbs"))

    def channels_of(self, *kinds: str) -> tuple[str, ...]:
        pairs = zip(self.channels, self.kinds, strict=True)
        return tuple(name for name, kind in pairs if kind in kinds)

    def rows_of(self, names: Iterable[str]) -> list[int]:
        return [self.channels.index(name) for name in names]

    def noting(self, notes: Iterable[str]) -> Self:
        """Return the recording with further notes for the user."""
        return replace(self, notes=(*self.notes, *notes))

    def stretches(self) -> list[slice]:
        """Return the runs of samples with no break or NaN. Filters and windows stay inside one."""
        with np.errstate(invalid="ignore", over="ignore"):
            finite = np.isfinite(self.signal.sum(axis=0))
        changes = np.flatnonzero(finite[1:] != finite[:-1]) + 1
        edges = sorted({0, *self.breaks, *changes.tolist(), self.n_samples})
        return [slice(start, stop) for start, stop in pairwise(edges) if finite[start]]

    def unmarked_stretches(self) -> list[slice]:
        """Return the `stretches` without the spans that are marked as bad."""
        parts = [(part.start, part.stop) for part in self.stretches()]
        for first, last in self.in_samples(self.bad_spans):
            sides = [((start, min(stop, first)), (max(start, last), stop)) for start, stop in parts]
            parts = [(start, stop) for pair in sides for start, stop in pair if start < stop]
        return [slice(start, stop) for start, stop in parts]

    def in_samples(self, spans: Iterable[tuple[float, float]]) -> list[tuple[int, int]]:
        """Convert spans in seconds to the samples that they touch, as MNE does to reject epochs."""
        slack = 0.01  # of a sample: files round their onsets
        return [
            (math.floor(start * self.sfreq + slack), math.ceil(stop * self.sfreq - slack))
            for start, stop in spans
        ]


def end_to_end(trials: Array) -> Array:
    """Lay (trials, channels, times) end to end, as float32 (channels, trials * times)."""
    joined = np.array(trials.swapaxes(0, 1), np.float32, order="C")
    return joined.reshape(trials.shape[1], trials.shape[0] * trials.shape[2])


def read_marks(
    events: Iterable[Event], sfreq: float
) -> tuple[list[Event], list[int], list[tuple[float, float]]]:
    """Return the events without boundary markers, and the breaks and bad spans that they mark."""
    kept, breaks, bad_spans = [], [], []
    for event in events:
        if not math.isfinite(event.onset):
            continue
        # Formats give a mere marker the length of one sample.
        if event.duration and not 1.5 < event.duration * sfreq < math.inf:
            event = replace(event, duration=0.0)
        label, stop = event.label.strip(), event.onset + event.duration
        if _DROPOUT.fullmatch(label):
            breaks += [round(event.onset * sfreq), round(stop * sfreq)]
            if event.duration:
                bad_spans.append((event.onset, stop))
        elif JOIN.fullmatch(label):
            # EEGLAB puts a boundary half-way between two samples, and its duration is what was
            # cut out.
            breaks.append(math.ceil(event.onset * sfreq - 0.25))
        else:
            if _BAD.match(label):
                bad_spans.append((event.onset, stop))
            kept.append(event)
    return kept, breaks, bad_spans
