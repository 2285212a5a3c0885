"""A look at every run of a folder, which keeps only what a command's check needs."""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from rolandic.common.errors import UserError
from rolandic.data.formats.discovery.naming import RecordingEntry
from rolandic.data.formats.open_recording import files_behind
from rolandic.data.preprocessing.intake import screened, with_channels
from rolandic.data.quality.checks import dying_channels, faulty_channels, typical_amplitude
from rolandic.data.recording import BRAIN_KINDS, Recording
from rolandic.data.sources.files import FileSource

_MOST_FILES, _MOST_BYTES = 600, 2 * 10**9


@dataclass(frozen=True)
class RunOutline:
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
class Survey:
    runs: list[RunOutline] = field(default_factory=list)
    failures: dict[RecordingEntry, UserError] = field(default_factory=dict)
    n_unread: int = 0  # in a folder too large to read whole


def survey_runs(source: FileSource) -> Survey:
    entries = _sampled(source.entries)
    survey = Survey(n_unread=len(source.entries) - len(entries))
    for entry in entries:
        try:
            survey.runs.append(RunOutline.of(entry, source.read(entry).recording))
        except UserError as error:
            survey.failures[entry] = error
            # What the first few all lack, such as a rate, the others lack too.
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
