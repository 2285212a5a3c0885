"""The options of a benchmark on classes, checked against the runs that it would read."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from rolandic.common.errors import listing
from rolandic.data.formats.discovery.naming import RecordingEntry
from rolandic.data.preprocessing.intake import judge_windows
from rolandic.data.recording import Event
from rolandic.data.tasks.class_task import DEFAULT_WINDOW, ClassTask
from rolandic.workflows.inspect.survey import RunOutline, Survey

_USUAL_FOLDS, _FEWEST_TRIALS = 5, 4
_MODEL_BAND = (8, 32)  # csp_lda's
_SHORTEST_WINDOW = 0.2

Window = tuple[float, float]
Cues = list[tuple[Event, int]]  # each with its class


@dataclass
class Suggestion:
    options: dict[str, Any] = field(default_factory=dict)
    lacks: list[str] = field(default_factory=list)  # what stands in the way of the command
    remarks: list[str] = field(default_factory=list)  # why it has an option


def class_task(classes: list[str] | dict[str, str]) -> ClassTask:
    return ClassTask.parse({"name": "suggested", "classes": classes}, "task")


def suggest_classes(
    survey: Survey, entries: Sequence[RecordingEntry], classes: list[str] | dict[str, str]
) -> Suggestion:
    task = class_task(classes)
    suggestion = Suggestion({"task.classes": classes})
    cues = [
        [(event, k) for event in run.recording.events if (k := task.class_of(event)) is not None]
        for run in survey.runs
    ]
    window = _window(survey.runs, cues)
    if {run.recording.window or DEFAULT_WINDOW for run in survey.runs} != {window}:
        suggestion.options["task.window"] = [round(edge, 4) for edge in window]
    suggestion.options["model"] = "csp_lda"
    counts: dict[tuple[str, str], Counter[int]] = defaultdict(Counter)
    for run, found in zip(survey.runs, cues, strict=True):
        counts[run.entry.subject, run.entry.session].update(_kept_classes(run, found, window))
    fewest = {key: min(n[k] for k in range(len(classes))) for key, n in counts.items() if n}
    _choose_folds(suggestion, survey, entries, fewest)
    _fit_band(suggestion, min(run.recording.sfreq for run in survey.runs))
    return suggestion


def _kept_classes(run: RunOutline, cues: Cues, window: Window) -> list[int]:
    """Return the class of each trial that would be kept."""
    sfreq, delay = run.recording.sfreq, run.recording.cue_delay
    at_sample = defaultdict(set)
    for event, number in cues:
        at_sample[round((event.onset + delay) * sfreq)].add(number)
    clear = {sample: min(found) for sample, found in at_sample.items() if len(found) == 1}
    first, last = (round(edge * sfreq) for edge in window)
    starts = np.array(list(clear), np.int64) + first
    usable = judge_windows(run.recording, starts, last - first + 1).usable
    return [number for number, is_kept in zip(clear.values(), usable, strict=True) if is_kept]


def _window(runs: Sequence[RunOutline], cues: Sequence[Cues]) -> Window:
    """Return the usual window, shortened if it outlasts trials, meets the next or loses many."""
    own = [run.recording.window or DEFAULT_WINDOW for run in runs]
    # Files of one trial differ a little in length.
    start, stop = max(w[0] for w in own), sorted(w[1] for w in own)[len(own) // 20]
    gaps = [
        late.onset - early.onset - 0.01
        for found in cues
        for (early, one), (late, other) in pairwise(found)
        if one != other
    ]
    # A shorter duration is that of the cue's picture or pulse.
    lengths = [event.duration + 0.05 for found in cues for event, _ in found if event.duration >= 2]
    for limits in (gaps, lengths) if not runs[0].recording.window else ():
        if limits and (limit := float(np.quantile(limits, 0.1))) < stop - 0.05:
            stop = max(start + _SHORTEST_WINDOW, math.floor(limit * 10) / 10)
    stops = [stop, *(shorter for shorter in (3.0, 2.0, 1.0, 0.5) if start < shorter < stop)]
    kept = [
        sum(
            len(_kept_classes(run, found, (start, end)))
            for run, found in zip(runs, cues, strict=True)
        )
        for end in stops
    ]
    return start, next(end for end, n in zip(stops, kept, strict=True) if n >= 0.7 * max(kept))


def _choose_folds(
    suggestion: Suggestion,
    survey: Survey,
    entries: Sequence[RecordingEntry],
    fewest: dict[tuple[str, str], int],
) -> None:
    """Set the number of folds, and leave out the subjects or sessions that would fail."""
    subjects = list(dict.fromkeys(entry.subject for entry in entries))
    is_alone = len(subjects) == 1

    def owner(subject: str, session: str) -> str:
        return session if is_alone else subject

    reasons = {owner(*key): "too few trials" for key, n in fewest.items() if n < _FEWEST_TRIALS}
    shared: dict[str, frozenset[str]] = {}
    for run in survey.runs:
        name = owner(run.entry.subject, run.entry.session)
        shared[name] = shared.get(name, run.channels) & run.channels
    scored = {owner(*key) for key in fewest}
    reasons |= {name: "no trials" for name in shared if name not in scored and not is_alone}
    reasons |= {name: "no channel usable in all runs" for name, own in shared.items() if not own}
    reasons |= {owner(e.subject, e.session): "a file cannot be read" for e in survey.failures}
    sound = [n for key, n in fewest.items() if owner(*key) not in reasons]
    what = "session" if is_alone else "subject"
    described = listing(f"{name} ({why})" for name, why in reasons.items())
    if not sound:
        if (most := max(fewest.values(), default=0)) >= _FEWEST_TRIALS:
            suggestion.lacks.append(
                f"No {what} can be scored: {described}. Move the files that stand in the way, or "
                "choose the others with --pattern."
            )
        else:
            suggestion.lacks.append(
                f"The rarest of {listing(suggestion.options['task.classes'])} has {most} whole "
                "trial(s) in a session, too few to score. Point dataset.root at a folder with more "
                "runs, or join short sessions by a pattern in which {session} is the same for all, "
                "as when it ends in .{session} for the suffix."
            )
        return
    if reasons:
        names = dict.fromkeys(owner(entry.subject, entry.session) for entry in entries)
        suggestion.options[f"dataset.{what}s"] = [name for name in names if name not in reasons]
        suggestion.remarks.append(f"The command leaves out the {what}(s) {described}.")
    if min(sound) < _USUAL_FOLDS:
        suggestion.options["protocol.n_folds"] = min(sound)


def _fit_band(suggestion: Suggestion, sfreq: float) -> None:
    low, high = _MODEL_BAND
    if sfreq > 2 * high:
        return
    if (top := math.floor(0.45 * sfreq)) > low + 2:
        suggestion.options["model.csp_lda.band"] = [low, top]
    else:
        suggestion.lacks.append(
            f"A rate of {sfreq:g} Hz is too low for the rhythms of movement, {low}-{high} Hz. "
            "Export the raw signal, or give the right rate with --sfreq."
        )
