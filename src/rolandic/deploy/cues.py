"""Maps a session's events to classes, and counts how often the model predicts the cued class."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rolandic.analysis.metrics import chance_accuracy
from rolandic.common.errors import UserError, listing, unknown
from rolandic.common.text import folded
from rolandic.data.formats.events.labels import aliases_of, label_text
from rolandic.data.recording import Event
from rolandic.deploy.manifest import Manifest

log = logging.getLogger(__name__)

_MOST_UNKNOWN = 10  # unknown markers to report, since some programs make every marker unique


@dataclass(frozen=True)
class Cue:
    marker: str
    label: str | None  # None where the marker stood for several classes
    by_name: bool = False  # the marker matches a class's name, but no marker of the training files


class CueReader:
    """Finds the class that an event cues, from the markers that the model was trained on.

    If `chosen` is given, it maps markers to classes and replaces the training markers.
    """

    def __init__(self, manifest: Manifest, chosen: Mapping[str, str] | None = None) -> None:
        self._classes: dict[str, set[str]] = defaultdict(set)
        self._names: dict[str, set[str]] = {}
        self._mentioned: set[str] = set()
        self._unknown: set[str] = set()
        self._has_classes = manifest.goal == "classes"
        self.markers = sorted({text for texts in manifest.markers.values() for text in texts})
        if chosen:
            if not self._has_classes:
                raise UserError("--label names classes, but this model decodes coordinates.")
            names = _class_names(manifest) | {folded(name): name for name in manifest.outputs}
            if unknown_names := {name for name in chosen.values() if folded(name) not in names}:
                raise unknown("class in --label", min(unknown_names), manifest.outputs)
            self._classes = {folded(key): {names[folded(name)]} for key, name in chosen.items()}
            self.markers = list(chosen)
        elif self._has_classes:
            self._learn(manifest)
        self._aliases: dict[str, set[str]] = defaultdict(set)
        for marker in self.markers:
            for alias in aliases_of(marker):
                self._aliases[folded(alias)].update(self._classes.get(folded(marker), ()))

    def _learn(self, manifest: Manifest) -> None:
        for name, markers in manifest.markers.items():
            for marker in markers:
                self._classes[folded(marker)].add(name)
        self._names = {label: {name} for label, name in _class_names(manifest).items()}

    def read(self, event: Event) -> Cue | None:
        own = [text for text in (event.label, event.marker) if text is not None]
        texts = [*own, *event.aliases]
        # An alias is never compared with an alias, or `Response/1` would match `Stimulus/S  1`.
        for known, candidates in (self._classes, texts), (self._aliases, own), (self._names, texts):
            for text in candidates:
                if names := known.get(folded(text)):
                    if len(names) > 1:
                        return self._ambiguous(text, names)
                    return Cue(text, min(names), by_name=known is self._names)
        return None

    def own_events(self, events: Sequence[Event]) -> tuple[Event, ...]:
        """Drop the events that only match a class's name, if the training markers occur too.

        Such events then mark something else, such as an instruction a second before the cue.
        """
        cues = [self.read(event) for event in events]
        if all(cue is None or cue.by_name for cue in cues):
            return tuple(events)
        return tuple(e for e, cue in zip(events, cues, strict=True) if not (cue and cue.by_name))

    def read_marker(self, text: str) -> Cue | None:
        """Return the cue of a live marker. An unknown marker is reported when it first occurs."""
        label = label_text(text)
        cue = self.read(Event(0.0, label, aliases=aliases_of(label)))
        is_new = folded(label) not in self._unknown and len(self._unknown) < _MOST_UNKNOWN
        if cue is None and label and is_new and self._has_classes:
            self._unknown.add(folded(label))
            is_last = len(self._unknown) == _MOST_UNKNOWN
            more = " Further unknown markers will not be reported." if is_last else ""
            log.warning(
                f"Ignoring the marker '{label}': the model's cues are {listing(self.markers)}. "
                f"To use other markers as cues, add --label MARKER=CLASS.{more}"
            )
        return cue

    def _ambiguous(self, marker: str, names: set[str]) -> Cue:
        if marker not in self._mentioned:
            self._mentioned.add(marker)
            log.warning(
                f"'{marker}' stood for {' and '.join(sorted(names))} in different training files, "
                "so its trials are decoded but not scored. Other markers may be ambiguous too. Use "
                "--label MARKER=CLASS to say what each marker means in this recording."
            )
        return Cue(marker, None)


def _class_names(manifest: Manifest) -> dict[str, str]:
    """Map each class's name and task labels, in folded spelling, to the class."""
    in_task, names = manifest.training.task.get("classes"), dict[str, str]()
    for name in manifest.outputs:
        labels = in_task.get(name) if isinstance(in_task, dict) else None
        for label in [name, *(labels if isinstance(labels, list) else [])]:
            names.setdefault(folded(str(label)), name)
    return names


class Tally:
    """Counts the correct predictions on cued trials."""

    def __init__(self, classes: tuple[str, ...]) -> None:
        self._classes = classes
        self._truth: list[int] = []
        self.hits = 0

    def add(self, label: str, prediction: str) -> None:
        self._truth.append(self._classes.index(label))
        self.hits += label == prediction

    @property
    def trials(self) -> int:
        return len(self._truth)

    @property
    def accuracy(self) -> float:
        return self.hits / self.trials

    @property
    def chance(self) -> float:
        """Return the accuracy that guessing exceeds at most 5 % of the time."""
        return chance_accuracy(np.array(self._truth))

    def __str__(self) -> str:
        return (
            f"accuracy {self.accuracy:.1%} ({self.hits} of {self.trials} trials); "
            f"chance reaches {self.chance:.1%}"
        )
