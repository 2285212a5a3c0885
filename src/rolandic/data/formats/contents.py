"""What each format's reader returns, before units, names and events are resolved."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rolandic.common.arrays import Array
from rolandic.data.formats.limits import check_event_count
from rolandic.data.recording import Event, read_marks
from rolandic.data.tasks.class_task import DEFAULT_WINDOW


@dataclass
class Contents:
    format: str  # as `inspect` names it
    signal: Array  # float32 (channels, samples): each in its own unit
    sfreq: float
    names: list[str]  # those that are empty become ch1, ch2 and so on
    units: list[str]  # as declared; empty where the file is silent
    kinds: dict[int, str] = field(default_factory=dict)  # of the rows that the file types
    locations: dict[str, tuple[float, ...]] = field(default_factory=dict)  # by standard name
    bads: set[int] = field(default_factory=set)
    events: dict[str, list[Event]] = field(default_factory=dict)  # by source, such as annotations
    times: Array | None = None  # (samples,) seconds on the file's own clock, where it has one
    counter: Array | None = None  # (samples,) the file's own count of them, if it never wraps
    breaks: list[int] = field(default_factory=list)
    bad_spans: list[tuple[float, float]] = field(default_factory=list)  # in seconds
    window: tuple[float, float] | None = None
    cues: list[float] = field(default_factory=list)  # of ready-cut trials, in seconds
    cued: bool = True  # false where those only say where each trial begins
    notes: list[str] = field(default_factory=list)
    used_options: set[str] = field(default_factory=set)  # of those that apply to some files only

    def __post_init__(self) -> None:
        self.names = [name or f"ch{number}" for number, name in enumerate(self.names, 1)]

    @property
    def n_samples(self) -> int:
        return int(self.signal.shape[1])

    @property
    def duration(self) -> float:
        return self.n_samples / self.sfreq

    def keep_rows(self, rows: Sequence[int]) -> None:
        """Keep only these channels, without copying the signal. `rows` must be in rising order."""
        for new, old in enumerate(rows):
            self.signal[new] = self.signal[old]
        self.signal = self.signal[: len(rows)]
        self.names = [self.names[row] for row in rows]
        self.units = [self.units[row] for row in rows]
        self.kinds = {new: self.kinds[old] for new, old in enumerate(rows) if old in self.kinds}
        self.bads = {new for new, old in enumerate(rows) if old in self.bads}

    def add_annotations(self, path: Path, events: Sequence[Event]) -> None:
        self.events["annotations"] = self.take_marks(path, events)

    def take_marks(self, path: Path, events: Sequence[Event]) -> list[Event]:
        """Record the breaks and bad spans that the events mark, and return all but the breaks."""
        check_event_count(str(path), len(events))
        kept, breaks, bad_spans = read_marks(events, self.sfreq)
        self.breaks += breaks
        self.bad_spans += bad_spans
        return kept

    def mark_trials(self, n_times: int, tmin: float | None) -> list[float]:
        """Declare the signal to be trials laid end to end, and return their `cues`.

        `tmin` is None where the file does not say when the cue came.
        """
        self.cued, tmin = tmin is not None, tmin or 0.0
        starts = np.arange(0, self.n_samples, n_times)
        first = round(tmin * self.sfreq)
        self.cues = ((starts - first) / self.sfreq).tolist()
        tmin, tmax = first / self.sfreq, (first + n_times - 1) / self.sfreq
        start, stop = max(tmin, DEFAULT_WINDOW[0]), min(tmax, DEFAULT_WINDOW[1])
        self.window = (start, stop) if start < stop else (tmin, tmax)
        self.breaks = starts[1:].tolist()
        self.notes.append(f"contains {len(starts)} ready-cut trials of {tmin:g} to {tmax:g} s.")
        return self.cues


def cut_short(seconds: float) -> str:
    return f"is cut short, so it is read up to its last whole record ({seconds:g} s)."
