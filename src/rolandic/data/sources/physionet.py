"""PhysioNet's motor movement and imagery, where T1 and T2 mean different things in each run."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Literal

import mne
from pydantic import Field

from rolandic.common.errors import UserError, raise_unless_damage
from rolandic.data.conditions import EXECUTED, IMAGINED
from rolandic.data.formats.limits import noting_warnings
from rolandic.data.mne_raw import annotation_events
from rolandic.data.recording import Event, Recording
from rolandic.data.source import choose
from rolandic.data.sources.moabb import MoabbSource
from rolandic.data.sources.moabb_access import data_root, missing_files, open_dataset
from rolandic.data.task import Task
from rolandic.data.tasks.class_task import ClassTask

log = logging.getLogger(__name__)

_CODE, _DEPOSIT = "PhysionetMotorImagery", "on004362"  # MOABB's and its mirror's names for it
_TASK_RUNS = [str(run) for run in range(3, 15)]  # the first two are baselines
_ONE_FIST = {"imagined": (4, 8, 12), "executed": (3, 7, 11)}
_FISTS_OR_FEET = {"imagined": (6, 10, 14), "executed": (5, 9, 13)}
_ONE_FIST_RUNS = {run for runs in _ONE_FIST.values() for run in runs}
_ONE_FIST_LABELS = {"T0": "rest", "T1": "left_hand", "T2": "right_hand"}
_FISTS_OR_FEET_LABELS = {"T0": "rest", "T1": "hands", "T2": "feet"}
_INTERVAL = (0.0, 3.0)


class PhysionetSource(MoabbSource):
    """MOABB downloads the runs that the task needs, and MNE reads them.

    The trials equal those of MOABB's loader, which takes seconds to import and is slower to read.
    """

    movement: Literal["imagined", "executed"] = Field(
        default="imagined",
        description="Whether to use the runs of `imagined` or `executed` movement. It is ignored "
        "if `runs` is set.",
    )

    def available_subjects(self) -> list[str]:
        return [str(subject) for subject in range(1, 110)]

    def chosen_subjects(self, task: Task | None = None) -> list[str]:
        everyone = super().chosen_subjects(task)
        if self.subjects is not None:
            return everyone
        stored = self._stored()
        on_disk = [s for s in everyone if all(map(Path.is_file, self._paths(s, task, stored)))]
        if on_disk and on_disk != everyone:
            log.info(
                f"Using the {len(on_disk)} of PhysioNet's {len(everyone)} subjects whose runs are "
                "on disk. To use others, set dataset.subjects."
            )
        return on_disk or everyone

    def recordings(self, subject: str, task: Task) -> Iterator[Recording]:
        for run, path in zip(self._runs(task), self._files(subject, task), strict=True):
            labels = _ONE_FIST_LABELS if run in _ONE_FIST_RUNS else _FISTS_OR_FEET_LABELS
            try:
                notes: list[str] = []
                with noting_warnings(notes):
                    raw = mne.io.read_raw_edf(path, verbose="warning")
                events = tuple(
                    Event(event.onset, labels[event.label], event.label, duration=event.duration)
                    for event in annotation_events(raw)
                    if event.label in labels and event.onset > 0  # as MOABB: no opening rest
                )
                recording = self._recording(raw, events, _INTERVAL, subject, "0", str(run))
            except Exception as error:  # MNE raises many types on a damaged file
                raise_unless_damage(error)
                raise UserError(
                    f"cannot read {path}: {error}", "Delete it, so that it is downloaded again."
                ) from None
            is_imagined = run in (*_ONE_FIST[IMAGINED], *_FISTS_OR_FEET[IMAGINED])
            recording = replace(recording, condition=IMAGINED if is_imagined else EXECUTED)
            yield recording.noting(f"{path.name}: {note}" for note in notes)

    def _runs(self, task: Task | None) -> list[int]:
        if self.sessions not in (("1",), None):
            choose(self.sessions, ["0"], "session", self.name)
        if self.runs is not None:
            return list(map(int, choose(self.runs, _TASK_RUNS, "run", self.name)))

        def needs(*labels: str) -> bool:
            events = [Event(0, label) for label in labels]
            return isinstance(task, ClassTask) and any(task.class_of(e) is not None for e in events)

        runs = list(_FISTS_OR_FEET[self.movement]) if needs("hands", "feet") else []
        if needs("left_hand", "right_hand") or not runs:
            runs += _ONE_FIST[self.movement]
        return sorted(runs)

    def _download(self, subject: str, task: Task) -> None:
        dataset, runs = open_dataset(self.name, self.options), self._runs(task)
        dataset.hand_runs = [run for run in runs if run in _ONE_FIST_RUNS]
        dataset.feet_runs = [run for run in runs if run not in _ONE_FIST_RUNS]

        def complete() -> None:
            if not all(map(Path.is_file, self._paths(subject, task, self._stored()))):
                dataset.get_data([int(subject)])

        self._call(complete, dataset, subject)

    def _stored(self) -> dict[str, Path]:
        """Return the runs in the store of MOABB's mirror, by file name."""
        store = data_root(self.root, _CODE.upper()) / "NEMAR" / _DEPOSIT / "sourcedata"
        return {path.name: path for path in store.rglob("S???R??.edf")}

    def _paths(self, subject: str, task: Task | None, stored: Mapping[str, Path]) -> list[Path]:
        name = f"S{int(subject):03d}"
        folder = data_root(self.root, "EEGBCI") / "MNE-eegbci-data/files/eegmmidb/1.0.0" / name
        paths = [folder / f"{name}R{run:02d}.edf" for run in self._runs(task)]
        return [path if path.is_file() else stored.get(path.name, path) for path in paths]

    def _files(self, subject: str, task: Task) -> list[Path]:
        paths = self._paths(subject, task, self._stored())
        if missing := [path for path in paths if not path.is_file()]:
            if not self.download:
                what = f"subject {subject} of {self.name} (such as {missing[0].name})"
                raise missing_files(what, missing[0].parent, "dataset.download is false")
            self._download(subject, task)
            return self._paths(subject, task, self._stored())
        return paths
