"""A lab's own recordings: one file, or a folder of them."""

import logging
import re
from datetime import timedelta
from itertools import pairwise
from pathlib import Path
from typing import ClassVar

from pydantic import Field

from rolandic.common.errors import UserError, listing
from rolandic.common.settings import Text
from rolandic.data.formats.discovery.dates import days_of
from rolandic.data.formats.discovery.folder import GENERAL_PURPOSE, candidate_files, without_strays
from rolandic.data.formats.discovery.naming import (
    NUMBERED_SUBJECT,
    RecordingEntry,
    name_by_habit,
    name_by_pattern,
    pattern_option,
)
from rolandic.data.formats.file_names import (
    FOLDER_FORMATS,
    READERS,
    header_of,
    suffix_of,
    unreadable,
)
from rolandic.data.formats.open_recording import Reading
from rolandic.data.sources.file_source import FileSource, may_be_data
from rolandic.data.task import Task

log = logging.getLogger(__name__)

ONE_PERSON = "{run}"  # the pattern under which all files of a folder are one subject's
_CHANGE_OF_CAP = timedelta(minutes=20)  # two people's recordings start further apart


def are_only_numbered(entries: list[RecordingEntry]) -> bool:
    """Return whether each file passes for a subject by nothing more than a number in its name."""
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
        description="How the paths give subjects, sessions, runs and classes, such as "
        "`{subject}/run{run}.edf` or `{label}/*.csv`. Without it, the usual names are "
        "recognised.",
    )

    def find_entries(self, root: Path) -> list[RecordingEntry]:
        if not root.is_dir() or suffix_of(root) in FOLDER_FORMATS:
            return self._named(root.parent, [header_of(root)])
        found = list(filter(may_be_data, candidate_files(root)))
        files = [path for path in found if suffix_of(path) in READERS]
        others = [path for path in found if suffix_of(path) not in READERS]
        skipped = dict.fromkeys(others, "no reader takes that; `rolandic inspect FILE` tells more")
        used = {above for path in found for above in (path, *path.parents)}
        for folder in sorted(set(root.glob("*/")) - used):
            if NUMBERED_SUBJECT.match(folder.name) or folder.name.startswith("sub-"):
                skipped[folder] = "no recording is there"
        self.pass_over(root, skipped)
        if not files:
            remedy = f"Point dataset.root at files that end in {listing(READERS, len(READERS))}."
            empty = UserError(f"{root} holds no recording.", remedy)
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
            hint = "If it is no recording, move it, or choose the files with dataset.pattern."
            raise UserError(error.cause, f"{error.remedy}\n{hint}") from error
