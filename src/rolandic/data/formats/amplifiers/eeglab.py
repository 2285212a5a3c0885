"""EEGLAB datasets, continuous or epoched.

MNE's readers fail on a cut .fdt file and merge all of an epoch's events into one label, so the
few fields that we need are taken from the MATLAB struct.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.data.formats.arrays.mat_file import load_mat
from rolandic.data.formats.channel_kinds import file_types
from rolandic.data.formats.contents import Contents, cut_short
from rolandic.data.formats.events.labels import label_text
from rolandic.data.formats.file_names import sibling
from rolandic.data.formats.limits import check_size
from rolandic.data.formats.options import ReadOptions
from rolandic.data.formats.text import number
from rolandic.data.recording import Event

_NUMERIC_BOUNDARY = "-99"  # where the types of events are numbers
_REJECTIONS = ("rejmanual", "rejthresh", "rejconst", "rejjp", "rejkurt", "rejfreq", "rejglobal")


def parts(path: Path) -> list[Path]:
    data = sibling(path, f"{path.stem}.fdt")
    if data is None and isinstance(name := _struct(path).get("data"), str):
        data = _data_file(path, name)
    return [data] if data else []


def read(path: Path, options: ReadOptions) -> Contents:
    return struct_contents(path, _struct(path))


def is_eeglab(struct: object) -> bool:
    return isinstance(struct, dict) and {"data", "srate", "nbchan", "pnts"} <= set(struct)


def struct_contents(path: Path, eeg: dict[str, Any]) -> Contents:
    n_channels, n_times, n_trials = int(eeg["nbchan"]), int(eeg["pnts"]), int(eeg.get("trials", 1))
    check_size(str(path), n_channels, 0)
    signal = _signal(path, eeg["data"], n_channels, n_times, n_trials)
    names = [label_text(name) for name in _field(eeg.get("chanlocs"), "labels")]
    types = [label_text(kind) for kind in _field(eeg.get("chanlocs"), "type")]
    contents = Contents(
        "EEGLAB epochs" if n_trials > 1 else "EEGLAB",
        signal,
        float(eeg["srate"]),
        names if len(names) == n_channels else [""] * n_channels,
        units=["µV"] * n_channels,
        kinds=file_types(types[:n_channels]),
    )
    labels, latencies = (_field(eeg.get("event"), name) for name in ("type", "latency"))
    lengths = _field(eeg.get("event"), "duration") or [0] * len(labels)
    events = [
        Event(
            (float(latency) - 1) / contents.sfreq,
            "boundary" if label_text(label) == _NUMERIC_BOUNDARY else label_text(label),
            duration=(number(label_text(length)) or 0.0) / contents.sfreq,
        )
        for label, latency, length in zip(labels, latencies, lengths, strict=True)
        if np.size(latency) == 1 and np.isfinite(latency) and np.size(label)
    ]
    if n_trials > 1:
        cues = contents.mark_trials(n_times, float(eeg["xmin"]))
        events = contents.take_marks(path, events)
        contents.events["trials"] = _trial_events(events, cues, contents.sfreq)
        contents.bad_spans += [
            (trial * n_times / contents.sfreq, ((trial + 1) * n_times - 1) / contents.sfreq)
            for trial in _rejected(eeg.get("reject"), n_trials)
        ]
    else:
        contents.add_annotations(path, events)
    if contents.n_samples < n_times * n_trials:
        contents.notes.append(cut_short(contents.duration))
    return contents


def _rejected(reject: Any, n_trials: int) -> list[int]:
    """Return the epochs that are marked for rejection, by hand or by any of EEGLAB's tests."""
    fields = reject.items() if isinstance(reject, dict) else ()
    flags = [np.ravel(value) for name, value in fields if name in _REJECTIONS]
    return np.flatnonzero(np.any([f for f in flags if f.size == n_trials], axis=0)).tolist()


def _struct(path: Path) -> dict[str, Any]:
    variables = load_mat(path)
    eeg = variables.get("EEG", variables)
    if not is_eeglab(eeg):
        raise UserError(f"{path} contains no EEGLAB dataset.", "Save it again with pop_saveset.")
    return dict(eeg)


def _field(structs: Any, name: str) -> list[Any]:
    """Return one field of every element of a struct array, however many elements it has."""
    if isinstance(structs, list):
        return [struct.get(name, "") for struct in structs]
    values = structs.get(name, []) if isinstance(structs, dict) else []
    return list(values) if isinstance(values, list) or np.ndim(values) else [values]


def _signal(path: Path, data: Any, n_channels: int, n_times: int, n_trials: int) -> Array:
    """Return (channels, samples), up to the last whole sample or epoch."""
    if isinstance(data, str):
        file = _data_file(path, data)
        if file is None:
            raise UserError(
                f"{path} lacks its data file, {data}.", "Keep the .set and .fdt files together."
            )
        record = n_times if n_trials > 1 else 1
        n_samples = file.stat().st_size // (4 * n_channels * record) * record
        check_size(str(path), n_channels, n_samples)
        if file.suffix.lower() == ".dat":  # an old one, which holds one channel after another
            if n_samples < n_times * n_trials:
                raise ValueError(f"{file.name} is cut short")
            return np.fromfile(file, "<f4", n_times * n_trials * n_channels).reshape(n_channels, -1)
        data = np.fromfile(file, "<f4", n_samples * n_channels)
    elif n_channels > 1 and len(data) != n_channels:
        raise ValueError(f"it claims {n_channels} channels but holds {len(data)}")
    check_size(str(path), n_channels, np.size(data) // n_channels)
    return np.ascontiguousarray(np.reshape(data, (n_channels, -1), order="F"), np.float32)


def _data_file(path: Path, name: str) -> Path | None:
    """Find the data file. A namesake comes first, as a renamed dataset keeps the old `name`."""
    return sibling(path, f"{path.stem}.fdt", name, f"{path.stem}.dat")


def _trial_events(events: list[Event], cues: list[float], sfreq: float) -> list[Event]:
    """Return the events that the epochs were cut at, and the events of other kinds.

    A long epoch also holds its neighbours' cues, which would count those trials twice.
    """
    at_cue = {round(cue * sfreq) for cue in cues}
    locked = [event for event in events if round(event.onset * sfreq) in at_cue]
    if not locked and len(events) == len(cues):
        return [replace(event, onset=cue) for cue, event in zip(cues, events, strict=True)]
    labels = {event.label for event in locked}
    return locked + [event for event in events if event.label not in labels]
