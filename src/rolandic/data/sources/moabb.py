"""Reads any of MOABB's motor-imagery datasets, through MOABB's own loaders."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import mne
import numpy as np
from pydantic import Field, PositiveFloat

from rolandic.common.errors import raise_unless_damage
from rolandic.common.settings import Text
from rolandic.common.storage import digest, file_digest
from rolandic.data.conditions import EXECUTED, IMAGINED, movement_in
from rolandic.data.formats.limits import noting_warnings
from rolandic.data.mne_raw import annotation_events, from_raw
from rolandic.data.preprocessing.conform import at_rate
from rolandic.data.quality.health import runs_of
from rolandic.data.recording import JOIN, Event, Recording
from rolandic.data.source import Source, choose
from rolandic.data.sources import moabb_access
from rolandic.data.task import Task

Result = TypeVar("Result")
Sessions = dict[str, dict[str, mne.io.BaseRaw]]  # each session's runs, as MOABB gives them


class MoabbSource(Source):
    root: Text | None = Field(
        default=None,
        description="MNE's download folder. It takes precedence over the folder in MNE's config "
        "file, which is never changed.",
    )
    download: bool = Field(
        default=True, description="Download missing files. Files on disk never need the network."
    )
    sfreq: PositiveFloat | None = Field(
        default=None, description="A rate in Hz to which each run is resampled as it is read."
    )
    first_session: int = Field(
        default=0, description="The number that the dataset's files give to MOABB's session 0."
    )
    options: dict[str, Any] = Field(
        default={},
        description="Keyword arguments for MOABB's dataset class. For example, `{accept:true}` "
        "accepts the dataset's licence.",
    )

    def available_subjects(self) -> list[str]:
        return [
            str(subject)
            for subject in moabb_access.open_dataset(self.name, self.options).subject_list
        ]

    def public_name(self) -> str | None:
        return self.name.replace("-", "_").casefold()

    def content_options(self) -> dict[str, Any]:
        return {k: v for k, v in super().content_options().items() if k != "download"}

    def fingerprint(self, subject: str, task: Task) -> str:
        files = self._files(subject, task)
        return digest([version("moabb"), *(file_digest(path) for path in files)])

    def recordings(self, subject: str, task: Task) -> Iterator[Recording]:
        dataset = moabb_access.open_dataset(self.name, self.options)
        notes: list[str] = []
        raws = self._raws(dataset, subject, notes)
        sessions = {self._session_name(key): raws[key] for key in _by_number(raws) if raws[key]}
        where = f"subject {subject} of {self.name}"
        if not sessions:
            raise moabb_access.unreadable(
                "; ".join([f"MOABB finds no recording of {where}", *notes])
            )
        if len(sessions) < dataset.n_sessions and not self.options:
            notes.append(f"MOABB gives {len(sessions)} of its {dataset.n_sessions} sessions.")
        chosen = choose(self.sessions, list(sessions), "session", where)
        if self.sessions is None and IMAGINED in map(movement_in, chosen):
            executed = [name for name in chosen if movement_in(name) == EXECUTED]
            chosen = [name for name in chosen if name not in executed]
            notes += [
                f"left out the session {name}, in which the movement is executed. To use it, name "
                "it in dataset.sessions."
                for name in executed
            ]
        days = {self._session_name(key): day for key, day in getattr(dataset, "days", {}).items()}
        every_run = list(dict.fromkeys(run for session in chosen for run in sessions[session]))
        runs = choose(self.runs, every_run, "run", where)
        for session in chosen:
            for run in [run for run in _by_number(sessions[session]) if run in runs]:
                raw = sessions[session].pop(run)
                events = _events(dataset, raw)
                recording = self._recording(raw, events, dataset.interval, subject, session, run)
                condition = movement_in(run) or movement_in(session)
                recording = replace(recording, day=days.get(session), condition=condition)
                yield recording.noting(f"{where}: {note}" for note in notes)
                notes = []

    def _call(self, action: Callable[[], Result], dataset: Any, subject: str) -> Result:
        def attempt() -> Result:
            with moabb_access.with_mirror(dataset, int(subject)):
                return action()

        dataset.may_download = self.download
        what = f"subject {subject} of {self.name}"
        fetch = partial(moabb_access.fill_mirror, dataset, int(subject))
        return moabb_access.call_moabb(attempt, what, self.root, self.download, fetch)

    def _files(self, subject: str, task: Task) -> list[Path]:
        dataset = moabb_access.open_dataset(self.name, self.options)
        found = self._call(lambda: dataset.data_path(int(subject)), dataset, subject)
        return moabb_access.subject_files(found, dataset.code, int(subject))

    def _raws(self, dataset: Any, subject: str, notes: list[str]) -> Sessions:
        """Load a subject with MOABB, and add its warnings to `notes`."""

        def read() -> Sessions:
            with mne.use_log_level("warning"), noting_warnings(notes, "moabb"):
                try:
                    steps = _keeping_seams(dataset)
                    (sessions,) = dataset.get_data([int(subject)], process_pipeline=steps).values()
                    return dict(sessions)
                except Exception as error:
                    raise_unless_damage(error)
                    failure = error
            # Some loaders only log why they skip each file, and then raise that there is none.
            raise RuntimeError("; ".join([str(failure), *notes])) from failure

        return self._call(read, dataset, subject)

    def _session_name(self, key: str) -> str:
        return re.sub(r"^[0-9]+", lambda number: str(int(number[0]) + self.first_session), key)

    def _recording(
        self,
        raw: mne.io.BaseRaw,
        events: tuple[Event, ...],
        interval: Sequence[float],
        subject: str,
        session: str,
        run: str,
    ) -> Recording:
        delay, end = map(float, interval)
        recording = from_raw(
            raw,
            f"{self.name} subject {subject}, session {session}, run {run}",
            events=events,
            subject=subject,
            session=session,
            run=run,
            cue_delay=delay,
            window=(0.0, end - delay),
        )
        if raw.preload and not any(raw.filenames):
            recording = _within_trials(_parted_at_padding(recording), end - delay)
            # Some loaders join ready-cut trials class by class, and leave no mark between them.
            recording = replace(recording, in_order=False)
        if self.sfreq is None or self.sfreq == recording.sfreq:
            return recording
        note = f"Resampled from {recording.sfreq:g} to {self.sfreq:g} Hz."
        return at_rate(recording, self.sfreq).noting([note])


def _by_number(keys: Iterable[str]) -> list[str]:
    """Sort MOABB's names of sessions or runs by their leading number, as in 1test."""
    return sorted(keys, key=lambda key: int(re.split(r"[^0-9]", key)[0] or 0))


