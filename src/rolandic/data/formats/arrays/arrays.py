"""NPZ, NPY and MAT files: ready-cut trials, one continuous signal, or BNCI Horizon's cell of runs.

The arrays that describe a signal may lie in its own file, or in one beside it.
"""

from dataclasses import replace
from itertools import permutations
from pathlib import Path

import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.data.formats.amplifiers import eeglab
from rolandic.data.formats.arrays.mat_file import load_mat
from rolandic.data.formats.arrays.variables import (
    Variables,
    continuous_events,
    find_labels,
    is_numeric,
    is_text,
    is_toolbox_table,
    last_part,
    split_of,
    trial_events,
    with_class_names,
)
from rolandic.data.formats.clock import read_clock
from rolandic.data.formats.contents import Contents
from rolandic.data.formats.events.label_files import companions, load_variables, named_file
from rolandic.data.formats.events.labels import label_text
from rolandic.data.formats.events.triggers import is_trigger
from rolandic.data.formats.limits import check_event_count, check_size, load_numpy, parsing
from rolandic.data.formats.options import DEFAULTS, ReadOptions, missing_rate, setting
from rolandic.data.recording import Event, end_to_end

_SIGNAL = ("x", "data", "eeg", "signal", "signals", "trials", "trial", "epochs", "eegdata", "cnt")
_RATE = (
    *("sfreq", "fs", "srate", "samplingrate", "samplerate", "samplingfrequency", "fsample"),
    *("samplingfreq", "rate", "sr"),
)
_BADS = ("bads", "badchannels", "badchans")
_TIMES = ("times", "time", "t", "sampletime")

_CHANNELS = (
    *("chnames", "channelnames", "channels", "channellabels", "chans", "channames", "chan"),
    *("clab", "electrodes", "chlabels", "label", "labels"),
)


def parts(path: Path) -> list[Path]:
    return companions(path)


def read(path: Path, options: ReadOptions) -> Contents:
    is_matlab = path.suffix.lower() == ".mat"
    nested = load_mat(path) if is_matlab else load_numpy(path)
    if eeglab.is_eeglab(struct := nested.get("EEG", nested)) and isinstance(struct, dict):
        return eeglab.struct_contents(path, struct)
    variables = Variables.of(path, nested)
    if not options.array and (runs := _bnci_runs(variables)):
        return _read_runs(variables, runs, options)
    notes = [f"ignores '{lost}', which contains objects." for lost in variables.unreadable]
    name = _signal_name(variables, options, notes)
    variables, array = variables.near(name), variables.arrays[name]
    variables, labels, source = _labels_within_or_beside(variables, name, options, notes)
    channels = _channel_names(variables, array, options)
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
    if name := variables.find(_TIMES, lambda a: is_numeric(a) and a.shape[-1:] == (n_times,)):
        stamps = variables.arrays[name].reshape(-1, n_times)[0].astype(float)
        if clock := read_clock(stamps, None, sfreq):
            sfreq = sfreq or clock.sfreq
            # Times that start at 0 or 1 only count from the trial's own start.
            tmin = float(clock.times[0]) if tmin is None and stamps[0] not in (0, 1) else tmin
    if not sfreq:
        raise missing_rate(variables.path, " It has no variable named sfreq, fs or srate.")
    return sfreq, tmin if options.tmin is None else options.tmin


def _channel_names(variables: Variables, signal: Array, options: ReadOptions) -> str | None:
    """Return the name of the array of channel names. `label` is that only if it never repeats."""

    def fits(found: Array) -> bool:
        return is_text(found) and found.size in signal.shape

    name = variables.find(_CHANNELS, lambda a: fits(a) and len(set(a.flat)) == a.size)
    name = name or variables.find(_CHANNELS[:-2], fits)
    return None if name and options.markers in (name, last_part(name)) else name


