"""Reads a lab's own recordings, from one file or a folder. The BIDS source builds on this."""

import logging
import os
import re
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import ClassVar

import pandas as pd
from pydantic import Field

from rolandic.common.errors import UserError, listing
from rolandic.common.settings import Text
from rolandic.common.storage import digest, file_digest
from rolandic.common.text import natural_key, same_name
from rolandic.data.conditions import condition_of_file
from rolandic.data.formats.discovery.dates import days_of, in_order_of_time, recorded_at
from rolandic.data.formats.discovery.folder import GENERAL_PURPOSE, candidate_files, without_strays
from rolandic.data.formats.discovery.naming import (
    NUMBERED_SUBJECT,
    RecordingEntry,
    name_by_habit,
    name_by_pattern,
    pattern_option,
)
from rolandic.data.formats.events.labels import label_text
from rolandic.data.formats.file_names import (
    FOLDER_FORMATS,
    READERS,
    header_of,
    suffix_of,
    unreadable,
)
from rolandic.data.formats.open_recording import Reading, files_behind, read_file, with_label
from rolandic.data.formats.options import ReadOptions
from rolandic.data.formats.tables.table import TABLE_SUFFIXES, participants_in
from rolandic.data.recording import Recording
from rolandic.data.source import Source, choose
from rolandic.data.task import Task

log = logging.getLogger(__name__)

_DOCUMENT = re.compile(
    r"\.(json|md|pdf|docx?|pptx?|html|png|jpe?g|svg|mp4|wav|py|ipynb|m|ya?ml|log|ini|db)$"
    r"|^(readme|licen[cs]e|changes|makefile)",
    re.I,
)

ONE_PERSON = "{run}"  # the pattern under which all files of a folder are one subject's
_CHANGE_OF_CAP = timedelta(minutes=20)  # two people's recordings start further apart


def may_be_data(path: Path) -> bool:
    return not _DOCUMENT.search(path.name)


