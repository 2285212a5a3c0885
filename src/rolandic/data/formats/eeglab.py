"""EEGLAB datasets, continuous or epoched.

MNE's readers fail on a cut .fdt file and merge all of an epoch's events into one label, so the
few fields that we need are taken from the MATLAB struct.
"""

from pathlib import Path
from typing import Any

import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.data.formats.contents import Contents, cut_short, numbered_channels
from rolandic.data.formats.labels import label_text
from rolandic.data.formats.limits import check_size
from rolandic.data.formats.mat_file import load_mat
from rolandic.data.formats.options import ReadOptions
from rolandic.data.formats.suffixes import sibling
from rolandic.data.mne_raw import VOLTAGE_KINDS
from rolandic.data.recording import Event


def parts(path: Path) -> list[Path]:
    data = sibling(path, f"{path.stem}.fdt")
    if data is None and isinstance(name := _struct(path).get("data"), str):
        data = sibling(path, name)
    return [data] if data else []


def read(path: Path, options: ReadOptions) -> Contents:
    return struct_contents(path, _struct(path))


def is_eeglab(struct: object) -> bool:
    return isinstance(struct, dict) and {"data", "srate", "nbchan", "pnts"} <= set(struct)


def struct_contents(path: Path, eeg: dict[str, Any]) -> Contents:
    n_channels, n_times, n_trials = int(eeg["nbchan"]), int(eeg["pnts"]), int(eeg.get("trials", 1))
    check_size(str(path), n_channels, 0)
    signal = _signal(path, eeg["data"], n_channels, n_times if n_trials > 1 else 1)
    names = [label_text(name) for name in _field(eeg.get("chanlocs"), "labels")]
    types = [label_text(kind).lower() for kind in _field(eeg.get("chanlocs"), "type")]
    contents = Contents(
        "EEGLAB epochs" if n_trials > 1 else "EEGLAB",
        signal,
        float(eeg["srate"]),
        names if len(names) == n_channels else numbered_channels(n_channels),
        units=["µV"] * n_channels,
        kinds={
            row: kind
            for row, kind in enumerate(types[:n_channels])
            if kind in (*VOLTAGE_KINDS, "misc", "stim") and kind != "eeg"
        },
    )
    labels, latencies = (_field(eeg.get("event"), name) for name in ("type", "latency"))
    events = [
        Event((float(latency) - 1) / contents.sfreq, label_text(label))
        for label, latency in zip(labels, latencies, strict=True)
        if np.size(latency) == 1 and np.isfinite(latency) and np.size(label)
    ]
    if n_trials > 1:
        cues = contents.mark_trials(n_times, float(eeg["xmin"]))
        contents.events["trials"] = _trial_events(events, cues, contents.sfreq)
    else:
        contents.add_annotations(path, events)
    if contents.n_samples < n_times * n_trials:
        contents.notes.append(cut_short(contents.duration))
    return contents


def _struct(path: Path) -> dict[str, Any]:
    variables = load_mat(path)
    eeg = variables.get("EEG", variables)
    if not is_eeglab(eeg):
        raise UserError(f"{path} holds no EEGLAB dataset.", "Save it again with pop_saveset.")
    return dict(eeg)


def _field(structs: Any, name: str) -> list[Any]:
    """One field of every element of a struct array, however many elements it has."""
    if isinstance(structs, list):
        return [struct.get(name, "") for struct in structs]
    values = structs.get(name, []) if isinstance(structs, dict) else []
    return list(values) if isinstance(values, list) or np.ndim(values) else [values]


def _signal(path: Path, data: Any, n_channels: int, record: int) -> Array:
    """(channels, samples) of as many whole records (samples, or epochs) as there are."""
    if isinstance(data, str):
        file = sibling(path, f"{path.stem}.fdt", data)
        if file is None:
            raise UserError(
                f"{path} lacks its data file, {data}.", "Keep the .set and .fdt files together."
            )
        n_samples = file.stat().st_size // (4 * n_channels * record) * record
        check_size(str(path), n_channels, n_samples)
        data = np.fromfile(file, "<f4", n_samples * n_channels)
    elif n_channels > 1 and len(data) != n_channels:
        raise ValueError(f"it claims {n_channels} channels but holds {len(data)}")
    check_size(str(path), n_channels, np.size(data) // n_channels)
    return np.ascontiguousarray(np.reshape(data, (n_channels, -1), order="F"), np.float32)


def _trial_events(events: list[Event], cues: list[float], sfreq: float) -> list[Event]:
    """The events that the epochs were cut at, and those of other kinds.

    A long epoch also holds its neighbours' cues, which would count those trials twice.
    """
    at_cue = {round(cue * sfreq) for cue in cues}
    locked = [event for event in events if round(event.onset * sfreq) in at_cue]
    if not locked and len(events) == len(cues):
        return [Event(cue, event.label) for cue, event in zip(cues, events, strict=True)]
    labels = {event.label for event in locked}
    return locked + [event for event in events if event.label not in labels]
