"""NeuroTycho's food-tracking experiments: the files of a session, and the dataset."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, PositiveInt

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.common.settings import OneOrMore, Text, Texts
from rolandic.common.storage import digest, file_digest
from rolandic.common.text import natural_key
from rolandic.data.formats.arrays.mat_file import load_mat, numbers
from rolandic.data.formats.limits import check_size
from rolandic.data.recording import Recording, Targets
from rolandic.data.source import Source, choose
from rolandic.data.task import Task

_TIME_FILE, _MOTION_FILE = "ECoG_time.mat", "Motion.mat"
_CHANNEL_FILE = re.compile(r"ECoG_ch([0-9]{1,4})\.mat")
_SLOWEST_RATE = 50.0  # Hz; a clock that seems slower does not count seconds
_UNPACK_AGAIN = "Unpack the session's archive again."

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
        default=None, description="The folder of one session, or a folder of session folders."
    )
    markers: Texts = Field(
        default=("LSHO", "LELB", "LWRI", "RSHO", "RELB", "RWRI"),
        description="The names of the markers in `MotionData`, in order. Check them against the "
        "session's readme.",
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
            clock, count = _read_clock(session.folder), self._n_channels(session)
            times, tracks = _read_motion(session.folder, self.markers, clock)
            extract = f"{session.folder.name} has files for only its first {count} channels."
            yield Recording(
                _read_signal(session.folder, count, self.bad_channels, len(clock.times)),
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
        highest = max((n for folder in folders for n in _channel_numbers(folder)), default=0)
        # Half of the stated channels or fewer is an extract, not a loss.
        is_extract = 2 * highest <= session.stated_channels
        return highest if is_extract else max(highest, session.stated_channels)

    def _files(self, session: _Session) -> list[Path]:
        """Return the files that will be read, or raise an error that says which one is missing."""
        folder = session.folder
        needed = {_MOTION_FILE: "the movement to decode", _TIME_FILE: "the ECoG's clock"}
        for name, held in needed.items():
            if not (folder / name).is_file():
                raise UserError(f"{folder} lacks {name}, which holds {held}.", _UNPACK_AGAIN)
        if not (present := _channel_numbers(folder)):
            raise UserError(f"{folder} has no channel file, such as ECoG_ch1.mat.", _UNPACK_AGAIN)
        wanted = [n for n in range(1, self._n_channels(session) + 1) if n not in self.bad_channels]
        if missing := [number for number in wanted if number not in present]:
            names = listing(f"ECoG_ch{number}.mat" for number in missing)
            raise UserError(
                f"{folder} lacks the channel file(s) {names}.",
                f"{_UNPACK_AGAIN} To continue without those channels, add their numbers to "
                f"dataset.bad_channels, as in 'dataset.bad_channels=[{missing[0]}]'.",
            )
        channels = [folder / f"ECoG_ch{number}.mat" for number in wanted]
        return [folder / _TIME_FILE, folder / _MOTION_FILE, *channels]


class _SessionClock(NamedTuple):
    times: Array  # (samples,) of the ECoG, on the clock that the motion shares
    sfreq: float
    breaks: tuple[int, ...]


def _channel_numbers(folder: Path) -> list[int]:
    matches = (_CHANNEL_FILE.fullmatch(path.name) for path in folder.glob("ECoG_ch*.mat"))
    return sorted(int(match[1]) for match in matches if match)


def _times(variables: dict[str, Any], name: str, path: Path) -> Array:
    times = numbers(variables, name, path, n_axes=1).astype(np.float64)
    steps = np.diff(times)
    if not (len(steps) and np.isfinite(steps).all() and steps.min() >= 0 and np.median(steps) > 0):
        raise UserError(f"{name} in {path} is not a rising series of times.", _UNPACK_AGAIN)
    return times


def _read_clock(folder: Path) -> _SessionClock:
    path = folder / _TIME_FILE
    times = _times(load_mat(path), "ECoGTime", path)
    steps = np.diff(times)
    jumps = steps > 1.5 * np.median(steps)
    if (rate := 1 / steps[~jumps].mean()) < _SLOWEST_RATE:
        raise UserError(
            f"ECoGTime in {path} gives a sampling rate of {rate:.3g} Hz.",
            "Store ECoGTime and MotionTime in seconds.",
        )
    return _SessionClock(times, float(round(rate)), tuple((np.flatnonzero(jumps) + 1).tolist()))


def _read_signal(folder: Path, n_channels: int, skipped: Collection[int], n_samples: int) -> Array:
    """Return (channels, samples) in microvolts, with zeros for the skipped channel numbers."""
    check_size(str(folder), n_channels, n_samples)
    signal = np.zeros((n_channels, n_samples), np.float32)
    for number in sorted(set(range(1, n_channels + 1)) - set(skipped)):
        path = folder / f"ECoG_ch{number}.mat"
        samples = numbers(load_mat(path), f"ECoGData_ch{number}", path, n_axes=1)
        if len(samples) != n_samples:
            raise UserError(
                f"{path} has {len(samples):,} samples, but {_TIME_FILE} has {n_samples:,} times.",
                f"{_UNPACK_AGAIN} Or add {number} to dataset.bad_channels.",
            )
        signal[number - 1] = samples
    return signal


def _read_motion(
    folder: Path, markers: Sequence[str], clock: _SessionClock
) -> tuple[Array, dict[str, Array]]:
    """Return each frame's seconds from the ECoG's start, and each marker's (frames, 3) track."""
    path = folder / _MOTION_FILE
    variables = load_mat(path)
    times, cells = _times(variables, "MotionTime", path), variables.get("MotionData")
    cells = [cells] if isinstance(cells, np.ndarray) and cells.ndim < 3 else cells
    if not isinstance(cells, list) or len(cells) != len(markers):
        found = f"{len(cells)} markers" if isinstance(cells, list) else "no cell array of markers"
        raise UserError(
            f"MotionData in {path} has {found}, but dataset.markers names {len(markers)}: "
            f"{listing(markers)}.",
            "Set dataset.markers to the names in the session's readme, in their order.",
        )
    during = (clock.times[0] <= times) & (times <= clock.times[-1])
    if during.sum() < 2:
        raise UserError(
            f"the clocks in {folder} do not overlap: ECoGTime runs from {clock.times[0]:g} to "
            f"{clock.times[-1]:g} s and MotionTime from {times[0]:g} to {times[-1]:g} s.",
            f"Check that {_MOTION_FILE} belongs to this session, and that both count seconds.",
        )
    tracks = {}
    for name, cell in zip(markers, cells, strict=True):
        track = numbers({name: cell}, name, path, n_axes=2).astype(np.float64)
        if track.shape != (len(times), 3):
            raise UserError(
                f"marker {name} in {path} is {track.shape[0]} x {track.shape[1]}, but MotionTime "
                f"needs {len(times)} x 3.",
                _UNPACK_AGAIN,
            )
        # Motion capture puts a marker that it cannot see at the origin.
        track[(track == 0).all(axis=1)] = np.nan
        tracks[name] = track[during]
    samples = np.interp(times[during], clock.times, np.arange(len(clock.times)))
    return samples / clock.sfreq, tracks


def _is_session(folder: Path) -> bool:
    has_clock = any((folder / name).is_file() for name in (_TIME_FILE, _MOTION_FILE))
    return has_clock or bool(_channel_numbers(folder))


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