class FileSource(Source, ReadOptions):
    root: Text | None = Field(default=None, description="The file or folder to read.")

    @abstractmethod
    def find_entries(self, root: Path) -> list[RecordingEntry]:
        """Return every recording below `root`, which exists."""

    @property
    def root_path(self) -> Path:
        if not self.root:
            raise UserError("dataset.root is not set.", "Add dataset.root=PATH to the command.")
        if not (path := Path(self.root).expanduser()).exists():
            raise UserError(f"dataset.root does not exist: {path}", "Check the path.")
        return path

    @cached_property
    def _by_subject(self) -> dict[str, list[RecordingEntry]]:
        """Each subject's recordings in natural order, with the sessions that their names give."""
        found: dict[str, list[RecordingEntry]] = {}
        for entry in sorted(
            self.find_entries(self.root_path),
            key=lambda entry: list(map(natural_key, (entry.subject, entry.session, entry.run))),
        ):
            found.setdefault(entry.subject, []).append(entry)
        return found

    @cached_property
    def entries(self) -> list[RecordingEntry]:
        """All subjects' recordings, in natural order."""
        return [entry for subject in self._by_subject for entry in self.entries_of(subject)]

    def entries_of(self, subject: str) -> list[RecordingEntry]:
        """Return a subject's recordings. If nothing names the sessions, each day is one."""
        entries = self._by_subject.get(subject, [])
        if len(entries) < 2 or any(entry.session for entry in entries):
            return [replace(entry, session=entry.session or "1") for entry in entries]
        pairs = zip(entries, days_of(self.days_by(entries)), strict=True)
        entries = [replace(entry, session=day) for entry, day in pairs]
        return sorted(entries, key=lambda entry: natural_key(entry.session))

    def available_subjects(self) -> list[str]:
        return list(self._by_subject)

    def pass_over(self, root: Path, reasons: Mapping[Path, str]) -> None:
        """Warn of the paths that are skipped. Refuse if a chosen subject's path is unreadable."""
        for path in reasons:
            parts = [part.removeprefix("sub-") for part in path.relative_to(root).parts]
            wanted = self.subjects or parts
            is_chosen = any(same_name(one, part) for one in wanted for part in parts)
            is_closed = path.is_dir() and not os.access(path, os.R_OK | os.X_OK)
            if is_chosen and (is_closed or (not path.suffix and not path.exists())):
                raise UserError(
                    f"{path} may contain recordings, but "
                    + ("you have no permission to read it." if is_closed else "links to nothing."),
                    "Make it readable, move it away, or name the other subjects in "
                    "dataset.subjects.",
                )
        for why in dict.fromkeys(reasons.values()):
            names = (path.relative_to(root) for path in reasons if reasons[path] == why)
            log.warning("Skipped %s: %s.", listing(names), why)

    def recordings(self, subject: str, task: Task) -> Iterator[Recording]:
        chosen = self.chosen_entries(subject)
        dates = self.dates(chosen)
        entries, order_notes = self._in_order(chosen, dates)
        for entry in entries:
            reading = self.read(entry, task)
            yield replace(
                reading.recording.noting(order_notes if entry is entries[0] else ()),
                subject=subject,
                session=entry.session,
                run=entry.run,
                date=dates[entry],
                tabled=any(name.lower().endswith(TABLE_SUFFIXES) for name in reading.event_sources),
                condition=self.condition_of(entry),
            )

    def condition_of(self, entry: RecordingEntry) -> str | None:
        return condition_of_file(entry.origin)

    def dates(self, entries: list[RecordingEntry]) -> dict[RecordingEntry, datetime | None]:
        """Return when each of a subject's recordings began."""
        known = self._header_dates
        known |= {e.path: recorded_at(e.path) for e in entries if e.path not in known}
        return {entry: known[entry.path] for entry in entries}

    def days_by(self, entries: list[RecordingEntry]) -> list[datetime | None]:
        """Return the dates that may divide a subject's runs into sessions."""
        return list(self.dates(entries).values())

    @cached_property
    def _header_dates(self) -> dict[Path, datetime | None]:
        return {}

    def _in_order(
        self, entries: list[RecordingEntry], dates: dict[RecordingEntry, datetime | None]
    ) -> tuple[list[RecordingEntry], tuple[str, ...]]:
        """Sort the entries by time of recording. Also return notes on how the order was found."""
        sessions: dict[str, dict[str, RecordingEntry]] = {}
        for entry in entries:
            sessions.setdefault(entry.session, {})[entry.run] = entry
        starts = {
            name: min(filter(None, map(dates.get, runs.values())), default=None)
            for name, runs in sessions.items()
        }
        names, note = in_order_of_time(starts, self.sessions, "session")
        ordered, notes = [], [note]
        for runs in map(sessions.__getitem__, names):
            run_dates = {run: dates[entry] for run, entry in runs.items()}
            order, note = in_order_of_time(run_dates, self.runs, "run")
            ordered += [runs[run] for run in order]
            notes.append(note)
        return ordered, tuple(dict.fromkeys(filter(None, notes)))

    def read(self, entry: RecordingEntry, task: Task | None = None) -> Reading:
        reading = read_file(entry.path, self, entry.origin)
        if entry.label is None:
            return reading
        window = getattr(task, "window", None)
        recording = with_label(reading, label_text(entry.label), window)
        return reading._replace(recording=recording, event_sources=("its name",))

    def fingerprint(self, subject: str, task: Task) -> str:
        # The dates that may name sessions are part of the content, so they need not be read.
        is_whole = self.sessions is None and self.runs is None
        entries = self._by_subject.get(subject, []) if is_whole else self.chosen_entries(subject)
        contents = {e: digest(list(map(file_digest, files_behind(e.path, self)))) for e in entries}
        return digest([[e.origin, e.session, e.run, contents[e]] for e in entries])

    def participants(self) -> pd.DataFrame | None:
        return participants_in(self.root_path, self) if self.root_path.is_dir() else None

    def chosen_entries(self, subject: str) -> list[RecordingEntry]:
        entries = self.entries_of(subject)
        where = f"subject {subject}"
        present = list(dict.fromkeys(entry.session for entry in entries))
        sessions = choose(self.sessions, present, "session", where)
        entries = [entry for entry in entries if entry.session in sessions]
        runs = choose(self.runs, list(dict.fromkeys(entry.run for entry in entries)), "run", where)
        wanted = set(runs)
        return [entry for entry in entries if entry.run in wanted]


