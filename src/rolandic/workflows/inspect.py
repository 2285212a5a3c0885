"""Inspect a recording or folder, and suggest a benchmark command for it.

Every run is surveyed, so that the command is checked against what it would read.
"""

import math
import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

import numpy as np

from rolandic.common.errors import UserError, listing, override
from rolandic.common.text import gist, merged_notes, natural_key
from rolandic.data.formats.discovery.bids_sidecars import bids_levels
from rolandic.data.formats.discovery.naming import (
    RecordingEntry,
    label_pattern,
    name_by_habit,
    pattern_option,
)
from rolandic.data.formats.events.labels import common_spellings
from rolandic.data.formats.file_names import FOLDER_FORMATS, suffix_of
from rolandic.data.formats.limits import require_file
from rolandic.data.formats.open_recording import Reading, files_behind
from rolandic.data.formats.options import ReadOptions
from rolandic.data.preprocessing.conform import scaled
from rolandic.data.preprocessing.intake import judge_windows, screened, with_channels
from rolandic.data.quality.checks import (
    PLAUSIBLE_AMPLITUDE,
    SignalQuality,
    assess,
    dying_channels,
    faulty_channels,
    mending_factor,
    typical_amplitude,
)
from rolandic.data.recording import BRAIN_KINDS, Event, Recording
from rolandic.data.sources.bids import Bids
from rolandic.data.sources.files import ONE_PERSON, Files, FileSource, are_only_numbered
from rolandic.data.tasks.class_guess import ClassGuess, guess_classes, physionet_task
from rolandic.data.tasks.class_task import (
    DEFAULT_WINDOW,
    ClassTask,
    notes_on_unused,
    require_events,
)
from rolandic.workflows.offer import checkpoint_offer

_MOST_FILES, _MOST_BYTES = 600, 2 * 10**9
_USUAL_FOLDS, _FEWEST_TRIALS = 5, 4
_MODEL_BAND = (8, 32)  # csp_lda's
_SHORTEST_WINDOW = 0.2
_MOST_REMARKS = 5

_Window = tuple[float, float]
_Cues = list[tuple[Event, int]]  # each with its class


@dataclass(frozen=True)
class Inspection:
    """What `rolandic inspect` has found, and the command that it suggests."""

    reading: Reading  # of the first recording that has trials
    quality: SignalQuality
    entries: list[RecordingEntry]  # a folder's recordings
    lacks: list[str]  # what must be supplied before a benchmark can run
    doubts: list[str]  # why the command may not be the one that is wanted
    remarks: list[str]  # on the other runs
    command: str
    offer: list[str]  # lines that suggest a pretrained checkpoint


def inspect_path(path: Path, options: ReadOptions, pattern: str | None = None) -> Inspection:
    is_folder = path.is_dir() and suffix_of(path) not in FOLDER_FORMATS
    if not path.is_dir():
        require_file(path)
    source = _source(path, options, pattern)
    entries, known = source.entries, None
    if not pattern and (physionet := physionet_task([entry.path.name for entry in entries])):
        runs, known = physionet
        pattern = "**/{subject}{run:" + "|".join(runs) + "}.edf"
        source = _source(path, options, pattern)
    survey = _survey_runs(source)
    guess = _classes(survey)
    reading = source.read(shown := _first_with_trials(survey, guess))
    reading = reading._replace(recording=scaled(reading.recording, options.scale))
    quality = assess(reading.recording)

    suggestion = _task(source, survey, guess, known, reading.recording)
    if not pattern and source.source == "files" and is_folder:
        pattern = _check_people(suggestion, path, entries)
    _suggest_signal_options(suggestion, survey, quality, options.scale)
    settings = {"pattern": pattern} if pattern else {}
    settings |= options.model_dump(exclude_defaults=True)
    words = {
        "dataset": source.source,
        "dataset.root": str(path),
        **{f"dataset.{name}": value for name, value in settings.items()},
        **suggestion.options,
    }
    command = " ".join(["rolandic benchmark", *(override(*word) for word in words.items())])
    offer = [] if suggestion.lacks else checkpoint_offer(words, reading.recording, shown)
    remarks = _on_other_runs(survey, reading.recording) + suggestion.remarks
    if known:
        remarks.append(
            "These are PhysioNet's recording runs. The command uses only the runs of one task."
        )
    if survey.n_unread:
        remarks.append(f"The command was checked on only {len(survey.runs)} of the recordings.")
    listed, lacks = entries if is_folder else [], suggestion.lacks
    return Inspection(reading, quality, listed, lacks, suggestion.doubts, remarks, command, offer)


