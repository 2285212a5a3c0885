"""The variables of an NPZ or MAT file, found by their usual names, and the events among them."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.data.formats.contents import Contents
from rolandic.data.formats.events.events_table import in_seconds
from rolandic.data.formats.events.labels import label_text
from rolandic.data.formats.events.triggers import change_events, interpret_gdf_codes, trigger_events
from rolandic.data.formats.limits import check_event_count
from rolandic.data.formats.options import ReadOptions, setting
from rolandic.data.formats.text import header_key, number
from rolandic.data.recording import Event

_LONGEST_LIST = 100  # of structs or ragged cells, each of which gets a name of its own
_SPLIT = re.compile(r"^(train|test)(?:ing)?|(train|test|(?<!inter)val)(?:ing|id|idation)?$")

_LABELS = (
    *("y", "labels", "label", "classlabel", "classlabels", "targets", "target", "events"),
    *("trialinfo", "conditions", "condition", "markers", "marker", "stim", "trigger", "trig"),
    *("class", "classes", "trainingvec"),
)
_CLASS_NAMES = ("classnames", "labelnames", "classes", "targetnames")
_ONSETS = ("onset", "onsets", "trial", "pos", "latency", "latencies")


@dataclass(frozen=True)
class Variables:
    path: Path
    arrays: dict[str, Array]  # a field of a struct is `struct.field`
    unreadable: list[str]  # pickled objects, and MATLAB's `string`

    @classmethod
    def of(cls, path: Path, nested: Mapping[str, Any]) -> "Variables":
        found = dict(_flatten("", dict(nested)))
        arrays = {name: value for name, value in found.items() if value is not None}
        return cls(path, arrays, [name for name in found if name not in arrays])

    def near(self, name: str) -> "Variables":
        """Return the variables, those in the struct of `name` first, without other list items'."""
        kept = [other for other in self.arrays if name.startswith(other[: other.rfind(".") + 1])]
        kept.sort(key=lambda other: -other.count("."))
        others = sorted(self.arrays, key=lambda other: other.count("."))
        kept += [other for other in others if not re.search(r"\.\d+\.", other)]
        if split := split_of(name):  # y_train says nothing of x_test
            kept = [other for other in kept if split_of(other) in ("", split)]
        return Variables(self.path, {other: self.arrays[other] for other in kept}, self.unreadable)

    def find(self, names: Sequence[str], fits: Callable[[Array], bool]) -> str | None:
        """Return the name of the variable that fits and has the earliest of these names."""
        fitting = {name: last_part(name) for name, array in self.arrays.items() if fits(array)}
        return next((name for key in names for name in fitting if fitting[name] == key), None)

    def number(self, names: Sequence[str]) -> float | None:
        name = self.find(names, lambda array: array.size == 1)
        return number(label_text(self.arrays[name].item())) if name else None

    def chosen(self, wanted: str, option: str) -> str:
        """Return the full name of the variable that the user named."""
        if wanted in self.arrays:
            return wanted
        self.require_readable([last_part(wanted)])
        matches = [name for name in self.arrays if _key(name) == header_key(wanted)]
        if len(matches) != 1:
            raise self.doubt(f"has no single array named '{wanted}'", option, list(self.arrays))
        return matches[0]

    def require_readable(self, names: Sequence[str] | None = None) -> None:
        if lost := [n for n in self.unreadable if names is None or last_part(n) in names]:
            raise UserError(
                f"{self.path} stores {listing(lost)} as objects, which are never unpickled or "
                "read.",
                "Save numbers or plain text: array.astype(str) in NumPy, cellstr in MATLAB.",
            )

    def doubt(self, problem: str, option: str, choices: Sequence[str]) -> UserError:
        present = listing(f"{name} {array.shape}" for name, array in self.arrays.items())
        return UserError(
            f"{self.path} {problem}. It has {present or 'no arrays'}.",
            f"Name the right one, as in {setting(option, next(iter(choices), 'NAME'))}",
        )


def _key(name: str) -> str:
    return header_key(name.rpartition(".")[2])


def last_part(name: str) -> str:
    """Return a variable's name without its struct, and without `train` or `test`."""
    key = _key(name)
    return key if key == "trainingvec" else _SPLIT.sub("", key) or key