def are_only_numbered(entries: list[RecordingEntry]) -> bool:
    """Return whether each file is taken for a subject only because of a number in its name."""
    return len({entry.subject for entry in entries}) == len(entries) > 1 and all(
        entry.origin.startswith(entry.subject)
        and "/" not in entry.origin
        and re.search(r"\d", entry.subject)
        and not NUMBERED_SUBJECT.fullmatch(entry.subject)
        for entry in entries
    )


class Files(FileSource):
    recordings_chosen_by: ClassVar[str] = "dataset.sessions, dataset.runs or dataset.pattern"

    pattern: Text | None = Field(
        default=None,
        description="A pattern that says which parts of a path are the subject, session, run and "
        "class, such as `{subject}/run{run}.edf` or `{label}/*.csv`. By default, common naming "
        "schemes are recognised.",
    )

    def find_entries(self, root: Path) -> list[RecordingEntry]:
        if not root.is_dir() or suffix_of(root) in FOLDER_FORMATS:
            return self._named(root.parent, [header_of(root)])
        found = list(filter(may_be_data, candidate_files(root)))
        files = [path for path in found if suffix_of(path) in READERS]
        others = [path for path in found if suffix_of(path) not in READERS]
        skipped = dict.fromkeys(others, "the format is not supported (see `rolandic inspect FILE`)")
        used = {above for path in found for above in (path, *path.parents)}
        for folder in sorted(set(root.glob("*/")) - used):
            if NUMBERED_SUBJECT.match(folder.name) or folder.name.startswith("sub-"):
                skipped[folder] = "it contains no recording"
        self.pass_over(root, skipped)
        if not files:
            remedy = f"Point dataset.root at files that end in {listing(READERS, len(READERS))}."
            empty = UserError(f"{root} contains no recording.", remedy)
            raise unreadable(others[0]) if others else empty
        files, skipped = (files, {}) if self.pattern else without_strays(files)
        entries = self._named(root, files)
        unmatched = sorted(set(files) - {entry.path for entry in entries})
        self.pass_over(root, skipped | dict.fromkeys(unmatched, "not matched by dataset.pattern"))
        if self.pattern or len(entries) == 1:
            return entries
        log.info(
            "Found %d recording(s) of %d subject(s); %s is subject %s, session %s, run %s. "
            "If that is wrong, give a pattern such as %s",
            *(len(entries), len({entry.subject for entry in entries}), entries[0].origin),
            *(entries[0].subject, entries[0].session or "1", entries[0].run),
            pattern_option("{subject}/{session}/{run}"),
        )
        return entries

    def _named(self, root: Path, files: list[Path]) -> list[RecordingEntry]:
        if self.pattern:
            return name_by_pattern(root, files, self.pattern)
        entries = name_by_habit(root, files)
        if are_only_numbered(entries) and all(dates := self.days_by(entries)):
            # Over several days, most runs follow another too soon for a change of person.
            steps = pairwise(sorted(filter(None, dates)))
            n_soon = sum(timedelta() < late - early < _CHANGE_OF_CAP for early, late in steps)
            n_days = len(set(days_of(dates)))
            if n_days > 1 and 2 * n_soon > len(entries) - n_days:
                return name_by_pattern(root, files, ONE_PERSON)
        return entries

    def read(self, entry: RecordingEntry, task: Task | None = None) -> Reading:
        try:
            return super().read(entry, task)
        except UserError as error:
            if len(self.entries) == 1 or suffix_of(entry.path) not in GENERAL_PURPOSE:
                raise
            hint = "If it is not a recording, move it, or choose the files with dataset.pattern."
            raise UserError(error.cause, f"{error.remedy}\n{hint}") from error
