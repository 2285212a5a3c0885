"""Tasks whose trials are cut at cues."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from pydantic import Field, field_validator

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing, override
from rolandic.common.settings import Text, Texts
from rolandic.common.text import folded
from rolandic.data.layout import Goal
from rolandic.data.preprocessing.intake import (
    KEEP_MARKED,
    TOUCH_DEAD,
    TOUCH_MARKED,
    judge_windows,
    outlasted,
)
from rolandic.data.recording import Event, Recording
from rolandic.data.task import Cuts, Task
from rolandic.data.tasks.class_guess import guess_classes

DEFAULT_WINDOW = (0.0, 4.0)


class ClassTask(Task):
    """Classes are numbered in the order given here, never in the order of events or files."""

    goal: ClassVar[Goal] = "classes"
    one_for_each_cue: ClassVar[bool] = True
    fewest_classes: ClassVar[int] = 2

    classes: dict[Text, Texts] = Field(
        description="A list of event labels, or a mapping from each class to the labels that "
        "stand for it. It replaces the preset."
    )
    window: tuple[float, float] | None = Field(
        default=None,
        description="The start and stop in seconds from the cue, both included, as in MNE. "
        "Without it, the window starts at `preprocess.after_cue` and ends with the trial.",
    )

    @field_validator("classes", mode="before")
    @classmethod
    def _name_by_label(cls, classes: Any) -> Any:
        return {str(label): label for label in classes} if isinstance(classes, list) else classes

    @field_validator("classes")
    @classmethod
    def _distinct(cls, classes: dict[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
        if len(classes) < cls.fewest_classes:
            raise ValueError("needs at least two classes, or one under protocol=self_paced")
        owners = Counter(key for labels in classes.values() for key in set(map(folded, labels)))
        if shared := [label for label, count in owners.items() if count > 1]:
            raise ValueError(f"gives '{shared[0]}' to more than one class")
        return classes

    @field_validator("window")
    @classmethod
    def _rising(cls, window: tuple[float, float] | None) -> tuple[float, float] | None:
        if window and window[0] >= window[1]:
            raise ValueError("must start before it ends")
        return window

    @property
    def has_default_window(self) -> bool:
        return self.window is None

    def class_of(self, event: Event) -> int | None:
        for name in (event.label, *event.aliases):
            for number, labels in enumerate(self.classes.values()):
                if folded(name) in map(folded, labels):
                    return number
        return None

    def cues(self, recording: Recording) -> list[tuple[int, int, Event]]:
        """Return the cue's sample, the class and the event, for each event of a class."""
        return [
            (round((event.onset + recording.cue_delay) * recording.sfreq), number, event)
            for event in recording.events
            if (number := self.class_of(event)) is not None
        ]

    def shuffled(self, targets: Array, rng: np.random.Generator) -> Array:
        return rng.permutation(targets)

    def cut(self, recordings: Sequence[Recording]) -> Cuts:
        self._require_every_class(recordings)
        first, names = recordings[0], tuple(self.classes)
        tmin, tmax = self.window or first.window or DEFAULT_WINDOW
        notes = []
        offset = round(tmin * first.sfreq)
        n_times = round(tmax * first.sfreq) - offset + 1
        # Ready-cut trials of 4 s often stop one sample short of 4 s.
        if first.breaks and first.window and round((tmax - first.window[1]) * first.sfreq) == 1:
            n_times -= 1

        rows = []
        markers: dict[str, set[str]] = {name: set() for name in names}
        for index, recording in enumerate(recordings):
            cues, left_out = self._usable_cues(recording, offset, n_times)
            notes += [f"{recording.origin}: left out {n} {why}." for why, n in left_out.items()]
            notes += outlasted(recording, [event for *_, event in cues], tmax)
            for cue, number, event in cues:
                rows.append((index, cue + offset, number, cue / recording.sfreq))
                markers[names[number]].add(event.marker or event.label)
        table = pd.DataFrame(rows, columns=["recording", "start", "target", "onset"])
        if lost := [name for name in names if not markers[name]]:
            remedy = "Choose a task.window that lies inside the recorded signal."
            is_marked = any(recording.bad_spans for recording in recordings)
            raise UserError(
                f"subject {first.subject} has no usable trial of {listing(lost)} for the window "
                f"{tmin:g} to {tmax:g} s. {' '.join(notes[-3:])}",
                f"{remedy} {KEEP_MARKED}" if is_marked else remedy,
            )
        return Cuts(
            recording=table["recording"].to_numpy(np.int64),
            starts=table["start"].to_numpy(np.int64),
            targets=table["target"].to_numpy(np.int64),
            meta=table[["onset"]],
            n_times=n_times,
            tmin=offset / first.sfreq,
            outputs=names,
            markers={name: sorted(found) for name, found in markers.items()},
            notes=tuple(notes),
        )

    def _usable_cues(
        self, recording: Recording, offset: int, n_times: int
    ) -> tuple[list[tuple[int, int, Event]], Counter[str]]:
        """Return the `cues` of whole and unambiguous trials, and count the others by reason."""
        by_sample: dict[int, list[tuple[int, Event]]] = {}
        for cue, number, event in self.cues(recording):
            by_sample.setdefault(cue, []).append((number, event))
        samples = sorted(by_sample)
        verdicts = judge_windows(recording, np.array(samples, np.int64) + offset, n_times, offset)
        reasons = {
            "run past the start or end of the file": verdicts.outside,
            TOUCH_DEAD: verdicts.dead,
            "cross a gap": verdicts.broken,
            TOUCH_MARKED: verdicts.marked,
        }
        cues, left_out = [], Counter[str]()
        for index, cue in enumerate(samples):
            found = by_sample[cue]
            if len({number for number, _ in found}) > 1:
                left_out["event(s) of different classes at the same sample"] += len(found)
            elif why := [reason for reason, lost in reasons.items() if lost[index]]:
                left_out[f"trial(s) that {why[0]}"] += 1
            else:
                cues.append((cue, *found[0]))
                left_out["repeat(s) of an event at the same sample"] += len(found) - 1
        return cues, +left_out

    def _require_every_class(self, recordings: Sequence[Recording]) -> None:
        events = [event for recording in recordings for event in recording.events]
        found = {self.class_of(event) for event in events}
        missing = [
            " or ".join(f"'{label}'" for label in labels)
            for number, labels in enumerate(self.classes.values())
            if number not in found
        ]
        if not missing:
            return
        first = recordings[0]
        where = first.origin if len(recordings) == 1 else f"subject {first.subject}"
        counts = Counter(event.label for event in events)
        if not counts:
            raise UserError(
                f"{where} has no events.",
                "Put a table with the columns onset and label beside each recording, "
                "as NAME_events.csv. Where the names of files or folders give the classes, put "
                "{label} in dataset.pattern; `rolandic inspect` suggests how.",
            )
        likely = guess_classes([recording.events for recording in recordings]).classes
        present = listing(f"'{label}' ({count})" for label, count in sorted(counts.items()))
        raise UserError(
            f"{where} has no events named {missing[0]}. It has {present}.",
            f"Try: {override('task.classes', likely)}"
            if len(likely) > 1
            else "A task needs two classes: add the other class's recordings to dataset.root.",
        )
