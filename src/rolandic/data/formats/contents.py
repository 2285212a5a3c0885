"""What each format's reader hands over, before units, names and events are settled."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain, repeat
from pathlib import Path

import numpy as np

from rolandic.common.arrays import Array
from rolandic.data.class_task import DEFAULT_WINDOW
from rolandic.data.formats.limits import check_event_count
from rolandic.data.recording import Event

_SEAM = re.compile(r"(bad |edge )?boundary|new segment/?|bad_acq_skip", re.I)


@dataclass
class Contents:
    format: str  # as `inspect` names it
    signal: Array  # float32 (channels, samples): microvolts where `units` is a voltage
    sfreq: float
    names: list[str]
    units: list[str]  # as declared; empty where the file is silent
    kinds: dict[int, str] = field(default_factory=dict)  # of the rows whose type is declared
    bads: set[int] = field(default_factory=set)
    events: dict[str, list[Event]] = field(default_factory=dict)  # by source, such as annotations
    times: Array | None = None  # (samples,) seconds on the file's own clock, where it has one
    breaks: list[int] = field(default_factory=list)
    window: tuple[float, float] | None = None
    cues: list[float] = field(default_factory=list)  # of ready-cut trials, in seconds
    notes: list[str] = field(default_factory=list)

    @property
    def n_samples(self) -> int:
        return int(self.signal.shape[1])

    @property
    def duration(self) -> float:
        return self.n_samples / self.sfreq

    def add_annotations(
        self, path: Path, events: Sequence[Event], durations: Sequence[float] = ()
    ) -> None:
        self.events["annotations"] = self.without_seams(path, events, durations)

    def without_seams(
        self, path: Path, events: Sequence[Event], durations: Sequence[float] = ()
    ) -> list[Event]:
        """The real events. Those that mark where two pieces were joined become breaks."""
        check_event_count(str(path), len(events))
        kept = []
        for event, duration in zip(events, chain(durations, repeat(0.0)), strict=False):
            if not _SEAM.fullmatch(event.label):
                kept.append(event)
                continue
            # EEGLAB puts a boundary half-way between two samples.
            self.breaks.append(math.ceil(event.onset * self.sfreq - 0.25))
            if duration * self.sfreq > 1:
                self.breaks.append(round((event.onset + duration) * self.sfreq))
        if n_bad := sum(event.label.lower().startswith(("bad_", "bad ")) for event in kept):
            self.notes.append(f"marks {n_bad} span(s) as bad; trials in them are still used.")
        return kept

    def mark_trials(self, n_times: int, tmin: float) -> list[float]:
        """Declare the signal to be trials laid end to end. Returns their `cues`."""
        starts = np.arange(0, self.n_samples, n_times)
        first = round(tmin * self.sfreq)
        self.cues = ((starts - first) / self.sfreq).tolist()
        tmin, tmax = first / self.sfreq, (first + n_times - 1) / self.sfreq
        start, stop = max(tmin, DEFAULT_WINDOW[0]), min(tmax, DEFAULT_WINDOW[1])
        self.window = (start, stop) if start < stop else (tmin, tmax)
        self.breaks = starts[1:].tolist()
        self.notes.append(
            f"holds {len(starts)} ready-cut trials of {tmin:g} to {tmax:g} s. For a new model, "
            f"task.window defaults to {self.window[0]:g}-{self.window[1]:g} s."
        )
        return self.cues


def end_to_end(trials: Array) -> Array:
    """(trials, channels, times) -> float32 (channels, trials * times)."""
    return np.array(trials.swapaxes(0, 1), np.float32, order="C").reshape(trials.shape[1], -1)


def numbered_channels(count: int) -> list[str]:
    return [f"ch{number}" for number in range(1, count + 1)]


def cut_short(seconds: float) -> str:
    return f"is cut short; read up to its last whole record ({seconds:g} s)."
