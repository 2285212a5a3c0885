"""Finds the classes, channels, rate and window that several datasets have in common.

Nothing here is learned from the signal. Its level and spectrum are measured only to refuse datasets
that cannot be combined.
"""

import json
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import signal

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing, override
from rolandic.common.risks import how_to_accept
from rolandic.common.settings import Settings
from rolandic.common.storage import cache_folder, write_text
from rolandic.data.cohort import shared_channels
from rolandic.data.conditions import EXECUTED, IMAGINED
from rolandic.data.datasets import about, dataset_of
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocessing.conform import conform, usual_rate
from rolandic.data.recording import Recording
from rolandic.data.tasks.class_task import ClassTask
from rolandic.data.tasks.trial_window import after_the_cue, whole_trials

_HERTZ = np.arange(4, 41)  # what the models read
_RHYTHMS = (_HERTZ >= 10) & (_HERTZ <= 25)  # which hardly any lab filters out
_OTHER_UNIT, _FILTERED_OUT, _WEAKENED = 30.0, 25.0, 10.0  # dB; caps and people differ by less
_FEWEST_TO_AVERAGE = 3  # the average leaves two channels as mirror images of each other


class _SubjectSurvey(Settings):
    """The classes, channels, rate and window of one subject's recordings."""

    classes: tuple[str, ...]  # those of the task
    labels: tuple[str, ...]  # of its first events
    channels: tuple[str, ...]
    sfreq: float
    window: tuple[float, float] | None  # the default one, where the task has that
    conditions: tuple[str, ...]
    implanted: bool
    spectrum: tuple[float, ...]  # in dB, at each of `_HERTZ`; empty if it cannot be measured


@dataclass(frozen=True)
class _DatasetSurvey:
    """The surveys of one dataset's subjects, and the channels that those subjects share."""

    surveys: Sequence[_SubjectSurvey]
    channels: tuple[str, ...]

    @classmethod
    def of(cls, loader: TrialLoader, subjects: Sequence[str], notes: list[str]) -> Self:
        """Survey the subjects. One who cannot be read is ignored here, and fails when loaded."""
        surveys, errors = {}, []
        for subject in subjects:
            own, name = loader.at_home(subject)
            try:
                surveys[name] = _surveyed(own, name)
            except UserError as error:
                errors.append(UserError(*error.args))  # without the frames that hold the signal
        if not surveys:
            raise errors[0] if errors else UserError("there is no subject.", "Check dataset.root.")
        caps = {name: survey.channels for name, survey in surveys.items()}
        return cls(list(surveys.values()), shared_channels(caps, notes))

    @property
    def classes(self) -> list[str]:
        """The classes that at least half of the subjects have."""
        counts = Counter(name for survey in self.surveys for name in survey.classes)
        return [name for name, count in counts.items() if 2 * count >= len(self.surveys)]

    @property
    def sfreq(self) -> float:
        return usual_rate(survey.sfreq for survey in self.surveys)

    @property
    def windows(self) -> list[tuple[float, float]]:
        return [survey.window for survey in self.surveys if survey.window]

    @property
    def spectrum(self) -> Array | None:
        spectra = [survey.spectrum for survey in self.surveys if survey.spectrum]
        return np.median(spectra, axis=0) if spectra else None


def met(loader: TrialLoader, *, band_is_chosen: bool = False) -> TrialLoader:
    """Return a loader that gives all datasets one layout, with notes on what each dataset loses.

    A single dataset's loader stays as it is.
    """
    source, task, preprocess = loader.source, loader.task, loader.preprocess
    if len(source.datasets) == 1:
        return loader
    # All subjects are surveyed, so that choosing a few with `dataset.subjects` changes no trial.
    everyone = source.subjects_named(list(source.datasets), task)
    chosen = source.chosen_subjects(task) if source.subjects else everyone
    offers, notes = {}, list[str]()
    for key in source.datasets:
        subjects, own_notes = [one for one in everyone if dataset_of(one) == key], list[str]()
        with about(key):
            offers[key] = _DatasetSurvey.of(loader, subjects, own_notes)
        notes += [f"In {key}: {note}" for note in own_notes]
        if any(one.implanted for one in offers[key].surveys) and "implants" not in loader.accept:
            raise UserError(
                f"{key} has implanted contacts, whose names do not mean the same place in another "
                "dataset.",
                "Score each dataset by itself, with -m dataset=A,B. "
                + how_to_accept("implants", loader.accept),
            )

    # At a higher rate, a model could recognise a dataset by the band that it lacks.
    sfreq = min(offer.sfreq for offer in offers.values())
    channels, window = _channels(offers, preprocess.reference), _window(offers, sfreq)
    classes: list[str] = []
    if isinstance(task, ClassTask):
        classes = _classes(offers, task)
        own_classes = {name: task.classes[name] for name in classes}
        task = task.changed(classes=own_classes, window=window or task.window)
    _require_like_signals(offers, loader, band_is_chosen=band_is_chosen)
    losses = [_losses(key, one, classes, channels, sfreq, window) for key, one in offers.items()]
    notes = [*losses, *_what_else_differs(offers, loader), *notes]
    return replace(
        loader,
        source=source.changed(subjects=tuple(chosen)),
        notes=tuple(notes),
        task=task,
        preprocess=preprocess.changed(channels=channels, resample=sfreq),
    )