def split_of(name: str) -> str:
    """Return `train`, `test` or `val` if the name says so, and otherwise an empty string."""
    found = _SPLIT.search(_key(name))
    return (found[1] or found[2]) if found and last_part(name) != "trainingvec" else ""


def is_numeric(array: Array) -> bool:
    return array.dtype.kind in "biuf"


def is_text(array: Array) -> bool:
    return array.dtype.kind in "US"


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Array | None]]:
    if isinstance(value, dict):
        for key, item in sorted(value.items()):
            yield from _flatten(f"{name}.{key}" if name else key, item)
    elif isinstance(value, list) and not _is_even(value):
        for index, item in enumerate(value[:_LONGEST_LIST], 1):
            yield from _flatten(f"{name}.{index}", item)
    elif value is None or (array := np.asarray(value)).dtype.hasobject:
        yield name, None
    elif array.size:
        yield name, array if array.ndim > 2 and is_numeric(array) else array.squeeze()


def _is_even(items: list[Any]) -> bool:
    """Return whether the cells can be stacked into one array."""
    plain = all(isinstance(item, np.ndarray | np.generic | str | int | float) for item in items)
    return plain and len({np.shape(item) for item in items}) == 1


def find_labels(
    variables: Variables, signal: str, channels: str | None, options: ReadOptions, notes: list[str]
) -> str | None:
    """Return the name of the array of labels, if there is one."""
    if options.markers:
        return variables.chosen(options.markers, "markers")
    shape = variables.arrays[signal].shape
    tables = [name for name in variables.arrays if is_toolbox_table(variables, name)]
    if len(shape) == 2 and tables:
        return tables[0]
    others = {n: a for n, a in variables.arrays.items() if n not in (signal, channels) and a.ndim}
    others = {n: a for n, a in others.items() if not _is_trajectory(a, shape)}
    if name := replace(variables, arrays=others).find(_LABELS, lambda array: array.ndim <= 2):
        return name
    variables.require_readable(_LABELS)
    likely = [
        name
        for name, array in others.items()
        if len(shape) == 3 and array.shape in zip(shape) and 1 < len(set(array)) <= len(array) / 2
    ]
    if len(likely) > 1:
        raise variables.doubt("has more than one array that may be the labels", "markers", likely)
    notes += [f"the array '{name}' is taken as the labels." for name in likely]
    return next(iter(likely), None)


def _is_trajectory(array: Array, signal: tuple[int, ...]) -> bool:
    """Return whether the array has several numbers, or a fraction, for each sample of a signal."""
    is_beside = len(signal) == 2 and max(signal) in array.shape and is_numeric(array)
    return is_beside and (array.ndim > 1 or bool(np.mean(array % 1 > 0) > 0.5))


def trial_events(
    variables: Variables, name: str, contents: Contents, options: ReadOptions
) -> list[Event]:
    codes, cues = _codes(variables, name, contents.notes), contents.cues
    if len(codes) != len(cues):
        raise variables.doubt(f"has {len(cues)} trials but {len(codes)} labels", "markers", [])
    if variables.arrays[name].ndim == 2 and not _is_mne_events(variables.arrays[name]):
        options = options.changed(first_code=0)  # one-hot
    events = list(map(Event, cues, map(label_text, codes)))
    return with_class_names(variables, events, contents, options)


def continuous_events(
    variables: Variables, name: str, contents: Contents, options: ReadOptions
) -> list[Event]:
    """Return events from a label per sample, rows of (onset, ..., code), or an array of onsets."""
    array, notes = variables.arrays[name], contents.notes
    if is_toolbox_table(variables, name):
        return _toolbox_events(variables, name, contents)
    if array.shape == (contents.n_samples,):
        if is_numeric(array):
            return trigger_events(array, contents.sfreq, notes)
        return change_events(array.astype(str), "", contents.sfreq, notes)
    check_event_count(str(variables.path), len(array))
    if _is_mne_events(array):
        onsets, codes, unit = array[:, 0], array[:, 2], "samples"
    elif array.ndim == 2 and array.shape[1] == 2 and is_numeric(array):
        onsets, codes, unit = array[:, 0], array[:, 1], ""
    elif found := variables.find(_ONSETS, lambda a: is_numeric(a) and a.shape == array.shape[:1]):
        onsets, codes, unit = variables.arrays[found], _codes(variables, name, notes), ""
        if found.endswith("mrk.pos") and not options.onset_unit:  # BBCI counts samples, from 1
            onsets, unit = onsets - 1.0, "samples"
    else:
        raise UserError(
            f"{variables.path} has {len(array)} labels in '{name}' for a continuous signal of "
            f"{contents.n_samples} samples, and no array of onsets.",
            "Add an array `onsets`, or save the trials with three axes.",
        )
    events = list(map(Event, onsets.astype(float).tolist(), map(label_text, codes)))
    events = in_seconds(events, unit, str(variables.path), contents, options)
    return with_class_names(variables, events, contents, options)


