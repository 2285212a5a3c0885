"""The labels in an NPZ or MAT file."""

from dataclasses import replace

import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.data.formats.arrays.array_events import is_toolbox_table, toolbox_events
from rolandic.data.formats.arrays.variables import Variables, is_numeric, is_text
from rolandic.data.formats.contents import Contents
from rolandic.data.formats.events.events_table import in_seconds
from rolandic.data.formats.events.labels import label_text
from rolandic.data.formats.events.triggers import change_events, trigger_events
from rolandic.data.formats.limits import check_event_count
from rolandic.data.formats.options import ReadOptions, setting
from rolandic.data.recording import Event

_LABELS = (
    *("y", "labels", "label", "classlabel", "classlabels", "targets", "target", "events"),
    *("trialinfo", "conditions", "condition", "markers", "marker", "stim", "trigger", "trig"),
    *("class", "classes", "trainingvec"),
)
_CLASS_NAMES = ("classnames", "labelnames", "classes", "targetnames")
_ONSETS = ("onset", "onsets", "trial", "pos", "latency", "latencies")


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
    """Whether it gives each sample of a continuous signal several numbers, or a fraction."""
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
    return with_class_names(
        variables, list(map(Event, cues, map(label_text, codes))), contents, options
    )


def continuous_events(
    variables: Variables, name: str, contents: Contents, options: ReadOptions
) -> list[Event]:
    """Return events from a label per sample, rows of (onset, ..., code), or an array of onsets."""
    array, notes = variables.arrays[name], contents.notes
    if is_toolbox_table(variables, name):
        return toolbox_events(variables, name, contents)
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
