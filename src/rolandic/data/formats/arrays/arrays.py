"""NPZ, NPY and MAT files: ready-cut trials, or one continuous signal."""

from itertools import permutations
from pathlib import Path

import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.data.formats.amplifiers import eeglab
from rolandic.data.formats.archives import load_numpy
from rolandic.data.formats.arrays.array_labels import continuous_events, trial_events
from rolandic.data.formats.arrays.bnci import bnci_runs, read_runs
from rolandic.data.formats.arrays.descriptions import channel_names, labels_within_or_beside
from rolandic.data.formats.arrays.mat_file import load_mat
from rolandic.data.formats.arrays.variables import (
    Variables,
    is_numeric,
    is_text,
    last_part,
    split_of,
)
from rolandic.data.formats.clock import read_clock
from rolandic.data.formats.contents import Contents, end_to_end
from rolandic.data.formats.events.label_files import companions
from rolandic.data.formats.events.labels import label_text
from rolandic.data.formats.events.triggers import is_trigger
from rolandic.data.formats.limits import check_size
from rolandic.data.formats.options import ReadOptions, missing_rate, setting

_SIGNAL = ("x", "data", "eeg", "signal", "signals", "trials", "trial", "epochs", "eegdata", "cnt")
_RATE = (
    *("sfreq", "fs", "srate", "samplingrate", "samplerate", "samplingfrequency", "fsample"),
    *("samplingfreq", "rate", "sr"),
)
_BADS = ("bads", "badchannels", "badchans")
_TIMES = ("times", "time", "t", "sampletime")


def parts(path: Path) -> list[Path]:
    return companions(path)


def read(path: Path, options: ReadOptions) -> Contents:
    is_matlab = path.suffix.lower() == ".mat"
    nested = load_mat(path) if is_matlab else load_numpy(path)
    if eeglab.is_eeglab(struct := nested.get("EEG", nested)) and isinstance(struct, dict):
        return eeglab.struct_contents(path, struct)
    variables = Variables.of(path, nested)
    if not options.array and (runs := bnci_runs(variables)):
        return read_runs(variables, runs, options)
    notes = [f"ignores '{lost}', which holds objects." for lost in variables.unreadable]
    name = _signal_name(variables, options, notes)
    variables, array = variables.near(name), variables.arrays[name]
    variables, labels, source = labels_within_or_beside(variables, name, options, notes)
    channels = channel_names(variables, array, options)
    n_labels = len(variables.arrays[labels]) if labels else None
    names = list(map(label_text, variables.arrays[channels].flat)) if channels else []
    n_names = len(names or options.channel_names or ())
    array = _arranged(path, name, array, n_labels, n_names, options, notes)
    check_size(str(path), array.shape[1], array.shape[0] * array.shape[2])

    sfreq, tmin = _timing(variables, array.shape[2], options)
    unit_name = variables.find(("unit", "units"), lambda found: is_text(found) and found.size == 1)
    unit = label_text(variables.arrays[unit_name].item()) if unit_name else ""
    signal = end_to_end(array)
    contents = Contents(
        "MATLAB arrays" if is_matlab else "NumPy arrays",
        signal,
        sfreq,
        names if len(names) == len(signal) else [""] * len(signal),
        [unit] * len(signal),
        notes=notes,
        used_options={"array", "axes"},
    )
    if marked := variables.find(_BADS, is_text):
        bads = set(map(label_text, variables.arrays[marked].flat))
        contents.bads = {row for row, channel in enumerate(contents.names) if channel in bads}
    if variables.arrays[name].ndim == 3:
        contents.used_options.add("tmin")
        contents.mark_trials(array.shape[2], tmin)
    else:
        _add_readings(variables, (name, labels), contents, options)
    if labels:
        read_events = trial_events if contents.cues else continuous_events
        contents.events[source] = read_events(variables, labels, contents, options)
    return contents


