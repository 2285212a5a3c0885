"""A subject's preprocessed trials, from the cache where it has them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rolandic.common.errors import UserError
from rolandic.common.storage import digest
from rolandic.data.conform import conform, shared_names, usual_rate
from rolandic.data.extract import extract_trials
from rolandic.data.preprocess import Preprocess
from rolandic.data.source import Source
from rolandic.data.task import Task
from rolandic.data.trial_cache import cached_trials, store_trials
from rolandic.data.trials import Trials

# Raise this when the same options and files would give other trials.
TRIALS_VERSION = 1


@dataclass(frozen=True)
class TrialLoader:
    source: Source
    task: Task
    preprocess: Preprocess
    seed: int = 0  # of the shuffle, where the task asks for one

    def key(self, subject: str) -> str:
        """A digest of everything that shapes the subject's trials, before any shuffle."""
        task = {k: v for k, v in self.task.as_json().items() if k not in ("name", "shuffle")}
        return digest(
            [
                TRIALS_VERSION,
                self.source.content_options(),
                self.source.fingerprint(subject, self.task),
                subject,
                # As text, because the order of the classes numbers them.
                str(task),
                self.preprocess.as_json(),
            ]
        )

    def load(self, subject: str) -> Trials:
        key = self.key(subject)
        if (trials := cached_trials(key)) is None:
            recordings = self.source.recordings(subject, self.task)
            targets = getattr(self.task, "targets", None) or ()
            conformed = conform(recordings, self.preprocess, self.source.scale, targets)
            trials = extract_trials(conformed, self.task, self.preprocess)
            store_trials(key, trials)
        if not self.task.shuffle:
            return trials
        rng = np.random.default_rng([self.seed, int(digest(subject), 16)])
        note = "The targets are shuffled (task.shuffle), so every score should be at chance."
        return replace(shuffled(trials, self.task, rng), notes=(*trials.notes, note))

    def cohort(self, subjects: Sequence[str], *, skip_broken: bool = False) -> "Cohort":
        """Settle the channels and rate at which these subjects can be pooled."""
        layouts, notes = {}, []
        for subject in subjects:
            try:
                layouts[subject] = self.load(subject).layout
            except UserError as error:
                if not skip_broken:
                    raise
                notes.append(f"Subject {subject} is left out of the pool: {error.cause}")
        if not layouts:
            raise UserError(" ".join(notes[:1]), "Mend that subject's recordings.")
        channels = shared_names([one.channels for one in layouts.values()], "subjects", notes)
        if not channels:
            raise UserError(
                "the subjects have no channel in common.",
                "Choose subjects with the same montage through dataset.subjects.",
            )
        sfreq = usual_rate(layout.sfreq for layout in layouts.values())
        pooled = replace(
            self, preprocess=self.preprocess.changed(channels=channels, resample=sfreq)
        )
        loaders = {}
        for subject, layout in layouts.items():
            if layout.sfreq != sfreq:
                notes.append(f"Subject {subject}: resampled from {layout.sfreq:g} to {sfreq:g} Hz.")
            fits = (layout.channels, layout.sfreq) == (channels, sfreq)
            loaders[subject] = self if fits else pooled
        return Cohort(loaders, tuple(notes))

    def load_together(self, subjects: Sequence[str]) -> list[Trials]:
        """Each subject's trials, with the same layout."""
        cohort = self.cohort(subjects)
        return cohort.load_all()


@dataclass(frozen=True)
class Cohort:
    """Subjects whose trials load with the same channels and rate."""

    loaders: dict[str, TrialLoader]
    notes: tuple[str, ...]

    def load(self, subject: str) -> Trials:
        trials = self.loaders[subject].load(subject)
        return replace(trials, notes=(*trials.notes, *self.notes))

    def load_all(self) -> list[Trials]:
        parts = [self.load(subject) for subject in self.loaders]
        for subject, part in zip(self.loaders, parts, strict=True):
            if part.layout != parts[0].layout:
                raise UserError(
                    f"subject {subject}'s trials differ from the first subject's in their length "
                    "or their targets.",
                    "Give all subjects the same task.window or task.targets.",
                )
        return parts


def shuffled(trials: Trials, task: Task, rng: np.random.Generator) -> Trials:
    """The same signal with each session's targets shuffled."""
    targets = trials.targets.copy()
    for rows in trials.meta.groupby(["subject", "session"], sort=False).indices.values():
        targets[rows] = task.shuffled(targets[rows], rng)
    return trials.relabelled(targets)
