"""Loads a subject's preprocessed trials, from the cache if they are there.

The cache holds one NumPy archive for each subject, whose checksums reveal damage.
"""

import errno
import json
import logging
import struct
import zipfile
from collections.abc import Iterator
from dataclasses import astuple, dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
import pandas as pd

from rolandic.common.arrays import Array
from rolandic.common.code_digest import TRIALS, our_code, users_code
from rolandic.common.errors import UserError
from rolandic.common.storage import atomic_path, cache_folder, digest
from rolandic.data.conditions import require_one_condition
from rolandic.data.datasets import about
from rolandic.data.fingerprints import Fingerprint, traces
from rolandic.data.folds import TrainingPeriod
from rolandic.data.layout import Layout
from rolandic.data.overlap import Overlap, single_class_groups
from rolandic.data.preprocessing.conform import conform
from rolandic.data.preprocessing.extract import extract_trials
from rolandic.data.preprocessing.options import CUE_SECONDS, IcaOptions, Preprocess
from rolandic.data.recording import Recording
from rolandic.data.source import Source
from rolandic.data.task import Task
from rolandic.data.tasks.trial_window import Part, late_part, on_same_cues
from rolandic.data.trials import Eog, Intake, Trials
from rolandic.data.windows import ArrayFile, SlidingWindows, StoredWindows, file_stamp

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrialLoader:
    """Combines a dataset, a task and the preprocessing, and loads one subject's trials."""

    source: Source
    task: Task
    preprocess: Preprocess
    seed: int = 0  # of the shuffle, where the task asks for one
    period: TrainingPeriod | None = None  # all that ICA and EOG regression may learn from
    part: Part | None = None  # of each trial, for the cue control
    accept: tuple[str, ...] = ()  # the risks that the user takes
    notes: tuple[str, ...] = ()  # on how several datasets were combined; added to all trials

    def at_home(self, subject: str) -> tuple["TrialLoader", str]:
        """Return the loader of the subject's own dataset and labels, and their name there."""
        key, source, name = self.source.home(subject)
        if not (key or source.labels):
            return self, subject
        preprocess = self.preprocess.changed(ica=self.preprocess.ica.within(key))
        task, source = source.labelled(self.task), source.changed(labels=None)
        return replace(self, source=source, task=task, preprocess=preprocess, notes=()), name

    def without_cleaning(self) -> "TrialLoader":
        """Return the loader without ICA and EOG regression, which learn from the signal."""
        plain = self.preprocess.changed(eog_regression=False, ica=IcaOptions())
        return replace(self, preprocess=plain)

    def key(self, subject: str) -> str:
        """Return a digest of everything that the subject's trials depend on, except the shuffle."""
        own, name = self.at_home(subject)
        with about(self.source.home(subject).key):
            return own._key(name)

    def _key(self, subject: str) -> str:
        task = {k: v for k, v in self.task.as_json().items() if k not in ("name", "shuffle")}
        return digest(
            [
                our_code(*TRIALS),
                users_code(type(self.source).__module__),
                self.source.content_options(),
                self.source.fingerprint(subject, self.task),
                subject,
                # As text, because the order of the classes numbers them.
                str(task),
                self.preprocess.as_json(),
                *([astuple(self.period)] if self.period else []),
                *([self.part] if self.part else []),
                *{"conditions"} & set(self.accept),
            ]
        )

    def load(self, subject: str, *, on_disk: bool = False) -> Trials:
        """Return the subject's trials. With `on_disk`, windows stay in the cache until indexed."""
        (own, name), dataset = self.at_home(subject), self.source.home(subject).key
        with about(dataset):
            trials = own._unshuffled(name, own.key(name), on_disk)
        if dataset:
            meta = trials.meta.assign(subject=subject)
            trials = replace(trials, meta=meta, notes=(*self.notes, *trials.notes))
        if "eyes" in self.accept:
            trials = replace(trials, eog=None)
        if not self.task.shuffle:
            return trials
        rng = np.random.default_rng([self.seed, int(digest(subject), 16)])
        note = "The targets are shuffled (task.shuffle), so every score should be at chance."
        return replace(shuffled(trials, self.task, rng), notes=(*trials.notes, note))

    def _unshuffled(self, subject: str, key: str, on_disk: bool) -> Trials:
        if (trials := _cached_trials(key, on_disk=on_disk)) is None:
            trials = self._extracted(subject)
            _store_trials(key, trials)
            if on_disk:
                trials = _cached_trials(key, on_disk=True) or trials
        if isinstance(trials.windows, StoredWindows):
            cast(ArrayFile, trials.windows.parts[0]).restore = partial(self._again, subject, key)
        return trials

    def _extracted(self, subject: str) -> Trials:
        if self.part is not None:
            return self._part(subject)
        source, as_read = self.source, []

        def recordings() -> Iterator[Recording]:
            # The fingerprint is taken before any preprocessing.
            for recording in source.recordings(subject, self.task):
                as_read.append(traces(recording))
                yield recording

        targets = getattr(self.task, "targets", None) or ()
        keep_eog = self.task.goal == "classes" and not self.preprocess.as_moabb
        conformed = conform(recordings(), self.preprocess, source.scale, targets, keep_eog=keep_eog)
        require_one_condition(as_read, self.task, source.recordings_chosen_by, self.accept)
        fingerprint = Fingerprint.of(as_read)
        return extract_trials(conformed, self.task, self.preprocess, self.period, fingerprint)

    def _part(self, subject: str) -> Trials:
        if self.task.goal != "classes":
            raise UserError(
                "controls.cue needs cued trials, and a trajectory has no cue.",
                "Leave controls.cue out.",
            )
        plain = replace(self, part=None, task=self.task.changed(shuffle=False))
        plain = replace(plain, accept=tuple(set(self.accept) - {"eyes"}))  # the cache serves both
        if self.part == "late":
            return late_part(plain.load(subject))
        early = replace(plain, task=plain.task.changed(window=(0.0, CUE_SECONDS)))
        return on_same_cues(early.load(subject), plain.load(subject))

    def _again(self, subject: str, key: str) -> ArrayFile | Array:
        """Rebuild the windows of a cache entry that was removed or replaced while in use."""
        if not _path(key).is_file() and self.key(subject) != key:
            raise UserError(
                f"subject {subject}'s recordings changed, and their cached trials were removed, "
                "while they were in use.",
                "Run the command again.",
            )
        windows = self._unshuffled(subject, key, on_disk=True).windows
        return windows.parts[0] if isinstance(windows, StoredWindows) else windows[:]


