"""Sends decisions and replayed recordings on the Lab Streaming Layer.

liblsl's settings and our conventions for streams are here too.
"""

import logging
import math
import os
import re
import threading
import time
from collections import deque
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from mne_lsl import lsl

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError
from rolandic.data.formats.amplifiers.lsl_metadata import COMMANDS_SOURCE
from rolandic.data.recording import Recording
from rolandic.deploy.manifest import Manifest
from rolandic.online.decoder import Decision

END_MARKER = "rolandic:end"
DECISIONS_TYPE = "Decisions"
_LINGER_SECONDS = 0.5
_CONFIG_FILES = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")
_OWN = "127.0.0.1"
_SCOPE_SETTINGS = re.compile(
    r"^\s*(ResolveScope|ListenAddress|AddressesOverride|MachineAddresses)\s*=.*", re.MULTILINE
)
_TICK_SECONDS = 0.02
_PAUSE_AT_A_BREAK = 1.0  # seconds on the stream's clock, so that a consumer sees a gap
_MARKER_GRACE, _LINGER = 5.0, 2.0  # seconds for a consumer to find the markers, and to catch up

_configured = threading.Event()
log = logging.getLogger(__name__)


def configure_liblsl(*, this_computer_only: bool = False) -> None:
    """Give liblsl the user's lsl_api.cfg, with two additions unless that says otherwise.

    One addition stops liblsl from logging straight to the terminal. The other names this computer
    as a peer, because without a network liblsl would find only the newest local stream. Only the
    first call has an effect, since liblsl reads its settings once.
    """
    if _configured.is_set():
        return
    _configured.set()
    places = (Path(path).expanduser() for path in (os.environ.get("LSLAPICFG", ""), *_CONFIG_FILES))
    content = next((path.read_text("utf-8", "replace") for path in places if path.is_file()), "")
    settings = [("log", "level", "-3"), ("lab", "KnownPeers", f"{{{_OWN}}}")]
    if this_computer_only:
        content = _SCOPE_SETTINGS.sub("", content)
        # The scope alone is not enough: the outlet would still answer others' broadcasts.
        settings += [("multicast", "ResolveScope", "machine"), ("multicast", "ListenAddress", _OWN)]
    for section, key, value in settings:
        if not re.search(rf"^\s*{key}\s*=", content, re.MULTILINE):
            content += f"\n[{section}]\n{key} = {value}\n"
    try:
        lsl.set_config_content(content)
    except NotImplementedError:  # an older liblsl reads the file by itself
        if this_computer_only:
            raise UserError(
                "this liblsl is too old to keep a stream on this computer.",
                "Use the one that comes with mne-lsl, or add --network.",
            ) from None


def stream_info(
    name: str,
    kind: str,
    channels: Sequence[str],
    sfreq: float = 0,
    dtype: str = "float32",
    source: str = "",
) -> lsl.StreamInfo:
    configure_liblsl()
    info = lsl.StreamInfo(name, kind, len(channels), sfreq, dtype, source_id=source + name)
    info.set_channel_names(list(channels))
    return info


class Publisher:
    """Sends each sliding window's answer on NAME-decisions, and each trial's on NAME-trials.

    A self-paced model's commands are the markers of NAME-commands.
    """

    def __init__(self, manifest: Manifest, name: str) -> None:
        def outlet(suffix: str) -> lsl.StreamOutlet:
            info = stream_info(f"{name}-{suffix}", DECISIONS_TYPE, manifest.columns)
            return lsl.StreamOutlet(info)

        self._commands = None
        if manifest.commands is not None:
            self._commands = _marker_outlet(f"{name}-commands", "command", COMMANDS_SOURCE)
        # The main stream comes last, as the one that others find where there is no network.
        self._trials = outlet("trials") if manifest.goal == "classes" else None
        self._windows = outlet("decisions")

    def publish(self, decision: Decision) -> None:
        outlet = self._trials if decision.cue and self._trials else self._windows
        outlet.push_sample(np.asarray(decision.answer))
        if decision.command is not None and self._commands is not None:
            self._commands.push_sample([decision.command])

    def linger(self) -> None:
        """Wait a moment for consumers, since closing an outlet discards what is on its way."""
        outlets = self._commands, self._trials, self._windows
        if any(outlet and outlet.has_consumers for outlet in outlets):
            time.sleep(_LINGER_SECONDS)


def timeline(recording: Recording) -> tuple[Array, list[tuple[float, str]]]:
    """Return each sample's time and each marker's (time, text), in seconds from the start."""
    breaks, samples = np.array(recording.breaks), np.arange(recording.n_samples)
    # A marker moves with its epoch, even if the epoch starts after the cue.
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
    marker_outlet = _marker_outlet(f"{name}-markers", "marker")
    outlet = _signal_outlet(recording, name)
    log.info(f"Waiting up to {wait:g} s for a consumer, such as `rolandic stream MODEL`.")
    if _has_consumer(outlet, wait):
        _has_consumer(marker_outlet, _MARKER_GRACE)
    times, markers = timeline(recording)
    end, played = times[-1], played_samples(recording)
    if n_marked := len(times) - len(played):
        log.warning(
            f"{recording.origin}: {n_marked / recording.sfreq:.3g} s are marked as bad and played "
            "as gaps. To play the signal there too, add --bad-spans keep."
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


def _marker_outlet(name: str, channel: str, source: str = "") -> lsl.StreamOutlet:
    return lsl.StreamOutlet(stream_info(name, "Markers", [channel], dtype="string", source=source))


def _signal_outlet(recording: Recording, name: str) -> lsl.StreamOutlet:
    kind = "ECoG" if "ecog" in recording.kinds else "EEG"
    info = stream_info(name, kind, recording.channels, recording.sfreq)
    info.set_channel_types(list(recording.kinds))
    info.set_channel_units(["none" if one == "misc" else "microvolts" for one in recording.kinds])
    return lsl.StreamOutlet(info)


def _has_consumer(outlet: lsl.StreamOutlet, seconds: float) -> bool:
    # Poll, because Ctrl-C cannot interrupt liblsl's own wait.
    deadline = time.monotonic() + seconds
    while not outlet.has_consumers and time.monotonic() < deadline:
        time.sleep(_TICK_SECONDS)
    return bool(outlet.has_consumers)


def _push(outlet: lsl.StreamOutlet, samples: Array, stamps: Array) -> None:
    if len(stamps) == 1:
        outlet.push_sample(samples[0], float(stamps[0]))
    elif len(stamps):
        outlet.push_chunk(np.array(samples, order="C"), stamps)