def _classes(offers: Mapping[str, _DatasetSurvey], task: ClassTask) -> list[str]:
    shared = [name for name in task.classes if all(name in one.classes for one in offers.values())]
    if len(shared) >= task.fewest_classes:
        return shared
    has = "; ".join(f"{key} has {listing(one.classes) or 'none'}" for key, one in offers.items())
    key = min(offers, key=lambda key: len(offers[key].classes))
    labels = dict.fromkeys(label for survey in offers[key].surveys for label in survey.labels)
    lacking = {name: "LABEL" for name in task.classes if name not in offers[key].classes}
    raise UserError(
        f"the datasets share {f'only {shared[0]}' if shared else 'no class'} of the task "
        f"{task.name}: {has}. The events of {key} are {listing(labels, 20) or 'missing'}.",
        f"Choose a task whose classes all the datasets have. If {key} only uses other labels for "
        f"the classes, name those labels, as in {override(f'dataset.{key}.labels', lacking)}.",
    )


def _channels(offers: Mapping[str, _DatasetSurvey], reference: str) -> tuple[str, ...]:
    first, *others = (offer.channels for offer in offers.values())
    if not (shared := tuple(name for name in first if all(name in cap for cap in others))):
        has = "; ".join(f"{key} has {listing(one.channels, 6)}" for key, one in offers.items())
        raise UserError(
            f"the datasets share no channel: {has}.",
            "Give your own files' channels their 10-05 names, as with dataset.NAME.channel_names, "
            "or score each dataset by itself, with -m dataset=A,B.",
        )
    if reference == "average" and len(shared) < _FEWEST_TO_AVERAGE:
        raise UserError(
            f"the datasets share only {listing(shared)}, which is too few for the common average "
            "that gives them one reference.",
            "If they were recorded with the same reference, add preprocess.reference=recorded.",
        )
    return shared


def _window(offers: Mapping[str, _DatasetSurvey], sfreq: float) -> tuple[float, float] | None:
    """Return the part of the trial that all datasets have, or None if their windows are equal."""
    windows = {window for offer in offers.values() for window in offer.windows}
    if len({(round(start * sfreq), round(stop * sfreq)) for start, stop in windows}) < 2:
        return None
    starts, stops = zip(*windows, strict=True)
    # Ready-cut trials hold no sample beyond their end, so that is not rounded up.
    first, last = round(max(starts) * sfreq), math.floor(min(stops) * sfreq + 1e-6)
    if first >= last:
        raise UserError(
            "the datasets' trials cover no common time after the cue.",
            "Choose a window with task.window, or say when the cue comes with "
            "dataset.NAME.cue_delay.",
        )
    return first / sfreq, last / sfreq


def _require_like_signals(
    offers: Mapping[str, _DatasetSurvey], loader: TrialLoader, *, band_is_chosen: bool
) -> None:
    """Refuse a dataset in another unit, or one whose files lack a band that the others have."""
    spectra = {key: own for key, one in offers.items() if (own := one.spectrum) is not None}
    if len(spectra) < 2:
        return
    levels = {key: float(np.median(own[_RHYTHMS])) for key, own in spectra.items()}
    quiet, *_, loud = sorted(levels, key=levels.__getitem__)
    if (gap := levels[loud] - levels[quiet]) > _OTHER_UNIT:
        # EEG has about 1 µV² in each hertz of these rhythms, which is 0 dB.
        odd, sign = (loud, -1) if abs(levels[loud]) > abs(levels[quiet]) else (quiet, 1)
        scale = loader.source.datasets[odd].scale * 10.0 ** (sign * round(gap / 20))
        raise UserError(
            f"the signal of {loud} is about {10 ** (gap / 20):.0f} times that of {quiet}, so one "
            "of them is not in the unit that its files declare.",
            f"Bring it to microvolts, as in dataset.{odd}.scale={scale:g}.",
        )
    shapes = np.array([own - levels[key] for key, own in spectra.items()])
    # A strong line or rhythm in one dataset does not count against the others.
    lack = shapes.max(axis=0).clip(max=0) - shapes
    low, high = loader.preprocess.band
    is_read = ((low or 0) <= _HERTZ) & ((high or math.inf) >= _HERTZ)
    if lack[:, is_read].max(initial=0) > _FILTERED_OUT and not band_is_chosen:
        key, kept = list(spectra)[lack.max(axis=1).argmax()], _HERTZ[lack.max(axis=0) < _WEAKENED]
        band = [int(kept.min()), int(kept.max())] if len(kept) > 1 else [10, 25]
        raise UserError(
            f"the files of {key} contain only about {band[0]}-{band[1]} Hz, so a model would learn "
            "from bands that only the other datasets have.",
            f"Give all datasets the same band, as in {override('preprocess.band', band)}.",
        )