def _source(path: Path, options: ReadOptions, pattern: str | None) -> FileSource:
    given = {**options.model_dump(exclude_defaults=True), "root": str(path)}
    if not pattern and os.path.lexists(path / "dataset_description.json"):
        return Bids(source="bids", name="bids", **given)
    return Files(source="files", name="files", pattern=pattern, **given)


@dataclass(frozen=True)
class _RunOutline:
    entry: RecordingEntry
    recording: Recording  # with one channel, which is NaN wherever no trial may lie
    channels: frozenset[str]  # those that can be decoded
    has_faulty_channels: bool
    amplitude: float

    @classmethod
    def of(cls, entry: RecordingEntry, recording: Recording) -> Self:
        brain = [name for name in recording.channels_of(*BRAIN_KINDS) if name not in recording.bads]
        has_faults = bool(faulty_channels(recording, brain, allow_gaps=False))
        # The command drops faulty channels, so they cost no trial.
        faults = faulty_channels(recording, brain, allow_gaps=True)
        names = [name for name in brain if name not in faults]
        used = screened(with_channels(recording, names), []) if names else recording
        if used.flat_spans and (dying := dying_channels(recording, names)):
            names, has_faults = [name for name in names if name not in dying], True
            used = screened(with_channels(recording, names), []) if names else recording
        row = np.where(np.isfinite(used.signal).all(axis=0), np.float16(0), np.float16(np.nan))
        outline = replace(used, signal=row[None], channels=("",), kinds=("eeg",), bads=())
        amplitude = typical_amplitude(recording) if names else math.nan
        return cls(entry, outline, frozenset(names), has_faults, amplitude)


@dataclass
class _Survey:
    runs: list[_RunOutline] = field(default_factory=list)
    failures: dict[RecordingEntry, UserError] = field(default_factory=dict)
    n_unread: int = 0  # in a folder too large to read whole


def _survey_runs(source: FileSource) -> _Survey:
    entries = _sampled(source.entries)
    survey = _Survey(n_unread=len(source.entries) - len(entries))
    for entry in entries:
        try:
            survey.runs.append(_RunOutline.of(entry, source.read(entry).recording))
        except UserError as error:
            survey.failures[entry] = error
            # If the first files all fail, such as for lack of a rate, the others would too.
            if not survey.runs and len(survey.failures) >= min(len(entries), 20):
                raise next(iter(survey.failures.values())) from None
    return survey


