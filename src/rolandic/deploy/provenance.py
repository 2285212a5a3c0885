"""Finds out whether a model was trained on a person, for `init`, `weights` and every estimate.

A recording is recognised by its signal. In a public dataset, a person is also recognised by name.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from rolandic.common.errors import UserError, listing
from rolandic.common.risks import how_to_accept
from rolandic.common.storage import digest
from rolandic.common.text import same_name
from rolandic.common.user_code import is_given, load_factory
from rolandic.data.fingerprints import Fingerprint
from rolandic.data.loader import TrialLoader
from rolandic.data.recording import BRAIN_KINDS, Recording
from rolandic.data.source import Source
from rolandic.data.trials import Trials
from rolandic.deploy.manifest import Manifest, TrainingHistory
from rolandic.deploy.model_folder import read_weights
from rolandic.models.config import ModelConfig
from rolandic.models.own_config import CODE_KEYS, saved_model_of, values_of

FROM_PYTHON = "data given in Python"  # the dataset of a model from `rolandic.save`
_MOST_CHANGES_AT_THE_START = 12


class Seen(NamedTuple):
    person: bool
    recordings: set[tuple[str, str]]  # each one's session and run


@dataclass(frozen=True)
class Start:
    """What a model was trained on before its fit, through its base model or its given weights."""

    history: TrainingHistory
    saved: tuple[Manifest, ...]  # the models that it starts from

    @classmethod
    def of(cls, config: ModelConfig, base: Manifest | None = None) -> Self:
        """Collect the history. A base model replaces any starting weights that the config names."""
        if base is not None:
            return cls(_history_of(base), (base,))
        folders = [saved_model_of(weights) for weights in config.starting_weights]
        saved = tuple(read_weights(folder)[0] for folder in folders if folder)
        history = TrainingHistory(complete=not (None in folders or any(_trained_objects(config))))
        for manifest in saved:
            history = history.joined(_history_of(manifest))
        return cls(history, saved)

    def has_seen(self, loader: TrialLoader, subject: str) -> Seen:
        """Return whether the starting weights were trained on the subject, and on which runs.

        This raises if the subject cannot be read, or has another implant than the weights had.
        """
        if not self.saved:
            return Seen(False, set())
        loader, subject = loader.at_home(subject)
        history, trials = self.history, loader.without_cleaning().load(subject)
        assert trials.fingerprint is not None
        recordings = trials.fingerprint.known_to(history.marks)
        if history.digests:
            every = loader.source.recordings(subject, loader.task)
            recordings |= {(r.session, r.run) for r in every if _digests(r) & set(history.digests)}
        seen = Seen(bool(recordings) or _is_named(history, loader.source, subject), recordings)
        if trials.implanted and not seen.person and "implants" not in loader.accept:
            self._require_same_implant(subject, loader)
        return seen

    def _require_same_implant(self, subject: str, loader: TrialLoader) -> None:
        for manifest in self.saved:
            training = manifest.training
            if manifest.pretrained or subject not in training.subjects:
                raise UserError(
                    f"the starting weights are from subject(s) {listing(training.subjects)}, and "
                    f"subject {subject}'s implanted contacts lie elsewhere, even if their names "
                    "match.",
                    "Start from this person's own model. "
                    f"{how_to_accept('implants', loader.accept)}",
                )


def helped_to_choose(history: TrainingHistory, loader: TrialLoader, subject: str) -> bool:
    """Return whether a recording of the subject was used to choose the model's options."""
    if not history.chosen_on:
        return False
    signal = loader.without_cleaning().load(subject, on_disk=True).fingerprint
    return bool(signal and signal.known_to(history.chosen_on))


def history_of_trials(trials: Trials, source: Source | None = None) -> TrainingHistory:
    """Return what a model's history gains by learning from one subject's trials."""
    if trials.fingerprint is None:
        return TrainingHistory(complete=False)
    homes = map(source.home, trials.meta["subject"].unique()) if source else ()
    people = [f"{public}/{name}" for _, own, name in homes if (public := own.public_name())]
    marks, complete = tuple(trials.fingerprint.as_text()), not trials.fingerprint.partial
    return TrainingHistory(marks=marks, people=tuple(people), complete=complete)


def history_in_python(trials: Trials | None) -> TrainingHistory:
    """Return the history for trials that the user has cut. None stands for unknown data."""
    if trials is None:
        return TrainingHistory(complete=False)
    if trials.fingerprint is None:
        layout, windows = trials.layout, trials.windows[:]
        trials = replace(
            trials, fingerprint=Fingerprint.of_trials(windows, layout.channels, layout.sfreq)
        )
    return history_of_trials(trials)


def _history_of(manifest: Manifest) -> TrainingHistory:
    """Return a saved model's history. Formats 1 and 2 recorded less, so theirs is inferred."""
    training = manifest.training
    if training.history is not None:
        return training.history
    from_weights = any(values_of(manifest.model.config, "weights"))
    complete = training.dataset != FROM_PYTHON and not from_weights
    if training.fingerprints:
        return TrainingHistory(digests=training.fingerprints, complete=complete)
    people = tuple(f"{training.dataset.casefold()}/{name}" for name in training.subjects)
    return TrainingHistory(people=people, complete=complete)


def _is_named(history: TrainingHistory, source: Source, subject: str) -> bool:
    public = source.public_name()
    if public and digest([source.name, subject])[:12] in history.digests:
        return True
    named = (person.rpartition("/") for person in history.people)
    datasets = public, source.name.casefold()
    return any(dataset in datasets and same_name(name, subject) for dataset, _, name in named)


def _digests(recording: Recording) -> set[str]:
    """Return format 2's fingerprints, which hash where each channel's first samples rise."""
    rows = [row for row, kind in enumerate(recording.kinds) if kind in BRAIN_KINDS]
    rises = np.diff(recording.signal[rows, :2048]) > 0
    return {hashlib.sha256(np.packbits(row).tobytes()).hexdigest()[:12] for row in rises}


def _trained_objects(config: ModelConfig) -> Iterator[bool]:
    """Yield signs of earlier training in the modules that were passed from Python."""
    options = [leaf.options for leaf in config.leaves]
    for module in map(load_factory, filter(is_given, values_of(options, *CODE_KEYS))):
        if not isinstance(module, type) and hasattr(module, "named_buffers"):
            steps = (n for name, n in module.named_buffers() if name.endswith("batches_tracked"))
            # A constructor may run a batch or two through its layers, to learn their sizes.
            yield any(count > 2 for count in steps)
            for weight in module.parameters():  # type: ignore[attr-defined]
                # torch counts the changes to a tensor: a few to start it, and one for each step.
                yield weight.grad is not None or weight._version > _MOST_CHANGES_AT_THE_START
