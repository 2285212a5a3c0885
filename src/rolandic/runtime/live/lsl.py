"""Our conventions on the Lab Streaming Layer, and the streams that we publish."""

import os
import re
import threading
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from mne_lsl import lsl

from rolandic.common.errors import UserError
from rolandic.data.formats.amplifiers.lsl_metadata import COMMANDS_SOURCE
from rolandic.runtime.live.decisions import Decision
from rolandic.runtime.manifest import Manifest

END_MARKER = "rolandic:end"
DECISIONS_TYPE = "Decisions"
_LINGER_SECONDS = 0.5
_CONFIG_FILES = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")
_OWN = "127.0.0.1"
_SCOPE_SETTINGS = re.compile(
    r"^\s*(ResolveScope|ListenAddress|AddressesOverride|MachineAddresses)\s*=.*", re.MULTILINE
)
_configured = threading.Event()


def configure_liblsl(*, this_computer_only: bool = False) -> None:
    """Give liblsl the user's lsl_api.cfg, with two additions unless that says otherwise.

    liblsl logs straight to the terminal. And without a network to multicast on, it finds only the
    newest stream on this computer, unless the computer is named as a peer. Only the first call
    counts, since liblsl reads its settings once.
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
            return lsl.StreamOutlet(
                stream_info(f"{name}-{suffix}", DECISIONS_TYPE, manifest.columns)
            )

        self._commands = None
        if manifest.commands is not None:
            info = stream_info(
                f"{name}-commands", "Markers", ["command"], 0, "string", COMMANDS_SOURCE
            )
            self._commands = lsl.StreamOutlet(info)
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
