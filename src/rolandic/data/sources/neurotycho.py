"""NeuroTycho's food-tracking sessions: a monkey's ECoG, with motion capture of both arms."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import Field, PositiveInt

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.common.settings import OneOrMore, Text, Texts
from rolandic.common.storage import digest, file_digest
from rolandic.common.text import natural_key
from rolandic.data.formats.arrays import neurotycho_session as files
from rolandic.data.recording import Recording, Targets
from rolandic.data.source import Source, choose
from rolandic.data.task import Task

# Such as 20100705S1_Epidural-ECoG+Food-Tracking_B_Kentaro+Shimoda_mat_ECoG64-Motion6
_PUBLISHED_NAME = re.compile(r"(?P<session>[0-9]{8}[^_]*)_[^_]+_(?P<subject>[^_]+)_.+")
_CHANNEL_COUNT = re.compile(r"ECoG([0-9]{1,3})-Motion")
_SHOULDERS, _WRISTS = ("LSHO", "RSHO"), ("LWRI", "RWRI")


@dataclass(frozen=True)
class _Session:
    folder: Path
    subject: str
    name: str
    recorded: date | None

    @classmethod
    def of(cls, folder: Path) -> Self:
        recorded = None
        with suppress(ValueError):
            recorded = date.fromisoformat(re.sub(r"[^0-9]", "", folder.name[:10])[:8])
        if match := _PUBLISHED_NAME.fullmatch(folder.name):
            return cls(folder, match["subject"], match["session"], recorded)
        return cls(folder, "1", folder.name, recorded)

    @property
    def stated_channels(self) -> int:
        """The number of channels in the folder's name, as in ECoG64, or else 0."""
        return int(match[1]) if (match := _CHANNEL_COUNT.search(self.folder.name)) else 0


class NeuroTycho(Source):
    root: Text | None = Field(
        default=None, description="One session's folder, or a folder of them."
    )
    markers: Texts = Field(
        default=("LSHO", "LELB", "LWRI", "RSHO", "RELB", "RWRI"),
        description="The order of `MotionData`; check it against the session's readme.",
    )
    bad_channels: Annotated[tuple[PositiveInt, ...], OneOrMore] = Field(
        default=(), description="The numbers of channels to leave out, whose files may be missing."
    )

    def available_subjects(self) -> list[str]:
        return sorted({session.subject for session in self._all_sessions()}, key=natural_key)

    def fingerprint(self, subject: str, task: Task) -> str:
        # The folder's name gives the number of channels to expect, and stands in the notes.
        return digest(
            [
                [one.folder.name, one.name, self._day(one), *map(file_digest, self._files(one))]
                for one in self._chosen_sessions(subject)
            ]
        )

    def recordings(self, subject: str, task: Task) -> Iterator[Recording]:
        for session in self._chosen_sessions(subject):
            self._files(session)
            clock, count = files.read_clock(session.folder), self._n_channels(session)
            times, tracks = files.read_motion(session.folder, self.markers, clock)
            extract = f"{session.folder.name} has files for only its first {count} channels."
            yield Recording(
                files.read_signal(session.folder, count, self.bad_channels, len(clock.times)),
                clock.sfreq,
                channels=tuple(f"ch{number}" for number in range(1, count + 1)),
                kinds=("ecog",) * count,
                origin=session.folder.name,
                subject=subject,
                session=session.name,
                breaks=clock.breaks,
                bads=tuple(f"ch{number}" for number in self.bad_channels),
                targets=_relative_to_body(times, tracks, bool(getattr(task, "targets", None))),
                day=self._day(session),
                notes=(extract,) if count < session.stated_channels else (),
            )

    def _all_sessions(self) -> list[_Session]:
        remedy = "Set dataset.root to a session's folder, or to a folder of them."
        if self.root is None:
            raise UserError("dataset.root is not set.", remedy)
        if not (root := Path(self.root).expanduser().resolve()).is_dir():
            raise UserError(f"dataset.root, {self.root}, is not a folder.", remedy)
        # An archive often unpacks into a second folder inside its own.
        folders = [root] if _is_session(root) else [*root.glob("*/"), *root.glob("*/*/")]
        sessions = [_Session.of(folder) for folder in folders if _is_session(folder)]
        if not sessions:
            raise UserError(f"{root} holds no ECoG_ch1.mat, ECoG_time.mat or Motion.mat.", remedy)
        counts = Counter((one.subject, one.name) for one in sessions)
        distinct = [
            replace(one, name=one.folder.relative_to(root).as_posix())
            if counts[one.subject, one.name] > 1
            else one
            for one in sessions
        ]
        return sorted(distinct, key=lambda one: (one.recorded or date.max, natural_key(one.name)))

    def _sessions_of(self, subject: str) -> list[_Session]:
        return [session for session in self._all_sessions() if session.subject == subject]

    def _chosen_sessions(self, subject: str) -> list[_Session]:
        choose(self.runs, ["1"], "run", self.name)
        by_name = {session.name: session for session in self._sessions_of(subject)}
        names = choose(self.sessions, list(by_name), "session", f"subject {subject}")
        return [by_name[name] for name in names]

    def _day(self, session: _Session) -> int | None:
        dates = [one.recorded for one in self._sessions_of(session.subject) if one.recorded]
        return (session.recorded - min(dates)).days if session.recorded else None

    def _n_channels(self, session: _Session) -> int:
        """Count the channels. The last file may be missing, so names and other sessions count."""
        folders = [session.folder]
        if not session.stated_channels:
            folders = [one.folder for one in self._sessions_of(session.subject)]
        highest = max((n for folder in folders for n in files.channel_numbers(folder)), default=0)
        # Half of the stated channels or fewer is an extract, not a loss.
        is_extract = 2 * highest <= session.stated_channels
        return highest if is_extract else max(highest, session.stated_channels)

    def _files(self, session: _Session) -> list[Path]:
        numbers = range(1, self._n_channels(session) + 1)
        wanted = [number for number in numbers if number not in self.bad_channels]
        return files.session_files(session.folder, wanted)


def _is_session(folder: Path) -> bool:
    has_clock = any((folder / name).is_file() for name in (files.TIME_FILE, files.MOTION_FILE))
    return has_clock or bool(files.channel_numbers(folder))


def _relative_to_body(times: Array, tracks: dict[str, Array], every_marker: bool) -> Targets:
    """Return the wrists' tracks, or every marker's, from midway between the shoulders."""
    shoulders = [tracks[name] for name in _SHOULDERS if name in tracks]
    wanted = [name for name in tracks if every_marker or name in _WRISTS]
    if not shoulders or not wanted:
        raise UserError(
            f"dataset.markers ({listing(tracks)}) lacks a {'wrist' if shoulders else 'shoulder'}.",
            "Name the shoulders LSHO and RSHO, and the wrists LWRI and RWRI.",
        )
    body = np.mean(shoulders, axis=0)
    names = tuple(f"{marker}_{axis}" for marker in wanted for axis in "xyz")
    return Targets(names, times, np.hstack([tracks[marker] - body for marker in wanted]))