def _labels_within_or_beside(
    variables: Variables, signal: str, options: ReadOptions, notes: list[str]
) -> tuple[Variables, str | None, str]:
    """Return the variables with a companion file's, the labels' name, and their source's name."""
    path, array = variables.path, variables.arrays[signal]
    if named := named_file(path, options):
        beside, labels = _read_beside(variables, signal, named)
        if not (labels := labels or (next(iter(beside)) if len(beside) == 1 else None)):
            raise UserError(
                f"{named} contains no labels for {path}.", "Save one label for each trial."
            )
        return replace(variables, arrays=variables.arrays | beside), labels, named.name
    channels = _channel_names(variables, array, options)
    if labels := find_labels(variables, signal, channels, options, notes):
        return variables, labels, labels
    found = []
    for file in companions(path):
        try:
            beside, labels = _read_beside(variables, signal, file)
        except UserError:
            notes.append(f"ignores {file.name}, which cannot be read as its labels or header.")
            continue
        joined = replace(variables, arrays=variables.arrays | beside)
        if not beside or (labels and not _labels_fit(joined, labels, array)):
            notes.append(f"ignores {file.name}, whose labels do not fit the signal.")
            continue
        notes.append(f"is read together with {file.name}.")
        variables = joined
        if labels:
            found.append((labels, file.name))
    if len(found) > 1:
        raise UserError(
            f"{path} may be labelled by {listing(name for _, name in found)}.",
            f"Name the right one, as in {setting('markers', found[0][1])}",
        )
    return (variables, *found[0]) if found else (variables, None, "")


def _read_beside(
    variables: Variables, signal: str, file: Path
) -> tuple[dict[str, Array], str | None]:
    """Return a companion file's arrays, prefixed with its name, and the name of its labels."""
    with parsing(file, f"the labels or header of {variables.path.name}"):
        arrays = Variables.of(file, load_variables(file)).near("").arrays
    beside = {f"{file.name}.{name}": array for name, array in arrays.items()}
    theirs = Variables(variables.path, {signal: variables.arrays[signal], **beside}, [])
    channels = _channel_names(theirs, theirs.arrays[signal], DEFAULTS)
    return beside, find_labels(theirs, signal, channels, DEFAULTS, [])


def _labels_fit(variables: Variables, name: str, signal: Array) -> bool:
    """Return whether the array has one label for each trial or sample, or is a table of events."""
    labels = variables.arrays[name]
    if signal.ndim == 3:
        return len(labels) in signal.shape
    is_table = is_toolbox_table(variables, name) or labels.shape[1:] in ((2,), (3,))
    return is_table or labels.shape == (max(signal.shape),)


def _bnci_runs(variables: Variables) -> list[str]:
    """Return the prefix of the fields of each run that has trials, such as `data.4.`."""
    arrays = variables.arrays
    runs = [name[:-1] for name in arrays if name.endswith(".X")]
    runs = [run for run in runs if {f"{run}trial", f"{run}y", f"{run}fs"} <= set(arrays)]
    for signal, onsets, codes in ([arrays[run + f] for f in ("X", "trial", "y")] for run in runs):
        is_continuous = signal.ndim == 2 and onsets.shape == codes.shape
        if not (is_continuous and signal.shape[1] < onsets.max() <= len(signal)):
            return []  # another lab's fields of the same names
    return runs


def _read_runs(variables: Variables, runs: list[str], options: ReadOptions) -> Contents:
    """Return the runs laid end to end. In the file, onsets and classes count from 1."""
    arrays, signals = variables.arrays, [variables.arrays[f"{run}X"].T for run in runs]
    if len({(float(arrays[f"{run}fs"]), arrays[f"{run}X"].shape[1]) for run in runs}) > 1:
        problem = "has runs with different rates or channels"
        raise variables.doubt(problem, "array", [f"{runs[0]}X"])
    signal, sfreq = np.concatenate(signals, 1, dtype=np.float32), float(arrays[f"{runs[0]}fs"])
    check_size(str(variables.path), *signal.shape)
    contents = Contents("BNCI", signal, sfreq, [""] * len(signal), [""] * len(signal))
    contents.breaks = np.cumsum([0, *(part.shape[1] for part in signals)]).tolist()
    from_one = options.changed(first_code=1)
    found = contents.events["y"] = []
    for run, start, stop in zip(runs, contents.breaks, contents.breaks[1:], strict=False):
        check_event_count(str(variables.path), len(found) + arrays[f"{run}y"].size)
        edges = (np.r_[arrays[f"{run}trial"] - 1.0 + start, stop] / sfreq).tolist()
        events = list(map(Event, edges, map(label_text, arrays[f"{run}y"].flat)))
        found += with_class_names(variables.near(run), events, contents, from_one)
        for trial in np.flatnonzero(arrays.get(f"{run}artifacts", [])):
            contents.bad_spans.append((edges[trial], edges[trial + 1] - 1 / sfreq))
    if n_empty := sum(name.endswith(".X") for name in arrays) - len(runs):
        contents.notes.append(f"has {n_empty} run(s) without trials, which are left out.")
    return contents
