"""BNCI Horizon's MAT files: a cell of runs, each with a signal and its trials' starts and codes."""

import numpy as np

from rolandic.data.formats.arrays.array_labels import with_class_names
from rolandic.data.formats.arrays.variables import Variables
from rolandic.data.formats.contents import Contents
from rolandic.data.formats.events.labels import label_text
from rolandic.data.formats.limits import check_event_count, check_size
from rolandic.data.formats.options import ReadOptions
from rolandic.data.recording import Event


def bnci_runs(variables: Variables) -> list[str]:
    """Return the prefix of the fields of each run that has trials, such as `data.4.`."""
    arrays = variables.arrays
    runs = [name[:-1] for name in arrays if name.endswith(".X")]
    runs = [run for run in runs if {f"{run}trial", f"{run}y", f"{run}fs"} <= set(arrays)]
    for signal, onsets, codes in ([arrays[run + f] for f in ("X", "trial", "y")] for run in runs):
        is_continuous = signal.ndim == 2 and onsets.shape == codes.shape
        if not (is_continuous and signal.shape[1] < onsets.max() <= len(signal)):
            return []  # another lab's fields of the same names
    return runs


def read_runs(variables: Variables, runs: list[str], options: ReadOptions) -> Contents:
    """Return the runs laid end to end. In the file, onsets and classes count from 1."""
    arrays, signals = variables.arrays, [variables.arrays[f"{run}X"].T for run in runs]
    if len({(float(arrays[f"{run}fs"]), arrays[f"{run}X"].shape[1]) for run in runs}) > 1:
        raise variables.doubt("has runs of unlike rates or channels", "array", [f"{runs[0]}X"])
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
    if n_idle := sum(name.endswith(".X") for name in arrays) - len(runs):
        contents.notes.append(f"has {n_idle} run(s) without trials, which are left out.")
    return contents