def shuffled(trials: Trials, task: Task, rng: np.random.Generator) -> Trials:
    """Return the same trials with each session's targets shuffled.

    Blocks of one class stay whole: with labels that changed inside them, scores would
    scatter less than real ones do, and a permutation test's p would be too small.
    """
    targets = trials.targets.copy()
    overlapping = task.goal == "classes" and Overlap.of(trials).exists
    for rows in trials.meta.groupby(["subject", "session"], sort=False).indices.values():
        if overlapping and (groups := single_class_groups(trials, rows)) is not None:
            firsts = rows[np.unique(groups, return_index=True)[1]]
            targets[rows] = task.shuffled(targets[firsts], rng)[groups]
        else:
            targets[rows] = task.shuffled(targets[rows], rng)
    return trials.relabelled(targets)


def _path(key: str) -> Path:
    return cache_folder() / "trials" / f"{key}.npz"


def _store_trials(key: str, trials: Trials) -> None:
    """Write the trials to the cache. If that fails, warn and continue."""
    assert trials.intake is not None
    assert trials.fingerprint is not None
    header = {
        "key": key,
        "layout": trials.layout.as_json(),
        "meta": trials.meta.to_dict("list"),
        "intake": vars(replace(trials.intake, cleaning=None)),
        "positions": {name: list(map(float, xy)) for name, xy in trials.positions.items()},
        "notes": trials.notes,
        "span": trials.span,
        "implanted": trials.implanted,
        "eog": trials.eog and trials.eog.channels,
        "recordings": trials.fingerprint.recordings,
    }
    arrays: dict[str, Any] = {
        "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
        "targets": trials.targets,
        "marks": trials.fingerprint.marks,
    }
    if isinstance(trials.windows, SlidingWindows):
        arrays |= {"signal": trials.windows.signal, "starts": trials.windows.starts}
    else:
        arrays["windows"] = np.ascontiguousarray(trials.windows[:])
    if trials.eog is not None:
        arrays["eog"] = trials.eog.windows
    if trials.intake.cleaning is not None:
        arrays["cleaning"] = trials.intake.cleaning
    try:
        with atomic_path(_path(key)) as scratch:
            np.savez(scratch, **arrays)
    except OSError as error:
        log.warning(
            "cannot cache trials (%s). Set ROLANDIC_CACHE to another folder.", error.strerror
        )


def _cached_trials(key: str, *, on_disk: bool = False) -> Trials | None:
    """Return the entry, unless absent or damaged. With `on_disk`, its windows are read lazily."""
    try:
        with _path(key).open("rb") as file, np.load(file) as archive:
            trials = _unpack(key, dict(archive))
            if on_disk and isinstance(windows := trials.windows, np.ndarray):
                start = _end_of("windows.npy", archive.zip, file) - windows.nbytes
                stamp = file_stamp(file.fileno())
                where = ArrayFile(_path(key).absolute(), start, windows.shape, windows.dtype, stamp)
                trials = replace(trials, windows=StoredWindows.of(where))
            return trials
    except (FileNotFoundError, NotADirectoryError):
        return None
    except MemoryError:
        raise
    except Exception as error:  # damage surfaces as zip, zlib, JSON, key and value errors alike
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            log.warning("cannot read the cache entry %s (%s).", _path(key), error.strerror)
        else:
            log.warning("rebuilding the damaged cache entry %s.", _path(key))
        return None


def _end_of(name: str, archive: zipfile.ZipFile, file: IO[bytes]) -> int:
    """Return the offset of a zip member's end. Its 30-byte header ends in two fields' lengths."""
    member = archive.getinfo(name)
    if member.compress_type != zipfile.ZIP_STORED:
        raise ValueError("the entry is compressed")
    file.seek(member.header_offset + 26)
    start: int = member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
    return start + member.file_size


def _unpack(key: str, arrays: dict[str, Any]) -> Trials:
    header = json.loads(arrays["header"].tobytes())
    if header["key"] != key:
        raise ValueError("the entry belongs to another key")
    layout = Layout(**header["layout"])
    windows = arrays.get("windows")
    if windows is None:
        windows = SlidingWindows(arrays["signal"], arrays["starts"], layout.n_times)
    intake = header["intake"]
    intake |= {"channels": tuple(intake["channels"]), "cleaning": arrays.get("cleaning")}
    return Trials(
        windows,
        arrays["targets"],
        pd.DataFrame(header["meta"]),
        layout,
        Intake(**intake),
        {name: tuple(xy) for name, xy in header["positions"].items()},
        tuple(header["notes"]),
        span=header["span"],
        eog=Eog(tuple(header["eog"]), arrays["eog"]) if header["eog"] else None,
        implanted=header["implanted"],
        fingerprint=Fingerprint(arrays["marks"], tuple(map(tuple, header["recordings"]))),
    )
