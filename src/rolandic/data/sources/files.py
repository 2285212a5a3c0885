"""A lab's own recordings: one file, or a folder of them."""

import logging
from pathlib import Path
from typing import ClassVar

from pydantic import Field

from rolandic.common.errors import UserError, listing
from rolandic.common.settings import Text
from rolandic.data.formats.discovery.folder import GENERAL_PURPOSE, candidate_files, without_strays
from rolandic.data.formats.discovery.naming import RecordingEntry, name_by_habit, name_by_pattern
from rolandic.data.formats.discovery.patterns import pattern_option
from rolandic.data.formats.open_recording import Reading
from rolandic.data.formats.suffixes import FOLDER_FORMATS, READERS, header_of, suffix_of
from rolandic.data.sources.file_source import FileSource
from rolandic.data.task import Task

log = logging.getLogger(__name__)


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
            root, files = root.parent, [header_of(root)]
        elif not (files := candidate_files(root)):
            raise UserError(
                f"{root} holds no recording.",
                f"Point dataset.root at files that end in {listing(READERS, len(READERS))}.",
            )
        if self.pattern:
            return name_by_pattern(root, files, self.pattern)
        files, skipped = without_strays(files)
        if skipped:
            reasons = (f"{file.relative_to(root)} ({why})" for file, why in skipped.items())
            log.warning("Passed over %s. dataset.pattern chooses the files.", listing(reasons, 6))
        if len(entries := name_by_habit(root, files)) == 1:
            return entries
        log.info(
            "Found %d recording(s) of %d subject(s); %s is subject %s, session %s, run %s. "
            "If that is wrong, give a pattern such as %s",
            *(len(entries), len({entry.subject for entry in entries}), entries[0].origin),
            *(entries[0].subject, entries[0].session, entries[0].run),
            pattern_option("{subject}/{session}/{run}"),
        )
        return entries

    def read(self, entry: RecordingEntry, task: Task | None = None) -> Reading:
        try:
            return super().read(entry, task)
        except UserError as error:
            if len(self.entries) == 1 or suffix_of(entry.path) not in GENERAL_PURPOSE:
                raise
            hint = "If it is no recording, move it, or choose the files with dataset.pattern."
            raise UserError(error.cause, f"{error.remedy}\n{hint}") from error