def _parted_at_padding(recording: Recording) -> Recording:
    """Put breaks at the zeros that MOABB lays between ready-cut trials."""
    zeros = np.asarray(~recording.signal.any(axis=0))
    pads = [(start, stop) for start, stop in runs_of(zeros) if stop - start > 1]
    if len(pads) < max(2, len(recording.events) - 1):
        return recording
    # A trial keeps a few zeros: resampling rounds its edges, and some intervals end a sample late.
    margin, edges = max(4, round(0.02 * recording.sfreq)), set(recording.breaks)
    for start, stop in pads:
        middle = (start + stop) // 2  # where one trial's padding meets the next one's
        edges |= {min(start + margin, middle), middle, max(stop - margin, middle)}
    return replace(recording, breaks=tuple(sorted(edges)))


def _within_trials(recording: Recording, seconds: float) -> Recording:
    """Shorten the window where it would end on the first sample of the next ready-cut trial."""
    n_times = round(seconds * recording.sfreq)
    if recording.trial_length != n_times:
        return recording
    return replace(recording, window=(0.0, (n_times - 1) / recording.sfreq))


def _keeping_seams(dataset: Any) -> Any:
    """Return MOABB's default steps, preceded by one that renames boundaries so that they stay."""
    from sklearn.preprocessing import FunctionTransformer

    def rename(raw: mne.io.BaseRaw) -> mne.io.BaseRaw:
        seams = filter(JOIN.fullmatch, set(raw.annotations.description))
        if names := dict.fromkeys(seams, "BAD boundary"):
            raw.annotations.rename(names)
        return raw

    # No public call gives a dataset's default steps. A test of the seams fails if this moves.
    pipeline = dataset._create_process_pipeline()
    pipeline.steps.insert(0, (pipeline.steps[0][0], FunctionTransformer(rename)))
    return pipeline


def _events(dataset: Any, raw: mne.io.BaseRaw) -> tuple[Event, ...]:
    # MOABB has moved each annotation from its marker to the start of the imagery.
    shift = int(dataset.interval[0] * raw.info["sfreq"]) / raw.info["sfreq"]
    codes, seconds = dataset.event_id, float(dataset.interval[1])
    return tuple(
        Event(event.onset - shift, event.label, str(codes[event.label]), duration=seconds)
        for event in annotation_events(raw)
        if event.label in codes
    )
