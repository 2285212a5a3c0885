"""What `rolandic inspect` finds out, and the benchmark command that follows from it."""

import os
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

from rolandic.common.errors import UserError, listing, override
from rolandic.common.notes import gist, merged_notes
from rolandic.common.text import natural_key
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
from rolandic.data.formats.open_recording import Reading
from rolandic.data.formats.options import ReadOptions
from rolandic.data.preprocessing.conform import scaled
from rolandic.data.quality.checks import SignalQuality, assess
from rolandic.data.recording import Recording
from rolandic.data.sources.bids import Bids
from rolandic.data.sources.files import ONE_PERSON, Files, FileSource, are_only_numbered
from rolandic.data.tasks.class_guess import ClassGuess, guess_classes
from rolandic.data.tasks.class_task import notes_on_unused, require_events
from rolandic.workflows.inspect.signal_options import mend_signal
from rolandic.workflows.inspect.suggestion import Suggestion, class_task, suggest_classes
from rolandic.workflows.inspect.survey import Survey, survey_runs

_MOST_REMARKS = 5
# PhysioNet's T1 and T2 mean other movements in other runs, which must not be pooled.
_PHYSIONET_FILE = re.compile(r"S\d{3}(R\d\d)\.edf")
_PHYSIONET_TASKS = (
    (("R04", "R08", "R12"), {"left_hand": "T1", "right_hand": "T2"}),
    (("R06", "R10", "R14"), {"hands": "T1", "feet": "T2"}),
    (("R03", "R07", "R11"), {"left_hand": "T1", "right_hand": "T2"}),
    (("R05", "R09", "R13"), {"hands": "T1", "feet": "T2"}),
)


@dataclass(frozen=True)
class Inspection:
    reading: Reading  # of the first recording that has trials
    quality: SignalQuality
    entries: list[RecordingEntry]  # a folder's recordings
    lacks: list[str]  # what stands between the recording and a benchmark
    doubts: list[str]  # why the command may not be the one that is wanted
    remarks: list[str]  # on the other runs
    command: str


def inspect_path(path: Path, options: ReadOptions, pattern: str | None = None) -> Inspection:
    is_folder = path.is_dir() and suffix_of(path) not in FOLDER_FORMATS
    if not path.is_dir():
        require_file(path)
    source = _source(path, options, pattern)
    entries, known = source.entries, None
    if not pattern and (physionet := _physionet(entries)):
        pattern, known = physionet
        source = _source(path, options, pattern)
    survey = survey_runs(source)
    guess = _classes(survey)
    reading = source.read(_first_with_trials(survey, guess))
    reading = reading._replace(recording=scaled(reading.recording, options.scale))
    quality = assess(reading.recording)

    suggestion, doubts = _task(source, survey, guess, known, reading.recording)
    if not pattern and source.source == "files" and is_folder:
        pattern = _check_people(path, entries, suggestion, doubts)
    mend_signal(suggestion, survey, quality, options.scale)
    settings = {"pattern": pattern} if pattern else {}
    settings |= options.model_dump(exclude_defaults=True)
    words = {
        "dataset": source.source,
        "dataset.root": str(path),
        **{f"dataset.{name}": value for name, value in settings.items()},
        **suggestion.options,
    }
    command = " ".join(["rolandic benchmark", *(override(*word) for word in words.items())])
    remarks = _on_other_runs(survey, reading.recording) + suggestion.remarks
    if known:
        remarks.append("These are PhysioNet's runs; the command keeps to those of one task.")
    if survey.n_unread:
        remarks.append(f"The command is checked on {len(survey.runs)} of the recordings.")
    listed = entries if is_folder else []
    return Inspection(reading, quality, listed, suggestion.lacks, doubts, remarks, command)


def _check_people(
    root: Path, entries: list[RecordingEntry], suggestion: Suggestion, doubts: list[str]
) -> str | None:
    """Note whether numbered files are people or runs; return a pattern if dates show runs."""
    files = [entry.path for entry in entries]
    suffix = files[0].suffix if len({file.suffix for file in files}) == 1 else ""
    if are_only_numbered(entries):
        doubts.append(
            "Each file is taken for a subject. If they are one person's runs, add "
            f"{pattern_option(ONE_PERSON + suffix)}; each day is then a session."
        )
    elif len({e.subject for e in entries}) == 1 and are_only_numbered(name_by_habit(root, files)):
        suggestion.remarks.append(
            "By their dates, the files are one person's runs, and each day is a session. If each "
            f"is another person, use {pattern_option('{subject}' + suffix)}"
        )
        return ONE_PERSON + suffix
    return None


