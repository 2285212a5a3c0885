"""Converts MNE's objects to a Recording, and back."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

import mne
import numpy as np

from rolandic.common.arrays import Array
from rolandic.data.channels import standard_names
from rolandic.data.formats.channel_kinds import channel_kinds
from rolandic.data.quality.health import runs_of
from rolandic.data.recording import Event, Recording, read_marks

_VOLTAGE_KINDS = ("eeg", "ecog", "seeg", "dbs", "eog", "emg", "ecg")
_WITHOUT_TYPES = (".edf", ".bdf", ".gdf", ".eeg", ".dat", ".cnt")
_VALUES_AT_ONCE = 2**23

Signal = TypeVar("Signal", bound=mne.io.BaseRaw | mne.BaseEpochs)


def annotation_events(source: mne.io.BaseRaw | mne.Annotations) -> tuple[Event, ...]:
    marks, start = getattr(source, "annotations", source), getattr(source, "first_time", 0.0)
    rows = zip(marks.onset - start, marks.description, marks.duration, strict=True)
    return tuple(Event(float(at), str(text).strip(), duration=float(n)) for at, text, n in rows)


def read_signal(raw: mne.io.BaseRaw, picks: Sequence[int], scales: Sequence[float]) -> Array:
    """Read float32 (picks, samples) in pieces, since MNE's float64 would triple the memory."""
    signal = np.empty((len(picks), raw.n_times), np.float32)
    step = _VALUES_AT_ONCE // max(1, len(picks))
    for start in range(0, raw.n_times if picks else 0, step):
        stop = min(start + step, raw.n_times)
        piece = raw.get_data(picks, start, stop, verbose="error")
        np.multiply(piece, np.array(scales)[:, None], out=signal[:, start:stop])
    return signal


def declared_types(info: mne.Info, picks: Sequence[int], *, has_types: bool) -> dict[int, str]:
    """Return the types by index into `picks`. Without `has_types`, EEG is only MNE's default."""
    types = info.get_channel_types()
    return {row: types[pick] for row, pick in enumerate(picks) if has_types or types[pick] != "eeg"}


def mne_units(info: mne.Info) -> list[str]:
    return ["V" if kind in _VOLTAGE_KINDS else "" for kind in info.get_channel_types()]


def channel_facts(
    info: mne.Info, origin: str = "the data", *, has_types: bool = True
) -> tuple[list[int], dict[str, Any]]:
    """Return the rows of all channels but triggers, and the Recording's fields about them."""
    picks = [index for index, kind in enumerate(info.get_channel_types()) if kind != "stim"]
    names, units = ([every[pick] for pick in picks] for every in (info.ch_names, mne_units(info)))
    notes: list[str] = []
    kinds = channel_kinds(names, units, declared_types(info, picks, has_types=has_types), notes)
    channels = standard_names(names)
    entries = dict(zip(channels, (info["chs"][index] for index in picks), strict=True))
    places = {name: entry["loc"][:3] for name, entry in entries.items()}
    return picks, {
        "channels": channels,
        "kinds": tuple(kinds),
        "gains": {name: 1e6 if unit else 1.0 for name, unit in zip(channels, units, strict=True)},
        "notes": tuple(f"{origin}: {note}" for note in notes),
        "bads": tuple(name for name, entry in entries.items() if entry["ch_name"] in info["bads"]),
        "locations": {
            name: tuple(xyz.tolist()) for name, xyz in places.items() if np.abs(xyz).sum() > 0
        },
    }


def with_projectors(signal: Signal) -> Signal:
    """Return a copy with the projectors applied, or `signal` itself if they already are."""
    if all(projector["active"] for projector in signal.info["projs"]):
        return signal
    with mne.use_log_level("error"):
        projected: Signal = signal.copy().load_data().apply_proj()
    return projected


def from_raw(raw: mne.io.BaseRaw, origin: str, **fields: Any) -> Recording:
    """Convert every channel but the triggers to microvolts. `fields` are set on the Recording."""
    picks, facts = channel_facts(raw.info, origin, has_types=_has_types(raw))
    scales = list(facts["gains"].values())
    sfreq = float(raw.info["sfreq"])
    events, breaks, bad_spans = read_marks(annotation_events(raw), sfreq)
    facts |= {
        "events": tuple(events),
        "breaks": tuple(sorted({sample for sample in breaks if 0 < sample < raw.n_times})),
        "bad_spans": tuple(bad_spans),
        "date": raw.info["meas_date"],
    }
    return Recording(read_signal(raw, picks, scales), sfreq, origin=origin, **facts | fields)


def _has_types(raw: mne.io.BaseRaw) -> bool:
    """Return whether the files declare channel types. BIDS does so beside any format."""
    files = [Path(name) for name in raw.filenames if name]
    return all(
        file.suffix.lower() not in _WITHOUT_TYPES or re.fullmatch(r"sub-.+_i?eeg", file.stem)
        for file in files
    )


def to_raw(
    recording: Recording, source: mne.io.BaseRaw, band: tuple[float | None, float | None]
) -> mne.io.RawArray:
    """Convert a recording filtered to `band` back to MNE, with `source`'s clock and annotations.

    Stretches that cannot be decoded are annotated as bad, so that MNE cuts no epoch from them.
    """
    picks, facts = channel_facts(source.info)
    rows = [picks[facts["channels"].index(name)] for name in recording.channels]
    names = {source.ch_names[row]: name for row, name in zip(rows, recording.channels, strict=True)}
    info = mne.pick_info(source.info, rows, verbose="error")
    info["bads"] = [old for old, new in names.items() if new in recording.bads]
    mne.rename_channels(info, names, verbose="error")
    sfreq = recording.sfreq
    info = mne.Info(
        info,
        highpass=max(info["highpass"], band[0] or 0.0),
        lowpass=min(info["lowpass"], band[1] or sfreq / 2, sfreq / 2),
        sfreq=sfreq,
        projs=[],  # Epochs would apply them again, to fewer channels than they were made for
    )
    scales = np.array([[1 / facts["gains"][name]] for name in recording.channels])
    signal, missing = recording.signal * scales, np.isnan(recording.signal[0])
    flat = np.zeros_like(missing)
    for start, stop in recording.in_samples(recording.flat_spans):
        flat[start : stop + 1] = missing[start : stop + 1]
    signal[:, flat] = 0  # NaN would spread through whatever the user does next
    first_samp = round(source.first_samp * sfreq / source.info["sfreq"])
    raw = mne.io.RawArray(signal, info, first_samp, verbose="error")
    annotations = _annotations(source, names)
    for label, mask in (("BAD_flat", flat), ("BAD_NAN", missing & ~flat)):
        for start, stop in runs_of(mask):
            # A little inside, so that rounding rejects no epoch that only borders on it.
            annotations.append((start + 0.1) / sfreq, (stop - start - 0.2) / sfreq, label)
    rejected = [one["onset"] for one in annotations if one["description"].lower()[:3] == "bad"]
    for sample in recording.breaks:
        if not np.isclose(rejected, sample / sfreq, rtol=0, atol=0.5 / sfreq).any():
            annotations.append(sample / sfreq, 0, "BAD boundary")
    return raw.set_annotations(annotations, emit_warning=False, verbose="error")


def _annotations(source: mne.io.BaseRaw, names: dict[str, str]) -> mne.Annotations:
    """Return the annotations, timed from the first sample and tied only to the kept `names`."""
    old = source.annotations
    return mne.Annotations(
        old.onset - source.first_time,
        old.duration,
        old.description,
        ch_names=[[names[name] for name in tied if name in names] for tied in old.ch_names],
        extras=old.extras,
    )