def _add_readings(
    variables: Variables, taken: tuple[str | None, ...], contents: Contents, options: ReadOptions
) -> None:
    """Add the other arrays with a value for each sample as channels, which can be targets."""
    parts, n_samples = [contents.signal], contents.n_samples
    for name, array in variables.arrays.items():
        short = name.rpartition(".")[2]
        is_other = name in taken or last_part(name) in _TIMES or is_trigger(short, options)
        if is_other or not is_numeric(array) or array.ndim > 2 or n_samples not in array.shape:
            continue
        parts.append(rows := np.atleast_2d(array.T if len(array) == n_samples else array))
        for number in range(1, len(rows) + 1):
            contents.kinds[len(contents.names)] = "misc"
            contents.names.append(f"{short}_{number}" if array.ndim == 2 else short)
            contents.units.append("")
    if len(parts) > 1:
        check_size(str(variables.path), len(contents.names), n_samples)
        contents.signal = np.concatenate(parts, dtype=np.float32)


def _signal_name(variables: Variables, options: ReadOptions, notes: list[str]) -> str:
    candidates = {
        name: array.size
        for name, array in variables.arrays.items()
        if is_numeric(array) and array.ndim in (2, 3)
    }
    if options.array:
        if (name := variables.chosen(options.array, "array")) not in candidates:
            problem = f"has '{name}', but not as numbers with two or three axes"
            raise variables.doubt(problem, "array", list(candidates))
        return name
    if not candidates:
        variables.require_readable()
        raise variables.doubt("has no array of numbers with two or three axes", "array", [])
    # Events and electrode positions have two axes too, but are far smaller.
    large = [name for name, size in candidates.items() if 20 * size > max(candidates.values())]
    likely = [name for name in large if last_part(name) in _SIGNAL] or large
    likely.sort(key=lambda name: -candidates[name])
    training = [name for name in likely if split_of(name) == "train"]
    if len(likely) > 1 and len(training) == 1 and all(map(split_of, likely)):
        other = next(name for name in likely if name not in training)
        notes.append(f"'{training[0]}' is read. To read another: {setting('array', other)}")
        return training[0]
    if len(likely) > 1:
        raise variables.doubt("has more than one array that may be the signal", "array", likely)
    return likely[0]


def _arranged(
    path: Path,
    name: str,
    array: Array,
    n_labels: int | None,
    n_names: int,
    options: ReadOptions,
    notes: list[str],
) -> Array:
    """Return the array as (trials, channels, times). A continuous signal is one trial."""
    wanted = ("trials", "channels", "times")[-array.ndim :]
    orders = [dict(zip(order, array.shape, strict=True)) for order in permutations(wanted)]
    if options.axes:
        orders = [sizes for sizes in orders if tuple(sizes) == options.axes]
        problem = f"has {array.ndim} axes, not {len(options.axes)}"
    else:
        orders = [sizes for sizes in orders if n_names in (0, sizes["channels"])]
        orders = [sizes for sizes in orders if n_labels in (None, sizes.get("trials", n_labels))]
        problem = "could have its axes in more than one order"
        if not orders:
            counts = [f"{n} {of}" for n, of in ((n_labels, "labels"), (n_names, "names")) if n]
            problem = f"does not fit its {' and '.join(counts)}"
        elif len(orders) > 1:
            orders = [sizes for sizes in orders if sizes["times"] == max(array.shape)] or orders
            notes.append(f"the axes of '{name}' are taken as {listing(orders[0])}, by their sizes.")
    if len(orders) != 1:
        raise UserError(
            f"{path}: the array '{name}' of shape {array.shape} {problem}.",
            f"Check the arrays, or give the order, as in {setting('axes', wanted)}",
        )
    arranged = array.transpose([list(orders[0]).index(axis) for axis in wanted])
    return arranged if arranged.ndim == 3 else arranged[None]


def _timing(variables: Variables, n_times: int, options: ReadOptions) -> tuple[float, float | None]:
    """Return the sampling rate, and the time of a trial's start from its cue, if it is stated."""
    sfreq, tmin = options.sfreq or variables.number(_RATE), variables.number(["tmin"])
    name = variables.find(
        _TIMES, lambda found: is_numeric(found) and found.shape[-1:] == (n_times,)
    )
    if name:
        stamps = variables.arrays[name].reshape(-1, n_times)[0].astype(float)
        if clock := read_clock(stamps, None, sfreq):
            sfreq = sfreq or clock.sfreq
            # Times that start at 0 or 1 only count from the trial's own start.
            tmin = float(clock.times[0]) if tmin is None and stamps[0] not in (0, 1) else tmin
    if not sfreq:
        raise missing_rate(variables.path, " It has no variable named sfreq, fs or srate.")
    return sfreq, tmin if options.tmin is None else options.tmin