def _check_runs(source: FileSource, survey: Survey, suggestion: Suggestion) -> None:
    """Add what the benchmark would say of runs without trials and of stray labels."""
    task = class_task(suggestion.options["task.classes"])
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


def _on_other_runs(survey: Survey, shown: Recording) -> list[str]:
    said = set(map(gist, shown.notes))
    notes = [note for run in survey.runs for note in run.recording.notes if gist(note) not in said]
    failures = [
        f"{entry.origin}: " + " ".join(str(error).replace(str(entry.path), "it").splitlines()[:2])
        for entry, error in survey.failures.items()
    ]
    return [*merged_notes(failures)[:_MOST_REMARKS], *merged_notes(notes)[:_MOST_REMARKS]]


def _source(path: Path, options: ReadOptions, pattern: str | None) -> FileSource:
    given = {**options.model_dump(exclude_defaults=True), "root": str(path)}
    if not pattern and os.path.lexists(path / "dataset_description.json"):
        return Bids(source="bids", name="bids", **given)
    return Files(source="files", name="files", pattern=pattern, **given)


def _physionet(entries: list[RecordingEntry]) -> tuple[str, dict[str, str]] | None:
    """For PhysioNet's files, return the pattern and classes of the first task that is there."""
    matches = [_PHYSIONET_FILE.fullmatch(entry.path.name) for entry in entries]
    present = {match[1] for match in matches if match}
    for runs, classes in _PHYSIONET_TASKS if all(matches) else ():
        if present & set(runs):
            return "**/{subject}{run:" + "|".join(runs) + "}.edf", classes
    return None


def _classes(survey: Survey) -> ClassGuess:
    runs = [run.recording.events for run in survey.runs]
    if survey.runs[0].entry.label is None:
        return guess_classes(runs)
    spelling = common_spellings(event.label for events in runs for event in events)
    counts = Counter(spelling[event.label] for events in runs for event in events)
    return ClassGuess(sorted(counts, key=natural_key), True, counts)


def _first_with_trials(survey: Survey, guess: ClassGuess) -> RecordingEntry:
    wanted = set(guess.classes)
    for run in survey.runs:
        if any(wanted & {event.label, *event.aliases} for event in run.recording.events):
            return run.entry
    return survey.runs[0].entry


def _task(
    source: FileSource,
    survey: Survey,
    guess: ClassGuess,
    known: dict[str, str] | None,
    shown: Recording,
) -> tuple[Suggestion, list[str]]:
    """Return the options that choose a task and a model, and the doubts about them."""
    if len(guess.classes) > 1:
        doubt = (
            "It cannot tell which events are the classes. The candidates are "
            f"{listing((f'{label} ({n})' for label, n in guess.candidates.most_common()), 20)}; "
            "name the right ones in task.classes."
        )
        suggestion = suggest_classes(survey, source.entries, known or guess.classes)
        _check_runs(source, survey, suggestion)
        return suggestion, [] if guess.is_sure else [doubt]
    targets = shown.channels_of("misc")
    if targets and (bids_levels(source.entries[0].path) or shown.channels_of("ecog")):
        options = {"task": "trajectory", "task.targets": targets}
        return Suggestion(options | {"model": "pls", "protocol": "blocked_kfold"}), []
    lack = f"It has {'only one kind of event' if guess.classes else 'no events'}. "
    if pattern := label_pattern([Path(entry.origin) for entry in source.entries]):
        lack += f"If its names give the classes, add {pattern_option(pattern)}. Otherwise put"
    else:
        lack += "Put"
    lack += (
        " a table with the columns onset (in seconds) and label beside it, as NAME_events.csv, and "
        "name two or more of its labels in task.classes."
    )
    return Suggestion({"task.classes": ["left", "right"], "model": "csp_lda"}, [lack]), []
