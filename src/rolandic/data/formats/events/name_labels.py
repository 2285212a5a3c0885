"""Trials for a file whose name, or whose folder's name, gives its class."""

import math
from dataclasses import replace

import numpy as np

from rolandic.data.formats.open_recording import Reading
from rolandic.data.recording import Event, Recording
from rolandic.data.tasks.class_task import DEFAULT_WINDOW

_LONGEST_TRIAL = 30.0  # seconds; a longer file holds its class throughout


def with_label(reading: Reading, label: str, window: tuple[float, float] | None) -> Recording:
    """Return the recording with this label on each of its ready-cut trials or cues.

    Without any, a short file is one trial, and a long one is cut into trials of `window`.
    """
    recording = reading.recording
    sfreq, events = recording.sfreq, recording.events
    end = (recording.n_samples - 1) / sfreq - recording.cue_delay
    if reading.cues:
        onsets = list(reading.cues)
    elif len({event.label for event in events}) == 1 and len(events) > 1:
        onsets = [event.onset for event in events]
    elif end > _LONGEST_TRIAL:
        tmin, tmax = window or DEFAULT_WINDOW
        step = (math.ceil((tmax - tmin) * sfreq) + 2) / sfreq
        onsets = np.arange(max(0.0, -tmin), end - tmax, step).tolist()
        note = f"is cut into {len(onsets)} trials of its class, one after another."
        notes = (*recording.notes, f"{recording.origin}: {note}")
        recording = replace(recording, notes=notes, cued=False)
    else:
        onsets = [0.0]
        whole = (0.0, min(max(end, 1 / sfreq), DEFAULT_WINDOW[1]))
        recording = replace(recording, window=whole, cued=False)
    return replace(recording, events=tuple(Event(onset, label) for onset in onsets))
