"""From MNE's Raw to a Recording."""

from typing import Any

import mne
import numpy as np

from rolandic.data.channels import standard_names
from rolandic.data.recording import Event, Recording

_VOLTAGE_KINDS = ("eeg", "ecog", "seeg", "dbs", "eog", "emg", "ecg")
_VALUES_AT_ONCE = 2**23


def annotation_events(raw: mne.io.BaseRaw) -> tuple[Event, ...]:
    annotations = raw.annotations
    return tuple(
        Event(float(onset - raw.first_time), str(label).strip())
        for onset, label in zip(annotations.onset, annotations.description, strict=True)
    )


def from_raw(raw: mne.io.BaseRaw, origin: str, **fields: Any) -> Recording:
    """Every channel but the triggers, in microvolts. `fields` are set on the Recording."""
    all_kinds = raw.get_channel_types()
    picks = [index for index, kind in enumerate(all_kinds) if kind != "stim"]
    kinds = tuple(all_kinds[index] for index in picks)
    names = [raw.ch_names[index] for index in picks]
    channels = standard_names(names)
    scales = np.array([[1e6 if kind in _VOLTAGE_KINDS else 1.0] for kind in kinds])
    signal = np.empty((len(picks), raw.n_times), np.float32)
    step = _VALUES_AT_ONCE // max(1, len(picks))
    for start in range(0, raw.n_times if picks else 0, step):
        stop = min(start + step, raw.n_times)
        signal[:, start:stop] = raw.get_data(picks, start, stop, verbose="error") * scales
    bads = tuple(new for old, new in zip(names, channels, strict=True) if old in raw.info["bads"])
    fields = {"events": annotation_events(raw), "bads": bads, **fields}
    return Recording(signal, float(raw.info["sfreq"]), channels, kinds, origin, **fields)