def _is_mne_events(array: Array) -> bool:
    is_table = array.ndim == 2 and array.shape[1] == 3 and is_numeric(array)
    return is_table and bool((array[1:, 0] > array[:-1, 0]).all())


def _codes(variables: Variables, name: str, notes: list[str]) -> Array:
    """Return one label for each row, also from one-hot rows and from MNE's events."""
    array = np.atleast_1d(variables.arrays[name])
    if array.ndim == 1:
        return array
    if _is_mne_events(array):
        return array[:, 2]
    if is_numeric(array) and np.isin(array, (0, 1)).all() and (array.sum(axis=1) == 1).all():
        notes.append(f"'{name}' is one-hot; its columns are labelled from 0.")
        return np.asarray(array.argmax(axis=1))
    raise UserError(
        f"{variables.path}: '{name}' has the shape {array.shape}, not one label for each trial.",
        f"Save the labels as one column, or name another array: {setting('markers', 'NAME')}",
    )


def with_class_names(
    variables: Variables, events: list[Event], contents: Contents, options: ReadOptions
) -> list[Event]:
    """Replace codes 0, 1, ... or 1, 2, ... by the class names that the file lists, if any."""
    found = variables.find(_CLASS_NAMES, lambda a: is_text(a) and a.shape == (len(set(a.flat)),))
    if not found:
        return events
    contents.used_options.add("first_code")
    codes, classes = {event.label for event in events}, variables.arrays[found]
    firsts = (0, 1) if options.first_code is None else (options.first_code,)
    readings = [{str(c): label_text(name) for c, name in enumerate(classes, n)} for n in firsts]
    if not (fitting := [names for names in readings if codes <= set(names) or len(firsts) == 1]):
        return events
    if len(fitting) > 1:
        raise UserError(
            f"{variables.path} names the classes {listing(classes)}, but has only the codes "
            f"{listing(sorted(codes))}, which may count from 0 or from 1.",
            f"Give the first class's code, 0 or 1: {setting('first_code', 1)}",
        )
    (names,) = fitting
    contents.notes.append(f"names its classes {listing(f'{c}: {n}' for c, n in names.items())}.")
    return [Event(e.onset, names.get(e.label, e.label), aliases=(e.label,)) for e in events]


def is_toolbox_table(variables: Variables, name: str) -> bool:
    """Return whether the array is BioSig's `EVENT.TYP` or OpenViBE's `stims`."""
    array = variables.arrays[name]
    is_biosig = name.endswith("TYP") and name.removesuffix("TYP") + "POS" in variables.arrays
    is_openvibe = last_part(name) == "stims" and array.shape[-1:] == (3,)
    return is_numeric(array) and (is_biosig or is_openvibe)


def _toolbox_events(variables: Variables, name: str, contents: Contents) -> list[Event]:
    array, struct = variables.arrays[name], name.removesuffix("TYP")
    if last_part(name) == "stims":
        onsets, codes, lengths = array.reshape(-1, 3).T
        clock = variables.find(["sampletime"], is_numeric)
        onsets = onsets - (variables.arrays[clock].flat[0] if clock else 0)
    else:
        # Positions count from 1, at the table's own rate.
        rate = float(variables.arrays.get(f"{struct}SampleRate", 0))
        rate, codes = rate if rate > 0 else contents.sfreq, np.ravel(array)
        onsets = (np.ravel(variables.arrays[f"{struct}POS"]) - 1.0) / rate
        lengths = np.ravel(variables.arrays.get(f"{struct}DUR", np.zeros(len(codes)))) / rate
    check_event_count(str(variables.path), len(codes))
    rows = sorted(zip(onsets.tolist(), map(label_text, codes), lengths.tolist(), strict=True))
    events = [Event(onset, code, duration=length) for onset, code, length in rows]
    return interpret_gdf_codes(contents.take_marks(variables.path, events), contents)
