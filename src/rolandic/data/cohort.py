"""Loads several subjects with one layout, so that a model can be trained on all of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

from rolandic.common.errors import UserError, listing, override
from rolandic.data.conditions import require_no_implants
from rolandic.data.fingerprints import same_people
from rolandic.data.layout import Layout
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocessing.conform import shared_names, smaller_caps, usual_rate
from rolandic.data.source import Source
from rolandic.data.tasks.class_task import ClassTask
from rolandic.data.trials import Trials

PERSON = "person"  # a column of `meta`, which is equal for subjects who are the same person
_SAME_TIME = 0.05  # seconds


@dataclass(frozen=True)
class CohortLoader:
    """Subjects whose trials load with the same channels, rate and window."""

    loaders: dict[str, TrialLoader]
    originals: dict[str, str]  # for each subject, the first subject with a recording in common
    people: dict[str, str]  # like `originals`, but also linked by their name in a public dataset
    notes: tuple[str, ...]

    @classmethod
    def of(cls, loader: TrialLoader, subjects: Sequence[str], *, skip_broken: bool = False) -> Self:
        """Find the layout that these subjects share, or refuse if they differ too much."""
        layouts, prints, implanted, notes = {}, {}, [], []
        for subject in subjects:
            try:
                trials = loader.load(subject)
            except UserError as error:
                if not skip_broken:
                    raise
                notes.append(f"Subject {subject} is left out of the pool: {error.cause}")
                continue
            assert trials.fingerprint is not None
            layouts[subject], prints[subject] = trials.layout, trials.fingerprint
            if trials.implanted:
                implanted.append(subject)
        if not layouts:
            raise UserError(" ".join(notes[:1]), "Correct that subject's recordings.")
        if len(layouts) > 1:
            require_no_implants(implanted, loader.accept)
        loaders, originals = _matching_loaders(loader, layouts, notes), same_people(prints)
        return cls(loaders, originals, _people(originals, loader.source), tuple(notes))

    def twins(self, subject: str) -> list[str]:
        """Return the other subjects who are the same person."""
        person = self.people[subject]
        return [name for name, own in self.people.items() if own == person and name != subject]

    def each_recording_once(self) -> Self:
        """Return the cohort without subjects who share a recording with an earlier subject."""
        notes = [
            f"Subject {subject} is left out, because it has a recording in common with subject "
            f"{person}."
            for subject, person in self.originals.items()
            if subject != person
        ]
        loaders = {person: self.loaders[person] for person in self.originals.values()}
        return replace(self, loaders=loaders, notes=(*self.notes, *notes))

    def load(self, subject: str, *, on_disk: bool = False) -> Trials:
        trials = self.loaders[subject].load(subject, on_disk=on_disk)
        meta = trials.meta.assign(**{PERSON: self.people[subject]})
        return replace(trials, meta=meta, notes=(*trials.notes, *self.notes))

    def load_all(self) -> list[Trials]:
        """Load every subject. If there are several, their windows stay on disk."""
        parts = [self.load(subject, on_disk=len(self.loaders) > 1) for subject in self.loaders]
        for subject, part in zip(self.loaders, parts, strict=True):
            if part.layout != parts[0].layout:
                raise UserError(
                    f"subject {subject}'s trials differ from the first subject's in their length "
                    "or their targets.",
                    "Give all subjects the same task.window or task.targets.",
                )
        return parts


def _people(originals: Mapping[str, str], source: Source) -> dict[str, str]:
    """Also link entries that are the same subject of a public dataset, even with other runs."""
    people, firsts = dict(originals), dict[tuple[str, str], str]()
    for subject in originals:
        home = source.home(subject)
        if public := home.source.public_name():
            first = firsts.setdefault((public, home.subject), subject)
            old, new = people[subject], people[first]
            people = {name: new if person == old else person for name, person in people.items()}
    return people


def _matching_loaders(
    loader: TrialLoader, layouts: Mapping[str, Layout], notes: list[str]
) -> dict[str, TrialLoader]:
    """Return a loader for each subject that gives the cohort's channels, rate and window."""
    channels = shared_channels({name: one.channels for name, one in layouts.items()}, notes)
    sfreq = usual_rate(layout.sfreq for layout in layouts.values())
    starts, stops = zip(*((one.tmin, one.tmax) for one in layouts.values()), strict=True)
    uneven = max(max(starts) - min(starts), max(stops) - min(stops)) > _SAME_TIME
    if uneven and isinstance(loader.task, ClassTask) and max(starts) < min(stops):
        loader = replace(loader, task=loader.task.changed(window=(max(starts), min(stops))))
        notes.append(
            f"The window is {max(starts):.2g}-{min(stops):.2g} s, the part of the trial that all "
            "subjects have."
        )
    pooled = replace(
        loader, preprocess=loader.preprocess.changed(channels=channels, resample=sfreq)
    )
    loaders = {}
    for subject, layout in layouts.items():
        if layout.sfreq != sfreq:
            notes.append(f"Subject {subject}: resampled from {layout.sfreq:g} to {sfreq:g} Hz.")
        fits = (layout.channels, layout.sfreq) == (channels, sfreq)
        loaders[subject] = loader if fits else pooled
    return loaders


def shared_channels(each: Mapping[str, Sequence[str]], notes: list[str]) -> tuple[str, ...]:
    """Return the channels that all subjects have, or refuse if that would lose too many."""
    subjects, caps = list(each), list(each.values())
    if not (channels := shared_names(caps, "subjects", notes)):
        raise UserError(
            "the subjects have no channel in common.",
            "Choose subjects with the same montage through dataset.subjects.",
        )
    if not (lacking := smaller_caps(caps)):
        return channels
    who = listing((f"{subjects[at]} lacks {listing(names)}" for at, names in lacking.items()), 3)
    shared = override("preprocess.channels", channels)
    remedies = [f"To decode only the channels that all subjects have: {shared}"]
    if others := [name for at, name in enumerate(subjects) if at not in lacking]:
        remedies.insert(0, f"To leave out those subjects: {override('dataset.subjects', others)}")
    raise UserError(
        f"pooling would remove channels from every subject, since subject {who}.",
        "\n".join(remedies),
    )
