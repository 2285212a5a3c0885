"""EEG and iEEG in the Brain Imaging Data Structure."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, ClassVar, Literal

import pandas as pd
from pydantic import Field

from rolandic.common.errors import UserError
from rolandic.common.settings import Texts
from rolandic.common.storage import digest
from rolandic.data.formats.discovery.naming import RecordingEntry
from rolandic.data.formats.limits import parsing
from rolandic.data.formats.suffixes import bare_name
from rolandic.data.formats.tables.table import read_table
from rolandic.data.recording import Recording
from rolandic.data.source import choose
from rolandic.data.sources.file_source import FileSource
from rolandic.data.task import Task

_DATATYPES = ["eeg", "ieeg"]
_EXTENSIONS = [".edf", ".bdf", ".vhdr", ".set", ".fif", ".mefd", ".EDF", ".BDF"]


class Bids(FileSource):
    recordings_chosen_by: ClassVar[str] = "dataset.tasks"

    tasks: Texts | None = Field(
        default=None,
        description="The `task-` part of the file names. Without it all are read, but a class that "
        "occurs in several is refused.",
    )
    datatype: Literal["eeg", "ieeg"] | None = Field(
        default=None, description="`eeg` or `ieeg`, where the dataset has both."
    )

    def find_entries(self, root: Path) -> list[RecordingEntry]:
        paths = self._chosen_paths(root)
        places = Counter((path.subject, path.session, path.run) for path in paths)
        entries = []
        for path in paths:
            file, run = Path(path.fpath), path.run or "1"
            if places[path.subject, path.session, path.run] > 1:
                parts = (path.task, path.acquisition, path.processing, path.run)
                run = "-".join(filter(None, parts))
            origin = file.relative_to(root).as_posix()
            entries.append(RecordingEntry(file, origin, path.subject, path.session or "1", run))
        return entries

    def recordings(self, subject: str, task: Task) -> Iterator[Recording]:
        days = self._days(subject)
        for recording in super().recordings(subject, task):
            yield replace(recording, day=days.get(recording.session))

    def condition_of(self, entry: RecordingEntry) -> str | None:
        """Tasks that the user has named together count as one."""
        return None if self.tasks else super().condition_of(entry)

    def public_name(self) -> str | None:
        """Its DOI, less the version."""
        with suppress(OSError, ValueError, AttributeError):
            description = json.loads((self.root_path / "dataset_description.json").read_bytes())
            if doi := re.search(r"10\.\d{4,}/\S+", str(description.get("DatasetDOI"))):
                return re.sub(r"\.v[\d.]+$", "", doi[0]).casefold()
        return None

    def fingerprint(self, subject: str, task: Task) -> str:
        dates = list(map(str, self._listed_dates(self.chosen_entries(subject)).values()))
        return digest([super().fingerprint(subject, task), self._days(subject), dates])

    def _chosen_paths(self, root: Path) -> list[Any]:
        import mne_bids

        kinds = [self.datatype] if self.datatype else _DATATYPES
        with parsing(root, "a BIDS dataset"):
            paths = mne_bids.find_matching_paths(
                root, datatypes=kinds, suffixes=kinds, extensions=_EXTENSIONS, ignore_nosub=True
            )
        if not paths:
            raise UserError(
                f"{root} has no BIDS recordings, such as sub-01/{kinds[0]}/"
                f"sub-01_task-move_{kinds[0]}.edf.",
                "Point dataset.root at the folder that holds the sub-* folders, or use "
                "dataset=files.",
            )
        if len({path.datatype for path in paths}) > 1:
            raise UserError(f"{root} has both EEG and iEEG.", "Add dataset.datatype=eeg or ieeg.")
        present = sorted({path.task or "" for path in paths})
        tasks = choose(self.tasks, present, "task", str(root))
        # The first part of a split FIF file brings the others with it.
        return [p for p in paths if (p.task or "") in tasks and p.split in (None, "1", "01")]

    def dates(self, entries: list[RecordingEntry]) -> dict[RecordingEntry, datetime | None]:
        # Anonymisation shifts the tables' dates and the headers' apart, so they are never mixed.
        listed = self._listed_dates(entries)
        return listed if any(listed.values()) else super().dates(entries)

    def _listed_dates(self, entries: list[RecordingEntry]) -> dict[RecordingEntry, datetime | None]:
        """From the scans tables, or else from the subject's table of sessions."""
        scans = {
            folder: self._times(folder, "scans", "filename")
            for folder in {entry.path.parents[1] for entry in entries}
        }
        sessions = {
            folder: self._times(folder, "sessions", "session_id")
            for folder in {one.parent for one in scans if one.name.startswith("ses-")}
        }
        dates = {}
        for entry in entries:
            folder = entry.path.parents[1]
            of_session = sessions.get(folder.parent, {}).get(folder.name)
            dates[entry] = scans[folder].get(bare_name(entry.path)) or of_session
        return dates

    def _times(self, folder: Path, suffix: str, key: str) -> dict[str, datetime | None]:
        files = sorted(folder.glob(f"sub-*_{suffix}.tsv"))
        if not (files and (table := read_table(files[0], self, lambda row: "acq_time" in row))):
            return {}
        times = pd.Series(table.named("acq_time"), dtype=str)
        parsed = pd.to_datetime(times, format="ISO8601", errors="coerce", utc=True)
        return {
            bare_name(Path(name)): time.to_pydatetime(warn=False)
            for name, time in zip(table.named(key), parsed, strict=True)
            if pd.notna(time)
        }

    def _days(self, subject: str) -> dict[str, float]:
        """Each session's days since the first, from the tables."""
        listed = self._listed_dates([entry for entry in self.entries if entry.subject == subject])
        days: dict[str, int] = {}
        for entry, date in listed.items():
            if date:
                days[entry.session] = min(
                    date.toordinal(), days.get(entry.session, date.toordinal())
                )
        return {name: float(day - min(days.values())) for name, day in days.items()}
