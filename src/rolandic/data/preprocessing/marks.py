"""What annotations say about the signal itself: where it was joined, and where it is bad."""

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from rolandic.data.recording import Event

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


class Marks(NamedTuple):
    events: list[Event]  # all but the seams
    breaks: list[int]
    bad_spans: list[tuple[float, float]]


def read_marks(events: Iterable[Event], sfreq: float) -> Marks:
    marks = Marks([], [], [])
    for event in events:
        if not math.isfinite(event.onset):
            continue
        # Formats give a mere marker the length of one sample.
        if event.duration and not 1.5 < event.duration * sfreq < math.inf:
            event = replace(event, duration=0.0)
        label, stop = event.label.strip(), event.onset + event.duration
        if _DROPOUT.fullmatch(label):
            marks.breaks.extend([round(event.onset * sfreq), round(stop * sfreq)])
            if event.duration:
                marks.bad_spans.append((event.onset, stop))
        elif JOIN.fullmatch(label):
            # EEGLAB puts a boundary half-way between two samples, and its duration is what was
            # cut out.
            marks.breaks.append(math.ceil(event.onset * sfreq - 0.25))
        else:
            if _BAD.match(label):
                marks.bad_spans.append((event.onset, stop))
            marks.events.append(event)
    return marks
