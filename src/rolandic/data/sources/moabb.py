"""Any of MOABB's motor-imagery datasets, through MOABB's own loaders."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar
from unittest import mock

import mne
from pydantic import PositiveFloat

from rolandic.common.settings import Text
from rolandic.common.storage import digest, file_digest
from rolandic.data.conform import at_rate
from rolandic.data.mne_raw import annotation_events, from_raw
from rolandic.data.moabb_access import call_moabb, open_dataset
from rolandic.data.recording import Event, Recording
from rolandic.data.source import Source, choose
from rolandic.data.task import Task

Result = TypeVar("Result")


class MoabbSource(Source):
    root: Text | None = None  # MNE's download folder
    download: bool = True
    sfreq: PositiveFloat | None = None  # resample each run as it is read
    first_session: int = 0  # the number that the dataset's files give to MOABB's session 0
    options: dict[str, Any] = {}  # noqa: RUF012 (pydantic copies defaults)

    def available_subjects(self) -> list[str]:
        return [str(subject) for subject in open_dataset(self.name, self.options).subject_list]

    def content_options(self) -> dict[str, Any]:
        return {k: v for k, v in super().content_options().items() if k != "download"}

    def fingerprint(self, subject: str, task: Task) -> str:
        files = self._files(subject, task)
        return digest([version("moabb"), *(file_digest(path) for path in files)])

    def recordings(self, subject: str, task: Task) -> Iterator[Recording]:
        dataset = open_dataset(self.name, self.options)
        sessions = {
            self._session_name(key): runs for key, runs in self._raws(dataset, subject).items()
        }
        where = f"subject {subject} of {self.name}"
        chosen = choose(self.sessions, list(sessions), "session", where)
        every_run = list(dict.fromkeys(run for session in chosen for run in sessions[session]))
        runs = choose(self.runs, every_run, "run", where)
        for session in chosen:
            for run in [run for run in sessions[session] if run in runs]:
                raw = sessions[session].pop(run)
                events = _events(dataset, raw)
                yield self._recording(raw, events, dataset.interval, subject, session, run)

    def _call(self, action: Callable[[], Result], subject: str) -> Result:
        return call_moabb(action, f"subject {subject} of {self.name}", self.root, self.download)

    def _files(self, subject: str, task: Task) -> list[Path]:
        dataset = open_dataset(self.name, self.options)
        return _files_in(self._call(lambda: dataset.data_path(int(subject)), subject))

    def _raws(self, dataset: Any, subject: str) -> dict[str, dict[str, mne.io.BaseRaw]]:
        read_cnt = mne.io.read_raw_cnt

        def read_lazily(*arguments: Any, **options: Any) -> mne.io.BaseRaw:
            return read_cnt(*arguments, **options | {"preload": False})

        def read() -> dict[str, dict[str, mne.io.BaseRaw]]:
            # Ma2020's loader would hold 15 sessions at 1 kHz in memory at once: about 3 GB.
            with mock.patch(
                "mne.io.read_raw_cnt", read_lazily if self.name == "Ma2020" else read_cnt
            ):
                return dict(dataset.get_data([int(subject)])[int(subject)])

        return self._call(read, subject)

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
        if self.sfreq is None or self.sfreq == recording.sfreq:
            return recording
        note = f"Resampled from {recording.sfreq:g} to {self.sfreq:g} Hz."
        return replace(at_rate(recording, self.sfreq), notes=(note,))


def _events(dataset: Any, raw: mne.io.BaseRaw) -> tuple[Event, ...]:
    # MOABB has moved each annotation from its marker to the start of the imagery.
    shift = int(dataset.interval[0] * raw.info["sfreq"]) / raw.info["sfreq"]
    return tuple(
        Event(event.onset - shift, event.label, str(dataset.event_id[event.label]))
        for event in annotation_events(raw)
        if event.label in dataset.event_id
    )


def _files_in(found: Any) -> list[Path]:
    """MOABB's `data_path` returns a file, a folder, or nested lists of them."""
    if isinstance(found, dict):
        found = list(found.values())
    if isinstance(found, list | tuple):
        return [path for item in found for path in _files_in(item)]
    if found is None:
        return []
    path = Path(str(found))
    return sorted(one for one in (path, *path.rglob("*")) if one.is_file())


SOURCE = MoabbSource
