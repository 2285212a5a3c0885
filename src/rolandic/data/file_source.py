"""What the sources that read a lab's own folder have in common."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import pandas as pd

from rolandic.common.errors import UserError
from rolandic.common.settings import Text
from rolandic.common.storage import digest, file_digest
from rolandic.common.text import natural_key
from rolandic.data.formats.naming import Entry
from rolandic.data.formats.open_recording import files_behind, read_file
from rolandic.data.formats.options import ReadOptions
from rolandic.data.formats.participants import participants_in
from rolandic.data.recording import Recording
from rolandic.data.source import Source, choose
from rolandic.data.task import Task


class FileSource(Source, ReadOptions):
    root: Text | None = None

    @abstractmethod
    def find_entries(self, root: Path) -> list[Entry]:
        """Every recording below `root`, which exists."""

    @property
    def root_path(self) -> Path:
        if not self.root:
            raise UserError("dataset.root is not set.", "Add dataset.root=PATH to the command.")
        if not (path := Path(self.root).expanduser()).exists():
            raise UserError(f"dataset.root does not exist: {path}", "Check the path.")
        return path

    @cached_property
    def entries(self) -> list[Entry]:
        """In natural order."""
        return sorted(
            self.find_entries(self.root_path),
            key=lambda entry: list(map(natural_key, (entry.subject, entry.session, entry.run))),
        )

    def available_subjects(self) -> list[str]:
        return list(dict.fromkeys(entry.subject for entry in self.entries))

    def recordings(self, subject: str, task: Task) -> Iterator[Recording]:
        originals: dict[str, Entry] = {}
        for entry in self.chosen_entries(subject):
            recording = self.read(entry)
            notes = recording.notes
            if (original := originals.setdefault(_content(entry), entry)) != entry:
                notes += (
                    f"{entry.origin} is a copy of {original.origin}. Trials that are both trained "
                    "and tested on flatter every score; remove one of the two.",
                )
            yield replace(
                recording, subject=subject, session=entry.session, run=entry.run, notes=notes
            )

    def read(self, entry: Entry) -> Recording:
        return read_file(entry.path, self, entry.origin).recording

    def fingerprint(self, subject: str, task: Task) -> str:
        entries = self.chosen_entries(subject)
        return digest([[e.origin, e.session, e.run, _content(e)] for e in entries])

    def participants(self) -> pd.DataFrame | None:
        return participants_in(self.root_path, self) if self.root_path.is_dir() else None

    def chosen_entries(self, subject: str) -> list[Entry]:
        entries = [entry for entry in self.entries if entry.subject == subject]
        where = f"subject {subject}"
        present = list(dict.fromkeys(entry.session for entry in entries))
        sessions = choose(self.sessions, present, "session", where)
        entries = [entry for entry in entries if entry.session in sessions]
        runs = choose(self.runs, list(dict.fromkeys(entry.run for entry in entries)), "run", where)
        return [entry for entry in entries if entry.run in runs]


def _content(entry: Entry) -> str:
    return digest([file_digest(file) for file in files_behind(entry.path)])