def _sampled(entries: list[RecordingEntry]) -> list[RecordingEntry]:
    """Return the recordings to read: all of them, or whole subjects spread over a large folder.

    Of a subject who alone is too large, some runs of every label are kept.
    """
    some = entries[:: math.ceil(len(entries) / 20)]
    size = sum(map(_n_bytes, some)) / len(some)
    most = int(np.clip(_MOST_BYTES / max(size, 1), 4, _MOST_FILES))
    if len(entries) <= most:
        return entries
    subjects = list(dict.fromkeys(entry.subject for entry in entries))
    chosen = set(subjects[:: math.ceil(len(entries) / most)])
    groups = defaultdict(list)
    for entry in entries:
        if entry.subject in chosen:
            groups[entry.subject, entry.session, entry.label].append(entry)
    step = max(1, sum(map(len, groups.values())) // most)
    kept = {entry for group in groups.values() for entry in group[::step]}
    return [entry for entry in entries if entry in kept]


def _n_bytes(entry: RecordingEntry) -> int:
    try:
        return sum(file.stat().st_size for file in files_behind(entry.path))
    except UserError:
        return 0


def _classes(survey: _Survey) -> ClassGuess:
    runs = [run.recording.events for run in survey.runs]
    if survey.runs[0].entry.label is None:
        return guess_classes(runs)
    spelling = common_spellings(event.label for events in runs for event in events)
    counts = Counter(spelling[event.label] for events in runs for event in events)
    return ClassGuess(sorted(counts, key=natural_key), True, counts)


def _first_with_trials(survey: _Survey, guess: ClassGuess) -> RecordingEntry:
    wanted = set(guess.classes)
    for run in survey.runs:
        if any(wanted & {event.label, *event.aliases} for event in run.recording.events):
            return run.entry
    return survey.runs[0].entry


def _on_other_runs(survey: _Survey, shown: Recording) -> list[str]:
    said = set(map(gist, shown.notes))
    notes = [note for run in survey.runs for note in run.recording.notes if gist(note) not in said]
    failures = [
        f"{entry.origin}: " + " ".join(str(error).replace(str(entry.path), "it").splitlines()[:2])
        for entry, error in survey.failures.items()
    ]
    return [*merged_notes(failures)[:_MOST_REMARKS], *merged_notes(notes)[:_MOST_REMARKS]]


@dataclass
class _Suggestion:
    options: dict[str, Any] = field(default_factory=dict)
    lacks: list[str] = field(default_factory=list)  # what must be supplied before it can run
    doubts: list[str] = field(default_factory=list)  # why it may not be the one that is wanted
    remarks: list[str] = field(default_factory=list)  # why it has an option


def _task(
    source: FileSource,
    survey: _Survey,
    guess: ClassGuess,
    known: dict[str, str] | None,
    shown: Recording,
) -> _Suggestion:
    """Return the options that choose a task and a model."""
    if len(guess.classes) > 1:
        suggestion = _suggest_classes(source, survey, known or guess.classes)
        if not guess.is_sure:
            counts = (f"{label} ({n})" for label, n in guess.candidates.most_common())
            suggestion.doubts.append(
                "It is unclear which events are the classes. The candidates are "
                f"{listing(counts, 20)}; name the right ones in task.classes."
            )
        return suggestion
    targets = shown.channels_of("misc")
    if targets and (bids_levels(source.entries[0].path) or shown.channels_of("ecog")):
        options = {"task": "trajectory", "task.targets": targets}
        return _Suggestion(options | {"model": "pls", "protocol": "blocked_kfold"})
    lack = f"It has {'only one kind of event' if guess.classes else 'no events'}. "
    if pattern := label_pattern([Path(entry.origin) for entry in source.entries]):
        lack += f"If the file names give the classes, add {pattern_option(pattern)}. Otherwise put"
    else:
        lack += "Put"
    lack += (
        " a table with the columns onset (in seconds) and label beside it, as NAME_events.csv, and "
        "name two or more of its labels in task.classes."
    )
    return _Suggestion({"task.classes": ["left", "right"], "model": "csp_lda"}, [lack])


def _suggest_classes(
    source: FileSource, survey: _Survey, classes: list[str] | dict[str, str]
) -> _Suggestion:
    task = ClassTask.parse({"name": "suggested", "classes": classes}, "task")
    suggestion = _Suggestion({"task.classes": classes})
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
    _choose_folds(suggestion, survey, source.entries, fewest)
    _fit_band(suggestion, min(run.recording.sfreq for run in survey.runs))
    _check_runs(suggestion, source, survey, task)
    return suggestion


def _kept_classes(run: _RunOutline, cues: _Cues, window: _Window) -> list[int]:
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


def _window(runs: Sequence[_RunOutline], cues: Sequence[_Cues]) -> _Window:
    """Return the default window, shortened if it overruns the trials or loses many of them."""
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
    if not runs[0].recording.window:
        for limits in (gaps, lengths):
            if limits and (limit := float(np.quantile(limits, 0.1))) < stop - 0.05:
                stop = max(start + _SHORTEST_WINDOW, math.floor(limit * 10) / 10)
    stops = [stop, *(shorter for shorter in (3.0, 2.0, 1.0, 0.5) if start < shorter < stop)]
    cued = list(zip(runs, cues, strict=True))
    kept = [sum(len(_kept_classes(*one, (start, end))) for one in cued) for end in stops]
    return start, next(end for end, n in zip(stops, kept, strict=True) if n >= 0.7 * max(kept))


def _choose_folds(
    suggestion: _Suggestion,
    survey: _Survey,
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
                f"No {what} can be scored: {described}. Move the faulty files away, or select the "
                "others with --pattern."
            )
        else:
            suggestion.lacks.append(
                f"One of the classes {listing(suggestion.options['task.classes'])} has only {most} "
                "complete trial(s) in a session, which is too few to score. Record more trials, or "
                "give a folder with more recording runs. If the folder has several short sessions, "
                "you can merge them by ending the pattern in .{session}."
            )
        return
    if reasons:
        names = dict.fromkeys(owner(entry.subject, entry.session) for entry in entries)
        suggestion.options[f"dataset.{what}s"] = [name for name in names if name not in reasons]
        suggestion.remarks.append(f"The command leaves out the {what}(s) {described}.")
    if min(sound) < _USUAL_FOLDS:
        suggestion.options["protocol.n_folds"] = min(sound)


def _fit_band(suggestion: _Suggestion, sfreq: float) -> None:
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


def _check_runs(
    suggestion: _Suggestion, source: FileSource, survey: _Survey, task: ClassTask
) -> None:
    """Add the benchmark's own errors and notes on runs without trials and on unused labels."""
    subjects = defaultdict(list)
    for run in survey.runs:
        named = replace(run.recording, run=run.entry.run, condition=source.condition_of(run.entry))
        subjects[run.entry.subject].append(named)
    notes = []
    for recordings in subjects.values():
        try:
            require_events(task, recordings)
            notes += notes_on_unused(task, recordings)
        except UserError as error:
            suggestion.lacks.append(f"{error.cause} {error.remedy}")
    suggestion.remarks += merged_notes(notes)[:_MOST_REMARKS]


def _check_people(suggestion: _Suggestion, root: Path, entries: list[RecordingEntry]) -> str | None:
    """Note whether numbered files are people or runs; return a pattern if dates show runs."""
    files = [entry.path for entry in entries]
    suffix = files[0].suffix if len({file.suffix for file in files}) == 1 else ""
    if are_only_numbered(entries):
        suggestion.doubts.append(
            "Each file is taken for a subject. If the files are one person's runs, add "
            f"{pattern_option(ONE_PERSON + suffix)}; each day is then a session."
        )
    elif len({e.subject for e in entries}) == 1 and are_only_numbered(name_by_habit(root, files)):
        suggestion.remarks.append(
            "Judging by their dates, the files are one person's runs, and each day is a session. "
            f"If each file is a different person, use {pattern_option('{subject}' + suffix)}"
        )
        return ONE_PERSON + suffix
    return None


def _suggest_signal_options(
    suggestion: _Suggestion, survey: _Survey, quality: SignalQuality, scale: float
) -> None:
    """Add the options for wrong units, faulty channels and mains noise."""
    amplitudes = {run.entry.origin: run.amplitude * scale for run in survey.runs if run.channels}
    if not amplitudes:
        suggestion.lacks.insert(0, "It has no EEG or ECoG channel that can be used.")
        return
    low, high = PLAUSIBLE_AMPLITUDE
    typical = float(np.median(list(amplitudes.values())))
    factor = mending_factor(typical) if 0 < typical < low or typical > high else 1.0
    if factor != 1:
        suggestion.options["dataset.scale"] = scale * factor
    if odd := [name for name, value in amplitudes.items() if not low <= value * factor <= high]:
        suggestion.lacks.append(
            f"The amplitude of {listing(odd, 5)} is implausible, unlike that of the other runs. "
            "Export these files again in the same units, or move them out of the folder."
        )
    if any(run.has_faulty_channels for run in survey.runs):
        suggestion.options["preprocess.bad_channels"] = "drop"
    slowest = min(run.recording.sfreq for run in survey.runs)
    if lines := [hertz for hertz in quality.mains if 2 * hertz < slowest]:
        suggestion.options["preprocess.mains"] = lines[0]
