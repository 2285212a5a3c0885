"""Find the subjects of different datasets who are one person, so that tests count them once."""

import json
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

import pandas as pd

from rolandic.data.fingerprints import Fingerprint, same_people
from rolandic.results.entries import Entry
from rolandic.results.run_folder import UnitStore


def with_people(results: pd.DataFrame, entries: Sequence[Entry], store: UnitStore) -> pd.DataFrame:
    """Add the column `person` for the subjects who can be identified across datasets.

    These are the subjects of a public dataset, and subjects who have a recording in common.
    """
    public, data_keys = {}, defaultdict(set)
    for entry in entries:
        if unit := entry.unit:
            name = _name(*(entry.identity[column] for column in ("dataset", "task", "subject")))
            data_keys[name].add(unit.data_key)
            home = unit.loader.source.home(unit.subject)
            if dataset := home.source.public_name():
                public[name] = f"{dataset}/{home.subject}"
    people = dict(public)
    if len({name.rpartition("/")[0] for name in data_keys}) > 1:
        # A duplicate is named after the first subject with that recording, so public ones go first.
        prints = {name: _fingerprint(data_keys[name], store) for name in {**public, **data_keys}}
        for name, first in same_people(prints).items():
            if name != first:
                people[name] = people.setdefault(first, first)
    if not people:
        return results
    names = map(_name, results["dataset"], results["task"], results["subject"])
    return results.assign(person=[people.get(name) for name in names])


def _name(dataset: str, task: str, subject: str) -> str:
    return f"{dataset.removesuffix(f':{task}')}/{subject}"


def _fingerprint(data_keys: set[str], store: UnitStore) -> Fingerprint:
    marks: set[str] = set()
    for key in data_keys:
        with suppress(OSError, ValueError, KeyError):  # its units have failed
            file = store.marks(key)
            marks.update(json.loads(file.read_text("utf-8"))["marks"])
    return Fingerprint.from_text(sorted(marks))
