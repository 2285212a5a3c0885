"""Combines several datasets into one source, where subject 1 of the dataset `lab` is `lab/1`."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

from rolandic.common.errors import UserError, listing, override
from rolandic.data.recording import Recording
from rolandic.data.source import Home, Source, open_source
from rolandic.data.task import Task


class SeveralDatasets(Source):
    """A source made of several datasets. Its `subjects` select among each dataset's choice."""

    source: str = "several"
    parts: dict[str, Source]  # by the names under which their options go

    @classmethod
    def of(cls, parts: Mapping[str, Source], subjects: Any = None) -> Self:
        scales = {part.scale for part in parts.values()}
        fields = {"subjects": subjects, "scale": scales.pop() if len(scales) == 1 else 1.0}
        joined = cls.parse({"name": "", "parts": parts, **fields}, "dataset")
        return joined.changed(name=" + ".join(joined.names.values()))

    @property
    def datasets(self) -> dict[str, Source]:
        return self.parts

    @property
    def simulated(self) -> bool:  # type: ignore[override]
        return any(part.simulated for part in self.parts.values())

    def home(self, subject: str) -> Home:
        key, _, name = subject.partition("/")
        return Home(key, self.parts[key], name)

    def holding(self, subjects: Sequence[str]) -> Source:
        keys = {self.home(subject).key for subject in subjects}
        return self.of({key: part for key, part in self.parts.items() if key in keys})

    def available_subjects(self) -> list[str]:
        each = self.parts.items()
        return [f"{key}/{name}" for key, part in each for name in part.available_subjects()]

    def chosen_subjects(self, task: Task | None = None) -> list[str]:
        return self.subjects_named(self.subjects or list(self.parts), task)

    def subjects_named(self, names: Sequence[str], task: Task | None = None) -> list[str]:
        """Return the named subjects. A dataset's name stands for all of its chosen subjects."""
        wanted: dict[str, list[str]] = {key: [] for key in self.parts}
        for name in names:
            key, _, own = name.partition("/")
            if key not in wanted:
                first = next(iter(self.parts))
                raise UserError(
                    f"subject {name} does not say which dataset it is in: {listing(self.parts)}.",
                    f"Name the dataset too, as in {first}/{name}, or choose within one, as in "
                    f"{override(f'dataset.{first}.subjects', [name])}.",
                )
            wanted[key].append(own)
        found = []
        for key, part in self.parts.items():
            with about(key):
                single = list(filter(None, wanted[key]))
                chosen = part.subjects_named(single) if single else []
                if "" in wanted[key]:
                    chosen = [*part.chosen_subjects(task and part.labelled(task)), *chosen]
            found += [f"{key}/{name}" for name in dict.fromkeys(chosen)]
        return found

    def recordings(self, subject: str, task: Task) -> Iterator[Recording]:
        _, part, name = self.home(subject)
        own = part.recordings(name, part.labelled(task))
        return (replace(recording, subject=subject) for recording in own)

    def fingerprint(self, subject: str, task: Task) -> str:
        _, part, name = self.home(subject)
        return part.fingerprint(name, part.labelled(task))

    def as_json(self) -> dict[str, Any]:
        chosen = {"subjects": list(self.subjects)} if self.subjects else {}
        return {key: part.as_json() for key, part in self.parts.items()} | chosen


def dataset_of(subject: str) -> str:
    """Return the key of the dataset that a subject of several belongs to."""
    return subject.partition("/")[0]


def datasets_in(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return each dataset's options by its key, or nothing if the config is of a single one."""
    return {k: v for k, v in options.items() if isinstance(v, Mapping) and "source" in v}


def open_datasets(options: Mapping[str, Any]) -> Source:
    """Return the source that a config of one dataset, or of several, describes."""
    if not (each := datasets_in(options)):
        return open_source(options)
    for key, value in options.items():
        if key not in (*each, "subjects"):
            name = next(iter(value), key) if isinstance(value, Mapping) else key
            raise UserError(
                f"dataset.{key} does not say which of the datasets it is for: {listing(each)}.",
                f"Give each its own options, as in dataset.{next(iter(each))}.{name}=...",
            )
    parts = {}
    for key, own in each.items():
        with about(key):
            parts[key] = open_source(own)
    return SeveralDatasets.of(parts, options.get("subjects"))


@contextmanager
def about(key: str) -> Iterator[None]:
    """Make an error name the dataset and its options. With an empty key, errors are unchanged."""
    try:
        yield
    except UserError as error:
        if not key:
            raise
        option = re.compile(r"(?<![\w/.])dataset\.(?=[a-z])")
        cause, remedy = (option.sub(f"dataset.{key}.", text) for text in error.args)
        raise UserError(f"in {key}, {cause}", remedy) from error
