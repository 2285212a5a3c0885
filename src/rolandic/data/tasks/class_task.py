"""The task whose trials are cut at cues, and its checks on runs and labels that give no trial."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from pydantic import Field, field_validator

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing, override
from rolandic.common.settings import Text, Texts
from rolandic.common.text import folded
from rolandic.data.formats.file_names import READERS, suffix_of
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
from rolandic.data.tasks.class_guess import class_words, guess_classes, words_in

DEFAULT_WINDOW = (0.0, 4.0)

_NO_TASK = re.compile(
    r"(task|pre|post)?(rest(ing)?(state)?|base(line)?|idle|relax(ed|ation)?|rs|e[oc]|eyes?)"
    r"(eeg|e[oc]|(eyes?)?(open|closed?))?|impedances?|noise|empty(room)?|eog|blinks?|sleep"
)
_PART = re.compile(r"(?<=data)\.\d+(?=\.bdf$)")  # Neuracle's parts share one file of events
_CHOICES = "dataset.runs or dataset.sessions."
_MOST_RUNS = 20  # that a remedy lists
_SHORTEST_RUN = 5.0  # seconds; a shorter file is a false start
_SHORTEST_WORD = 4  # shorter words are often one letter apart by design


class ClassTask(Task):
    """A classification task. Its classes are numbered in the order of `classes`."""

    goal: ClassVar[Goal] = "classes"
    one_for_each_cue: ClassVar[bool] = True
    fewest_classes: ClassVar[int] = 2

    classes: dict[Text, Texts] = Field(
        description="A list of event labels, or a mapping from each class to its event labels. It "
        "replaces the classes of the preset."
    )
    window: tuple[float, float] | None = Field(
        default=None,
        description="The start and stop in seconds from the cue, both included, as in MNE. "
        "By default, the window starts at `preprocess.after_cue` and ends with the trial.",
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
                "as NAME_events.csv. If the names of files or folders give the classes, put "
                "{label} in dataset.pattern. `rolandic inspect` suggests a pattern.",
            )
        likely = guess_classes([recording.events for recording in recordings]).classes
        present = listing(f"'{label}' ({count})" for label, count in sorted(counts.items()))
        raise UserError(
            f"{where} has no events named {missing[0]}. It has {present}.",
            f"Try: {override('task.classes', likely)}"
            if len(likely) > 1
            else "A task needs two classes: add the other class's recordings to dataset.root.",
        )


def require_events(task: ClassTask, recordings: Sequence[Recording]) -> None:
    """Refuse a file that has no events beside files that have trials, unless it needs none."""
    with_trials = [one for one in recordings if _has_trials(task, one)]
    # If the trials come from tables, a file needs a table even if it has markers of its own.
    by_table = all(one.tabled for one in with_trials)
    lacking = [
        one
        for one in recordings
        if (not _marked(one) or (by_table and not one.tabled)) and not _needs_none(one, with_trials)
    ]
    if with_trials and lacking:
        others = list(dict.fromkeys(one.run for one in with_trials))
        is_plain = len(others) <= _MOST_RUNS and not any(one.run in others for one in lacking)
        option = override("dataset.runs", others) if is_plain else _CHOICES
        raise UserError(
            f"{listing(one.origin for one in lacking)}: has no events of the task, though "
            f"{with_trials[0].origin} has trials.",
            f"Put its table of events beside it, as NAME_events.tsv, or leave it out with {option}",
        )


def notes_on_unused(task: ClassTask, recordings: Sequence[Recording]) -> list[str]:
    """Return notes on the runs without trials, and on labels that resemble a class's label."""
    notes = []
    # A self-paced task learns idle time from such runs.
    unused = [one for one in recordings if task.one_for_each_cue and not _has_trials(task, one)]
    if unused:
        labels = dict.fromkeys(f"'{e.label[:40]}'" for one in unused for e in _marked(one))
        why = f"the events there are {listing(labels, 6)}" if labels else "there are no events"
        notes.append(f"No trial comes from {listing(one.origin for one in unused)}, as {why}.")
    if strays := _strays(task, recordings):
        counts = Counter(event.label for one in recordings for event in one.events)
        classes = {
            name: [*labels, *(stray for stray in strays if strays[stray] == name)]
            for name, labels in task.classes.items()
        }
        named = listing(f"'{stray}' ({counts[stray]})" for stray in strays)
        notes.append(
            f"The events {named} are left out, but they look like misspelt class labels. To use "
            "them, add "
            f"{override('task.classes', classes)}"
        )
    return notes


