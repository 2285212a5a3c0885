"""Chooses the part of a cued trial that is decoded.

The default window starts after the evoked response to the cue, and ends with the trial. The cue
control scores the start of a trial and the remainder separately, to show how well the evoked
response predicts the class.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from rolandic.common.errors import UserError, override
from rolandic.data.overlap import SOURCE_START
from rolandic.data.preprocessing.intake import SHORTEST_TRIAL, SLACK, trial_end
from rolandic.data.preprocessing.options import CUE_SECONDS, Preprocess
from rolandic.data.recording import Recording
from rolandic.data.task import Cuts, Task
from rolandic.data.tasks.class_task import (
    DEFAULT_WINDOW,
    ClassTask,
    notes_on_unused,
    require_events,
)
from rolandic.data.trials import Trials

_SHORTEST_WINDOW = 0.35  # seconds
_SHARE_OF_SHORT_TRIALS = 0.1  # that are left out, rather than shorten all the others

Part = Literal["cue", "late"]


def whole_trials(task: Task, recordings: Sequence[Recording], preprocess: Preprocess) -> Cuts:
    """Cut the task's examples. Without a window of the user's, they end with the trial."""
    if not isinstance(task, ClassTask):
        return task.cut(recordings)
    require_events(task, recordings)
    is_default = task.has_default_window and not preprocess.as_moabb
    cuts = _to_the_trials_end(task, recordings) if is_default else task.cut(recordings)
    return replace(cuts, notes=(*cuts.notes, *notes_on_unused(task, recordings)))


def after_the_cue(cuts: Cuts, task: Task, recording: Recording, preprocess: Preprocess) -> Cuts:
    """Leave out the response to the cue, unless the user has chosen the window."""
    if not (isinstance(task, ClassTask) and task.has_default_window):
        return cuts
    sfreq, start = recording.sfreq, cuts.tmin
    stop = start + (cuts.n_times - 1) / sfreq
    if recording.cued and stop > 0:
        start = max(start, preprocess.after_cue)
    lead = round(start * sfreq) - round(cuts.tmin * sfreq)
    if lead and stop - start < _SHORTEST_WINDOW:
        whole = override("task.window", [round(cuts.tmin, 3), round(stop, 3)])
        raise UserError(
            f"the trials end {stop:.2g} s after the cue, so they contain little more than the "
            "evoked response to the cue.",
            f"Store longer trials, or choose the window yourself, as in {whole}.",
        )
    notes = list(cuts.notes)
    if recording.window is None:
        notes.append(
            f"Each trial is cut from {start:g}-{stop:.3g} s after its event. To change that, set "
            "task.window."
        )
    return replace(
        cuts,
        starts=cuts.starts + lead,
        n_times=cuts.n_times - lead,
        tmin=cuts.tmin + lead / sfreq,
        notes=tuple(notes),
    )


def late_part(whole: Trials) -> Trials:
    layout = whole.layout
    first = max(0, round(CUE_SECONDS * layout.sfreq) - round(layout.tmin * layout.sfreq))
    if first >= layout.n_times - 1:
        raise UserError(
            f"task.window ends within {CUE_SECONDS} s of the cue.", "Choose a later end for it."
        )
    shorter = layout.changed(
        n_times=layout.n_times - first, tmin=layout.tmin + first / layout.sfreq
    )
    windows = whole.windows[:][..., first:]
    eog = whole.eog and replace(whole.eog, windows=whole.eog.windows[..., first:])
    return replace(whole, windows=windows, layout=shorter, eog=eog, span=layout.n_times, _memo={})


def on_same_cues(part: Trials, whole: Trials) -> Trials:
    """Drop the trials of `part` that `whole` lacks, so that both fall into the same folds."""
    own, others = (
        pd.MultiIndex.from_frame(one.meta[["session", "run", "onset"]]) for one in (part, whole)
    )
    part = part.take(np.flatnonzero(own.isin(others)))
    if len(part) < len(whole):
        note = f"Some trials lack their first {CUE_SECONDS} s, so the :cue control has other folds."
        part = replace(part, notes=(*part.notes, note))
    if SOURCE_START in whole.meta:
        part.meta[SOURCE_START] = whole.meta[SOURCE_START].to_numpy()[others.isin(own)]
    elif SOURCE_START in part.meta:
        return part  # these starts are spaced for the part's own length
    return replace(part, span=whole.layout.n_times)


def _to_the_trials_end(task: ClassTask, recordings: Sequence[Recording]) -> Cuts:
    start, usual = recordings[0].window or DEFAULT_WINDOW
    if (stop := end_of_trials(task, recordings)) >= usual - SLACK or stop <= start:
        stop = usual
    kept = [_without_short_trials(task, one, stop) for one in recordings]
    notes = [
        f"{one.origin}: left out {lost} trial(s) that end before the window does."
        for one, fewer in zip(recordings, kept, strict=True)
        if (lost := len(one.events) - len(fewer.events))
    ]
    if stop < usual and recordings[0].window is not None:  # else the whole window is announced
        notes.append(f"The trials end {stop:g} s after the cue, and so does the window.")
    cuts = task.changed(window=(start, stop)).cut(kept)
    return replace(cuts, notes=(*cuts.notes, *notes))


def end_of_trials(task: ClassTask, recordings: Sequence[Recording]) -> float:
    """Return the seconds from the cue that nearly all trials of every class are known to last.

    A trial ends when its file says so, and at the latest with the next cue.
    """
    ends: dict[int, list[float]] = {}
    for recording in recordings:
        cues = task.cues(recording)
        onsets = np.array([*sorted({event.onset for *_, event in cues}), math.inf])
        for _, number, event in cues:
            pause = onsets[onsets.searchsorted(event.onset, "right")] - event.onset
            # Ready-cut trials follow one another without any time between them.
            follows = recording.window is None and pause >= SHORTEST_TRIAL - SLACK
            end = min(trial_end(recording, event), pause if follows else math.inf)
            ends.setdefault(number, []).append(end)
    each = (sorted(own)[int(_SHARE_OF_SHORT_TRIALS * len(own))] for own in ends.values())
    # In tenths of a second, so that jitter does not give each subject another window.
    return float(np.floor((min(each, default=math.inf) + SLACK) * 10) / 10)


def _without_short_trials(task: ClassTask, recording: Recording, stop: float) -> Recording:
    events = (
        event
        for event in recording.events
        if trial_end(recording, event) + 2 * SLACK >= stop or task.class_of(event) is None
    )
    return replace(recording, events=tuple(events))
