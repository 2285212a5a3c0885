"""Playing a recording and its markers as LSL streams."""

import logging
import math
import time
from collections import deque

import numpy as np
from mne_lsl import lsl

from rolandic.common.arrays import Array, Indices
from rolandic.data.recording import Recording
from rolandic.runtime.live.lsl import END_MARKER, stream_info

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.02
_PAUSE_AT_A_BREAK = 1.0  # seconds on the stream's clock, so that a consumer sees a gap
_MARKER_GRACE, _LINGER = 5.0, 2.0  # seconds for a consumer to find the markers, and to catch up


def timeline(recording: Recording) -> tuple[Array, list[tuple[float, str]]]:
    """Return each sample's time and each marker's (time, text), in seconds from the start."""
    breaks, samples = np.array(recording.breaks), np.arange(recording.n_samples)
    # A marker moves with its trial, which need not hold the cue itself.
    lead = recording.window[0] if recording.window else 0.0
    pause = _PAUSE_AT_A_BREAK + max(0.0, math.ceil(lead - 0.9))  # so that such a cue falls in it
    times = samples / recording.sfreq + pause * breaks.searchsorted(samples, "right")
    markers = []
    for event in recording.events:
        pauses = breaks.searchsorted(round((event.onset + lead) * recording.sfreq), "right")
        markers.append((event.onset + pause * int(pauses), event.marker or event.label))
    return times, sorted(markers)


def played_samples(recording: Recording) -> Indices:
    """Return the samples outside the spans marked as bad, which a consumer then sees as gaps."""
    played = np.ones(recording.n_samples, bool)
    for start, stop in recording.in_samples(recording.bad_spans):
        played[max(start, 0) : max(stop, start + 1, 0)] = False
    played[0] = True  # a consumer counts its onsets from the first sample
    return np.flatnonzero(played)


def replay(recording: Recording, name: str, speed: float, wait: float) -> None:
    """Play a recording and its markers. At any `speed`, the timestamps follow its own clock."""
    marker_outlet = lsl.StreamOutlet(
        stream_info(f"{name}-markers", "Markers", ["marker"], dtype="string")
    )
    outlet = _signal_outlet(recording, name)
    log.info(f"Waiting up to {wait:g} s for a consumer, such as `rolandic stream MODEL`.")
    if _has_consumer(outlet, wait):
        _has_consumer(marker_outlet, _MARKER_GRACE)
    times, markers = timeline(recording)
    end, played = times[-1], played_samples(recording)
    if n_marked := len(times) - len(played):
        log.warning(
            f"{recording.origin}: {n_marked / recording.sfreq:.3g} s are marked as bad and played "
            "as gaps (--bad-spans keep plays them)."
        )
    times = times[played]
    log.info(
        f"Playing {len(recording.channels)} channels at {recording.sfreq:g} Hz as '{name}', with "
        f"{len(markers)} markers, for {end / speed:.0f} s."
    )
    origin, sent, due = lsl.local_clock(), 0, deque(markers)
    while sent < len(times):
        time.sleep(_TICK_SECONDS)
        now = (lsl.local_clock() - origin) * speed
        while due and due[0][0] <= now:
            onset, text = due.popleft()
            marker_outlet.push_sample([text], origin + onset)
        stop = int(times.searchsorted(now, "right"))
        _push(outlet, recording.signal[:, played[sent:stop]].T, origin + times[sent:stop])
        sent = stop
    marker_outlet.push_sample([END_MARKER], origin + end)
    # Closing an outlet discards whatever is still on its way.
    time.sleep(_LINGER if outlet.has_consumers else 0)


def _signal_outlet(recording: Recording, name: str) -> lsl.StreamOutlet:
    kind = "ECoG" if "ecog" in recording.kinds else "EEG"
    info = stream_info(name, kind, recording.channels, recording.sfreq)
    info.set_channel_types(list(recording.kinds))
    info.set_channel_units(["none" if one == "misc" else "microvolts" for one in recording.kinds])
    return lsl.StreamOutlet(info)


def _has_consumer(outlet: lsl.StreamOutlet, seconds: float) -> bool:
    # In short steps, because liblsl's own wait is deaf to Ctrl-C.
    deadline = time.monotonic() + seconds
    while not outlet.has_consumers and time.monotonic() < deadline:
        time.sleep(_TICK_SECONDS)
    return bool(outlet.has_consumers)


def _push(outlet: lsl.StreamOutlet, samples: Array, stamps: Array) -> None:
    if len(stamps) == 1:
        outlet.push_sample(samples[0], float(stamps[0]))
    elif len(stamps):
        outlet.push_chunk(np.array(samples, order="C"), stamps)
