"""Which events are cues, and of which class."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass

from rolandic.common.errors import UserError, unknown
from rolandic.common.text import folded
from rolandic.data.recording import Event
from rolandic.runtime.manifest import Manifest

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Cue:
    marker: str
    label: str | None  # None where the marker stood for several classes


class CueReader:
    """Knows each class by its labels in the training files and in the task, or by `chosen`."""

    def __init__(self, manifest: Manifest, chosen: Mapping[str, str] | None = None) -> None:
        self._classes: dict[str, set[str]] = {}
        self._mentioned: set[str] = set()
        self.markers = sorted({text for texts in manifest.markers.values() for text in texts})
        if chosen:
            if manifest.goal != "classes":
                raise UserError("--label names classes, but this model decodes coordinates.")
            if strangers := set(chosen.values()) - set(manifest.outputs):
                raise unknown("class in --label", min(strangers), manifest.outputs)
            self._classes = {folded(marker): {name} for marker, name in chosen.items()}
            self.markers = list(chosen)
        elif manifest.goal == "classes":
            self._learn(manifest)

    def _learn(self, manifest: Manifest) -> None:
        for name, markers in manifest.markers.items():
            for marker in markers:
                self._classes.setdefault(folded(marker), set()).add(name)
        in_task = manifest.training.task.get("classes")
        for name in manifest.outputs:
            labels = in_task.get(name) if isinstance(in_task, dict) else None
            for label in [name, *(labels if isinstance(labels, list) else [])]:
                self._classes.setdefault(folded(str(label)), {name})

    def read(self, event: Event) -> Cue | None:
        for text in (event.label, event.marker, *event.aliases):
            if text is not None and (names := self._classes.get(folded(text))):
                return Cue(text, min(names)) if len(names) == 1 else self._ambiguous(text, names)
        return None

    def _ambiguous(self, marker: str, names: set[str]) -> Cue:
        if marker not in self._mentioned:
            self._mentioned.add(marker)
            log.warning(
                f"'{marker}' stood for {' and '.join(sorted(names))} in different training files, "
                "so its trials are decoded but not scored, and other markers may mislead too. "
                "Say what each one means here with --label MARKER=CLASS."
            )
        return Cue(marker, None)