def _has_trials(task: ClassTask, recording: Recording) -> bool:
    return any(task.class_of(event) is not None for event in recording.events)


def _marked(recording: Recording) -> list[Event]:
    """Return the events, except those that mark bad signal."""
    return [one for one in recording.events if not re.match(r"(\w+/)?bad", one.label, re.I)]


def _needs_none(recording: Recording, with_trials: Sequence[Recording]) -> bool:
    """Return whether a recording may lack events, as a baseline or a public dataset's run may."""
    origin = recording.origin
    # Ignore words that the runs of the task also have, such as Rest in MIvsRest.
    words = set(words_in(origin)).difference(*(words_in(one.origin) for one in with_trials))
    return (
        suffix_of(Path(origin)) not in READERS
        or recording.n_samples < _SHORTEST_RUN * recording.sfreq
        or any(map(_NO_TASK.fullmatch, words))
        or recording.condition not in {None, *(one.condition for one in with_trials)}
        or any(_PART.sub("", one.origin) == _PART.sub("", origin) for one in with_trials)
    )


def _strays(task: ClassTask, recordings: Sequence[Recording]) -> dict[str, str]:
    """Map each label that looks like a misspelt class to that class."""
    counts = Counter(event.label for one in recordings for event in one.events)
    examples = {event.label: event for one in recordings for event in one.events}
    classes = {label: task.class_of(event) for label, event in examples.items()}
    runs = [{event.label for event in one.events} for one in recordings]
    strays = {}
    for number, (name, labels) in enumerate(task.classes.items()):
        own = {label for label in classes if classes[label] == number}
        for label in (label for label in classes if classes[label] is None):
            # Another class comes about as often, and in the same runs.
            is_slip = 2 * counts[label] <= sum(counts[one] for one in own) or not any(
                label in run and own & run for run in runs
            )
            texts = (label, *examples[label].aliases)
            if any(_is_near(text, one, is_slip=is_slip) for text in texts for one in labels):
                strays[label] = name
    return strays


def _is_near(text: str, label: str, *, is_slip: bool) -> bool:
    """Return whether they differ only in punctuation or, with `is_slip`, by one typing error."""
    if re.findall(r"(?:^-)?\d+", text) != re.findall(r"(?:^-)?\d+", label):
        return False
    bare, wanted = (re.sub(r"[\W_]", "", folded(one)) for one in (text, label))
    if bare == wanted:
        return bool(bare)
    words, meant = (
        set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", one).casefold()))
        for one in (text, label)
    )
    is_long = all(len(word) >= _SHORTEST_WORD for word in meant - words)
    is_word = any(map(class_words, words - meant))
    return is_slip and is_long and not is_word and _is_typo(bare, wanted)


def _is_typo(text: str, meant: str) -> bool:
    """Return whether one letter is extra, missing, swapped or, after the first, wrong."""
    at = next((n for n, (a, b) in enumerate(zip(text, meant, strict=False)) if a != b), None)
    if at is None:
        return abs(len(text) - len(meant)) == 1
    text, meant = text[at:], meant[at:]
    is_swap = text[1::-1] + text[2:] == meant
    return is_swap or text[1:] == meant or text == meant[1:] or (at > 0 and text[1:] == meant[1:])
