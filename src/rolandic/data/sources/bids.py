"""EEG and iEEG in the Brain Imaging Data Structure."""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from rolandic.common.errors import UserError, listing, override
from rolandic.common.settings import Texts
from rolandic.common.storage import digest
from rolandic.data.file_source import FileSource
from rolandic.data.formats.limits import parsing
from rolandic.data.formats.naming import Entry
from rolandic.data.formats.table import read_table
from rolandic.data.recording import Recording
from rolandic.data.source import choose
from rolandic.data.task import Task

log = logging.getLogger(__name__)

_DATATYPES = ["eeg", "ieeg"]
_EXTENSIONS = [".edf", ".bdf", ".vhdr", ".set", ".fif", ".mefd", ".EDF", ".BDF"]


class Bids(FileSource):
    tasks: Texts | None = None  # the `task-` part of the file names
    datatype: Literal["eeg", "ieeg"] | None = None

    def find_entries(self, root: Path) -> list[Entry]:
        paths = self._chosen_paths(root)
        places = Counter((path.subject, path.session, path.run) for path in paths)
        entries = []
        for path in paths:
            file, run = Path(path.fpath), path.run or "1"
            if places[path.subject, path.session, path.run] > 1:
                parts = (path.task, path.acquisition, path.processing, path.run)
                run = "-".join(filter(None, parts))
            origin = file.relative_to(root).as_posix()
            entries.append(Entry(file, origin, path.subject, path.session or "1", run))
        return entries

    def recordings(self, subject: str, task: Task) -> Iterator[Recording]:
        days = self._days(subject)
        for recording in super().recordings(subject, task):
            yield replace(recording, day=days.get(recording.session))

    def fingerprint(self, subject: str, task: Task) -> str:
        return digest([super().fingerprint(subject, task), self._days(subject)])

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
        if self.tasks is None and len(tasks) > 1:
            example = override("dataset.tasks", tasks[:1])
            log.warning("Pooling the BIDS tasks %s. To choose: %s", listing(tasks), example)
        # The first part of a split FIF file brings the others with it.
        return [p for p in paths if (p.task or "") in tasks and p.split in (None, "1", "01")]

    def _days(self, subject: str) -> dict[str, float]:
        """Each session's days since the first, from the scans tables."""
        dates = {}
        for entry in self.entries:
            if entry.subject == subject and entry.session not in dates:
                scans = sorted(entry.path.parents[1].glob("sub-*_scans.tsv"))
                table = scans and read_table(scans[0], self, lambda cells: "acq_time" in cells)
                times = pd.Series(table.named("acq_time") if table else [], dtype=str)
                parsed = pd.to_datetime(times, format="ISO8601", errors="coerce", utc=True)
                dates[entry.session] = parsed.min()
        known = {name: date.normalize() for name, date in dates.items() if pd.notna(date)}
        return {name: float((date - min(known.values())).days) for name, date in known.items()}


SOURCE = Bids