def _losses(
    key: str,
    offer: _DatasetSurvey,
    classes: Sequence[str],
    channels: Sequence[str],
    sfreq: float,
    window: tuple[float, float] | None,
) -> str:
    lost = []
    if names := [name for name in offer.classes if name not in classes]:
        lost.append(f"loses the class(es) {listing(names)}")
    if names := [name for name in offer.channels if name not in channels]:
        lost.append(f"loses {len(names)} of its {len(offer.channels)} channels ({listing(names)})")
    if offer.sfreq != sfreq:
        lost.append(f"is resampled from {offer.sfreq:g} to {sfreq:g} Hz")
    start, stop = max(offer.windows, key=lambda own: own[1] - own[0], default=(0, 0))
    if window and stop - start > window[1] - window[0] + 1 / sfreq:
        lost.append(f"is cut from {start:.2g}-{stop:.3g} s to {window[0]:.2g}-{window[1]:.3g} s")
    return f"To match the other datasets, {key} {'; it '.join(lost) or 'loses nothing'}."


def _what_else_differs(offers: Mapping[str, _DatasetSurvey], loader: TrialLoader) -> list[str]:
    notes = []
    if loader.preprocess.reference == "average":
        notes.append(
            "Labs differ in their reference, so every dataset is re-referenced to the average of "
            "the shared channels. To keep each dataset's own reference, set "
            "preprocess.reference=recorded."
        )
    simulated = [key for key, source in loader.source.datasets.items() if source.simulated]
    if 0 < len(simulated) < len(offers):
        notes.append(
            f"Simulated data ({listing(simulated)}) is combined with real recordings, so a model "
            "that is trained across the datasets learns from both."
        )
    imagined, executed = (
        [key for key, one in offers.items() if any(kind in s.conditions for s in one.surveys)]
        for kind in (IMAGINED, EXECUTED)
    )
    if imagined and executed and imagined != executed:
        notes.append(
            f"The movement is imagined in {listing(imagined)}, and executed in {listing(executed)}."
        )
    return notes


def _surveyed(loader: TrialLoader, subject: str) -> _SubjectSurvey:
    """Return the subject's survey from the cache, so that a finished run reads no recording."""
    as_read = replace(loader, preprocess=loader.preprocess.changed(reference="recorded"))
    file = cache_folder() / "surveys" / f"{as_read.key(subject)}.json"
    with suppress(OSError, ValueError):
        return _SubjectSurvey.model_validate_json(file.read_bytes())
    survey = _survey(loader, subject)
    with suppress(OSError):
        write_text(file, json.dumps(survey.as_json()))
    return survey


def _survey(loader: TrialLoader, subject: str) -> _SubjectSurvey:
    source, task, preprocess = loader.source, loader.task, loader.preprocess
    targets = getattr(task, "targets", None) or ()
    conformed = conform(source.recordings(subject, task), preprocess, source.scale, targets)
    recordings, first = conformed.recordings, conformed.recordings[0]
    events, classes, window = [e for one in recordings for e in one.events], {}, None
    if isinstance(task, ClassTask):
        found = set(map(task.class_of, events))
        classes = {name: own for n, (name, own) in enumerate(task.classes.items()) if n in found}
        if classes and task.has_default_window:
            task = task.changed(classes=classes)
            cuts = whole_trials(task, recordings, preprocess)
            cuts = after_the_cue(cuts, task, first, preprocess)
            window = cuts.tmin, cuts.tmin + (cuts.n_times - 1) / first.sfreq
    return _SubjectSurvey(
        classes=tuple(classes),
        labels=tuple(dict.fromkeys(event.label for event in events))[:100],
        channels=conformed.decoded,
        sfreq=first.sfreq,
        window=window,
        conditions=tuple({one.condition for one in recordings if one.condition}),
        implanted=first.implanted,
        spectrum=_spectrum(first, len(conformed.decoded)),
    )


def _spectrum(recording: Recording, n_chans: int) -> tuple[float, ...]:
    """Return the median power in the recording's first minute, over its channels and seconds."""
    length = round(recording.sfreq)
    starts = [
        start
        for part in recording.stretches()
        for start in range(part.start, part.stop - length + 1, length)
    ][:60]
    if not starts or recording.sfreq <= 2 * _HERTZ[-1]:
        return ()
    seconds = np.stack([recording.signal[:n_chans, at : at + length] for at in starts])
    power = signal.periodogram(seconds, length, "hann", detrend="linear")[1][..., _HERTZ]
    return tuple((10 * np.log10(np.median(power, axis=(0, 1)).clip(1e-20))).tolist())
