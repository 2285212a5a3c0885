"""A subject's preprocessed trials, from the cache where it has them."""

from collections.abc import Iterator
from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.code_digest import TRIALS, our_code, users_code
from rolandic.common.errors import UserError
from rolandic.common.storage import digest
from rolandic.data.conditions import require_one_condition
from rolandic.data.fingerprints import Fingerprint, traces
from rolandic.data.folds import TrainingPeriod
from rolandic.data.overlap import Overlap, single_class_groups
from rolandic.data.preprocessing.conform import conform
from rolandic.data.preprocessing.extract import extract_trials
from rolandic.data.preprocessing.options import CUE_SECONDS, IcaOptions, Preprocess
from rolandic.data.recording import Recording
from rolandic.data.source import Source
from rolandic.data.task import Task
from rolandic.data.tasks.trial_window import Part, late_part, on_same_cues
from rolandic.data.trial_cache import cached_trials, is_cached, store_trials
from rolandic.data.trials import Trials
from rolandic.data.windows import ArrayFile, StoredWindows


@dataclass(frozen=True)
class TrialLoader:
    source: Source
    task: Task
    preprocess: Preprocess
    seed: int = 0  # of the shuffle, where the task asks for one
    period: TrainingPeriod | None = None  # all that ICA and EOG regression may learn from
    part: Part | None = None  # of each trial, for the cue control
    accept: tuple[str, ...] = ()  # the risks that the user takes

    def without_cleaning(self) -> "TrialLoader":
        """Without the steps that learn from the signal."""
        plain = self.preprocess.changed(eog_regression=False, ica=IcaOptions())
        return replace(self, preprocess=plain)

    def key(self, subject: str) -> str:
        """A digest of everything that shapes the subject's trials, before any shuffle."""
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
        """With `on_disk`, the windows stay in the cache, if that can be written, until indexed."""
        trials = self._unshuffled(subject, self.key(subject), on_disk)
        if "eyes" in self.accept:
            trials = replace(trials, eog=None)
        if not self.task.shuffle:
            return trials
        rng = np.random.default_rng([self.seed, int(digest(subject), 16)])
        note = "The targets are shuffled (task.shuffle), so every score should be at chance."
        return replace(shuffled(trials, self.task, rng), notes=(*trials.notes, note))

    def _unshuffled(self, subject: str, key: str, on_disk: bool) -> Trials:
        if (trials := cached_trials(key, on_disk=on_disk)) is None:
            trials = self._extracted(subject)
            store_trials(key, trials)
            if on_disk:
                trials = cached_trials(key, on_disk=True) or trials
        if isinstance(trials.windows, StoredWindows):
            cast(ArrayFile, trials.windows.parts[0]).restore = partial(self._again, subject, key)
        return trials

    def _extracted(self, subject: str) -> Trials:
        if self.part is not None:
            return self._part(subject)
        source, as_read = self.source, []

        def recordings() -> Iterator[Recording]:
            # The fingerprint is taken before any option has had a say.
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
            raise UserError("a trajectory has no cue.", "Leave controls.cue out.")
        plain = replace(self, part=None, task=self.task.changed(shuffle=False))
        plain = replace(plain, accept=tuple(set(self.accept) - {"eyes"}))  # the cache serves both
        if self.part == "late":
            return late_part(plain.load(subject))
        early = replace(plain, task=plain.task.changed(window=(0.0, CUE_SECONDS)))
        return on_same_cues(early.load(subject), plain.load(subject))

    def _again(self, subject: str, key: str) -> ArrayFile | Array:
        """The windows of a cache entry that was removed or replaced while in use."""
        if not is_cached(key) and self.key(subject) != key:
            raise UserError(
                f"subject {subject}'s recordings changed, and their cached trials were removed, "
                "while they were in use.",
                "Run the command again.",
            )
        windows = self._unshuffled(subject, key, on_disk=True).windows
        return windows.parts[0] if isinstance(windows, StoredWindows) else windows[:]


def shuffled(trials: Trials, task: Task, rng: np.random.Generator) -> Trials:
    """The same signal with each session's targets shuffled.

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
