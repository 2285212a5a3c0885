"""Reads EEG and iEEG datasets in the Brain Imaging Data Structure (BIDS)."""

import json
import os
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import cache, cached_property
from pathlib import Path
from typing import ClassVar, Literal, NamedTuple

import pandas as pd
from pydantic import Field

from rolandic.common.errors import UserError, listing
from rolandic.common.settings import Texts
from rolandic.common.storage import digest
from rolandic.data.formats.discovery.bids_sidecars import bids_levels, entities, sidecar
from rolandic.data.formats.discovery.folder import candidate_files, without_strays
from rolandic.data.formats.discovery.naming import RecordingEntry, distinct
from rolandic.data.formats.file_names import READERS, bare_name, suffix_of
from rolandic.data.formats.open_recording import Reading
from rolandic.data.formats.tables.table import read_table
from rolandic.data.recording import Recording
from rolandic.data.source import choose
from rolandic.data.sources.files import FileSource, may_be_data
from rolandic.data.task import Task

_RUN_ENTITIES = ("task", "acquisition", "processing", "run", "recording", "split")


class _Listed(NamedTuple):
    """What the tables of scans and of sessions say of one recording."""

    date: datetime | None
    absent: str | None  # a note on the other recordings in its scans table that are missing


class Bids(FileSource):
    recordings_chosen_by: ClassVar[str] = "dataset.tasks"

    tasks: Texts | None = Field(
        default=None,
        description="The BIDS tasks to read, as in the `task-` part of the file names. By default, "
        "all tasks are read, but a class that occurs in several tasks is refused.",
    )
    datatype: Literal["eeg", "ieeg"] | None = Field(
        default=None, description="Which data to read if the dataset has both: `eeg` or `ieeg`."
    )

    def find_entries(self, root: Path) -> list[RecordingEntry]:
        from mne_bids import get_entities_from_fname

        files, skipped = self._search(root)
        names = {file: get_entities_from_fname(file.name, on_error="ignore") for file in files}
        present = sorted({name["task"] or "" for name in names.values()})
        tasks = choose(self.tasks, present, "task", str(root))
        entries = []
        for file in (file for file in files if (names[file]["task"] or "") in tasks):
            path = file.relative_to(root)
            subject, session = (folder.partition("-")[2] for folder in path.parts[:2])
            run = names[file]["run"] or "1"
            entries.append(RecordingEntry(file, path.as_posix(), subject, session, run))
        used = {entry.origin.partition("/")[0] for entry in entries}
        unused = [folder for folder in sorted(root.glob("sub-*")) if folder.name not in used]
        self.pass_over(root, skipped | dict.fromkeys(unused, "it contains no recording to read"))
        places = Counter((entry.subject, entry.session, entry.run) for entry in entries)
        for number, entry in enumerate(entries):
            if places[entry.subject, entry.session, entry.run] > 1:
                run = "-".join(filter(None, map(names[entry.path].get, _RUN_ENTITIES)))
                entries[number] = replace(entry, run=run)
        return distinct(entries)

    def recordings(self, subject: str, task: Task) -> Iterator[Recording]:
        days, notes = self._days(subject), self._absent_scans(subject)
        for recording in super().recordings(subject, task):
            yield replace(recording, day=days.get(recording.session)).noting(notes)
            notes = []

    def read(self, entry: RecordingEntry, task: Task | None = None) -> Reading:
        later = {one for one in entities(entry.path) if one.startswith("split-")} - {"split-1"}
        if later and (table := sidecar(entry.path, "events")) and not later <= entities(table):
            raise UserError(
                f"{entry.origin} continues another file, and the onsets in {table.name} count from "
                "the start of that other file.",
                "Join the parts, or give each part a table of its own.",
            )
        return super().read(entry, task)

    def condition_of(self, entry: RecordingEntry) -> str | None:
        """Return the recording's BIDS task. Tasks that the user has named together count as one."""
        return None if self.tasks else super().condition_of(entry)

    def public_name(self) -> str | None:
        """Return the dataset's DOI without its version."""
        with suppress(OSError, ValueError, AttributeError):
            description = json.loads((self.root_path / "dataset_description.json").read_bytes())
            if doi := re.search(r"10\.\d{4,}/\S+", str(description.get("DatasetDOI"))):
                return re.sub(r"\.v[\d.]+$", "", doi[0]).casefold()
        return None

    def fingerprint(self, subject: str, task: Task) -> str:
        dates = list(map(str, self.days_by(self.chosen_entries(subject))))
        from_tables = [self._days(subject), dates, self._absent_scans(subject)]
        return digest([super().fingerprint(subject, task), *from_tables])

    def _search(self, root: Path) -> tuple[list[Path], dict[Path, str]]:
        """Return the recordings, readable or not, and why other files are passed over."""
        kinds = [self.datatype] if self.datatype else ["eeg", "ieeg"]
        found = [file for one in sorted(root.glob("sub-*/")) for file in candidate_files(one)]
        named = [file for file in found if file.parent.name in kinds and bids_levels(file)]
        files = [file for file in named if suffix_of(file) != ".json"]
        if not files:
            raise UserError(
                f"{root} has no BIDS recordings, such as sub-01/{kinds[0]}/"
                f"sub-01_task-move_{kinds[0]}.edf.",
                "Point dataset.root at the folder that holds the sub-* folders, or use "
                "dataset=files.",
            )
        if len({file.parent.name for file in files}) > 1:
            raise UserError(f"{root} has both EEG and iEEG.", "Add dataset.datatype=eeg or ieeg.")
        skipped = without_strays([file for file in files if suffix_of(file) in READERS])[1]
        for file in sorted(set(named).difference(files)):
            if not any(entities(file) <= entities(one) for one in files):
                skipped[file] = "the recording that it describes is missing"
        for file in (file for file in found if not bids_levels(file)):
            is_signal = suffix_of(file) in READERS.keys() - {".tsv"} or "eeg." in file.name
            is_near = file.parent.name.startswith(("sub-", "ses-", *kinds))
            if file.name.startswith(("ses-", *kinds)) and not file.suffix:
                skipped[file] = "it cannot be listed"
            elif is_signal and is_near and may_be_data(file):
                skipped[file] = "not named or placed as BIDS requires"
        return [file for file in files if file not in skipped], skipped

    def dates(self, entries: list[RecordingEntry]) -> dict[RecordingEntry, datetime | None]:
        # Anonymisation shifts the tables' dates and the headers' apart, so they are never mixed.
        listed = dict(zip(entries, self.days_by(entries), strict=True))
        return listed if any(listed.values()) else super().dates(entries)

    def days_by(self, entries: list[RecordingEntry]) -> list[datetime | None]:
        # The headers often bear the time of the conversion to BIDS.
        return [listed.date for listed in self._listed(entries)]

    def _days(self, subject: str) -> dict[str, float]:
        """Return each session's days since the first, from the tables."""
        entries = self.entries_of(subject)
        listed = zip(entries, self.days_by(entries), strict=True)
        dated = sorted((date.toordinal(), entry.session) for entry, date in listed if date)
        return {session: float(day - dated[0][0]) for day, session in reversed(dated)}

    def _absent_scans(self, subject: str) -> list[str]:
        """Return notes on the recordings that the scans tables list, but that are not there."""
        return sorted({one.absent for one in self._listed(self.entries_of(subject)) if one.absent})

    def _listed(self, entries: list[RecordingEntry]) -> list[_Listed]:
        """Look each recording up in its scans table, or else in the subject's table of sessions."""
        read, known = cache(self._read_times), self._looked_up
        for path in (entry.path for entry in entries if entry.path not in known):
            of_runs, absent = read(sidecar(path, "scans"), "filename")
            of_sessions, _ = read(sidecar(path, "sessions"), "session_id")
            date = of_runs.get(bare_name(path)) or of_sessions.get(path.parents[1].name)
            known[path] = _Listed(date, absent)
        return [known[entry.path] for entry in entries]

    @cached_property
    def _looked_up(self) -> dict[Path, _Listed]:
        return {}

    def _read_times(self, file: Path | None, key: str) -> tuple[dict[str, datetime], str | None]:
        """Return a table's times by its column `key`, and a note on listed files that are gone."""
        table = file and read_table(file, self, lambda row: "acq_time" in row or "filename" in row)
        if not table:
            return {}, None
        names, texts = table.named(key), pd.Series(table.named("acq_time"), dtype=str)
        parsed = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
        times = {
            bare_name(Path(name)): time.to_pydatetime(warn=False)
            for name, time in zip(names, parsed, strict=True)
            if pd.notna(time)
        }
        own = [name for name in names if name.startswith(("eeg/", "ieeg/"))]
        if absent := [name for name in own if not os.path.lexists(table.path.parent / name)]:
            return times, f"{table.path.name} lists {listing(absent)}, which the dataset lacks."
        return times, None
