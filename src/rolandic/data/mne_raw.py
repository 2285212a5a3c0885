"""From MNE's Raw to a Recording."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from rolandic.common.arrays import Array
from rolandic.data.channels import standard_names
from rolandic.data.recording import Event, Recording

VOLTAGE_KINDS = ("eeg", "ecog", "seeg", "dbs", "eog", "emg", "ecg")
_VALUES_AT_ONCE = 2**23


def annotation_events(raw: mne.io.BaseRaw) -> tuple[Event, ...]:
    annotations = raw.annotations
    return tuple(
        Event(float(onset - raw.first_time), str(label).strip())
        for onset, label in zip(annotations.onset, annotations.description, strict=True)
    )


def read_signal(raw: mne.io.BaseRaw, picks: Sequence[int], scales: Sequence[float]) -> Array:
    """float32 (picks, samples), read in pieces because MNE's float64 would triple the memory."""
    signal = np.empty((len(picks), raw.n_times), np.float32)
    step = _VALUES_AT_ONCE // max(1, len(picks))
    for start in range(0, raw.n_times if picks else 0, step):
        stop = min(start + step, raw.n_times)
        piece = raw.get_data(picks, start, stop, verbose="error")
        np.multiply(piece, np.array(scales)[:, None], out=signal[:, start:stop])
    return signal


def from_raw(raw: mne.io.BaseRaw, origin: str, **fields: Any) -> Recording:
    """Every channel but the triggers, in microvolts. `fields` are set on the Recording."""
    all_kinds = raw.get_channel_types()
    picks = [index for index, kind in enumerate(all_kinds) if kind != "stim"]
    kinds = tuple(all_kinds[index] for index in picks)
    names = [raw.ch_names[index] for index in picks]
    channels = standard_names(names)
    signal = read_signal(raw, picks, [1e6 if kind in VOLTAGE_KINDS else 1.0 for kind in kinds])
    bads = tuple(new for old, new in zip(names, channels, strict=True) if old in raw.info["bads"])
    fields = {"events": annotation_events(raw), "bads": bads, **fields}
    return Recording(signal, float(raw.info["sfreq"]), channels, kinds, origin, **fields)
