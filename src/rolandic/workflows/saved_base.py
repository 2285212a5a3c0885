"""A saved base, and whether it can serve a new recording: its classes, channels, rate, window."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from rolandic.common.errors import UserError, listing, override
from rolandic.common.text import folded
from rolandic.data.channels import sensorimotor, standard_name, standard_names
from rolandic.data.class_task import ClassTask
from rolandic.data.layout import Layout
from rolandic.data.task import Task
from rolandic.models.fbcnet_transfer import FBCNetTransfer
from rolandic.models.transfer.analytic_bank import frame_times
from rolandic.models.transfer.base import Base
from rolandic.runtime.manifest import Manifest
from rolandic.runtime.model_folder import read_folder

_MAKE_A_BASE = "Give the `out` folder of `rolandic train model=fbcnet_transfer` on many subjects."
_LEFT, _RIGHT = tuple("135"), tuple("246")


@dataclass(frozen=True)
class SavedBase:
    manifest: Manifest
    decoder: FBCNetTransfer

    @classmethod
    def read(cls, folder: Path) -> Self:
        if folder.is_file():
            raise UserError(f"init is {folder}, which is a file.", _MAKE_A_BASE)
        manifest, pipeline = read_folder(folder)
        decoder = pipeline.decoder
        if not isinstance(decoder, FBCNetTransfer) or not decoder.base.trained:
            raise UserError(
                f"init is {folder}, which holds no base: it is {manifest.model.name}, trained on "
                f"subject(s) {listing(manifest.training.subjects)}.",
                _MAKE_A_BASE,
            )
        return cls(manifest, decoder)

    @property
    def window(self) -> tuple[float, float]:
        return self.decoder.layout.tmin, self.decoder.layout.tmax

    def class_order(self, task: Task) -> list[int]:
        """The base's number for each class of the task. They match by name or by label."""
        learned = ClassTask.parse(self.manifest.training.task, "task").classes
        wanted = task.classes if isinstance(task, ClassTask) else {}
        order = [
            number
            for name, labels in wanted.items()
            for number, known in enumerate(self.manifest.outputs)
            if folded(known) in map(folded, (name, *labels))
            or folded(name) in map(folded, learned.get(known, ()))
        ]
        if len(order) != len(wanted) or sorted(order) != list(range(len(learned))):
            raise UserError(
                f"the base decodes {listing(learned)}, but the task has "
                f"{listing(wanted) or 'no classes'}.",
                "Name the base's classes, each with its labels in your files, as in "
                f"{override('task.classes', learned)}.",
            )
        return order

    def shared_channels(self, recorded: Layout) -> tuple[str, ...]:
        """The recording's channels that the base knows, if they can show what it has learned."""
        known = standard_names(self.decoder.layout.channels)
        shared = tuple(name for name in recorded.channels if standard_name(name) in known)
        if lack := self._lack(standard_names(shared), known):
            raise UserError(
                f"the base cannot work on these channels: it needs {lack}, and the recording has "
                f"{listing(recorded.channels, 24)}.",
                f"The base knows {listing(known, 256)}. Record with more of those, or train "
                "without init.",
            )
        return shared

    def _lack(self, shared: Sequence[str], known: Sequence[str]) -> str | None:
        if not (motor := sensorimotor(known)):
            return None if 2 * len(shared) >= len(known) else "at least half of its channels"
        sides = [_LEFT, _RIGHT] if self.decoder.base.mirrored else [(*_LEFT, *_RIGHT)]
        for side in sides:
            needed = [name for name in motor if name.endswith(side)]
            if needed and not set(needed) & set(shared):
                return f"one over the motor cortex ({listing(needed, 18)})"
        return None if len(shared) >= min(2, len(known)) else "at least two of its channels"

    def carried_over(self, layout: Layout, class_order: Sequence[int]) -> Base:
        """The base for windows of `layout`, all of whose channels it must know."""
        design = self.decoder.design
        if (highest := max(high for _, high in design.bands)) >= layout.sfreq / 2:
            raise UserError(
                f"the base reads up to {highest:g} Hz, which a recording at {layout.sfreq:g} Hz "
                "cannot hold.",
                f"Record at more than {2 * highest:g} Hz, or pretrain with lower bands.",
            )
        former, times = frame_times(design.layout), frame_times(layout)
        if times[0] > former[-1] or times[-1] < former[0]:
            raise UserError(
                f"task.window is {layout.tmin:g} to {layout.tmax:g} s, outside the base's "
                f"{self.window[0]:g} to {self.window[1]:g} s.",
                "Leave task.window out, and the base's is used.",
            )
        known = standard_names(design.layout.channels)
        kept = [known.index(name) for name in standard_names(layout.channels)]
        base = self.decoder.base.on_channels(kept, design.shrinkage)
        return base.on_frames(former, times).on_classes(class_order)

    def notes(self, recorded: Layout, dataset: str, subject: str) -> list[str]:
        training, known = self.manifest.training, standard_names(self.decoder.layout.channels)
        unknown = [name for name in recorded.channels if standard_name(name) not in known]
        n_shared = recorded.n_chans - len(unknown)
        notes = []
        if n_shared < len(known):
            notes.append(
                f"The recording has {n_shared} of the base's {len(known)} channels; "
                "its filters are projected onto those."
            )
        if unknown:
            notes.append(f"The base does not know {listing(unknown)}, which the model leaves out.")
        if dataset == training.dataset and subject in training.subjects and not training.base:
            notes.append(
                f"The base has learned from a subject {subject} of {dataset}. If that is this "
                "person, the expected score is too high."
            )
        if training.simulated:
            notes.append("The base was trained on simulated data.")
        if not self.decoder.base.trust.any():
            notes.append("The base did not beat chance on its subjects, so it counts for nothing.")
        return notes
