"""Our conventions on the Lab Streaming Layer, and the streams that we publish."""

import os
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
from mne_lsl import lsl

from rolandic.runtime.live.decoder import Decision
from rolandic.runtime.manifest import Manifest

END_MARKER = "rolandic:end"
DECISIONS_TYPE = "Decisions"
_USERS_CONFIGS = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")


@cache
def quieten_liblsl() -> None:
    """liblsl logs straight to the terminal. A user's own configuration is never replaced."""
    configured = any(Path(path).expanduser().exists() for path in _USERS_CONFIGS)
    if not (configured or "LSLAPICFG" in os.environ) and lsl.library_version() >= 117:
        lsl.set_config_content("[log]\nlevel = -3\n")


def stream_info(
    name: str, kind: str, channels: Sequence[str], sfreq: float = 0, dtype: str = "float32"
) -> lsl.StreamInfo:
    quieten_liblsl()
    info = lsl.StreamInfo(name, kind, len(channels), sfreq, dtype, source_id=name)
    info.set_channel_names(list(channels))
    return info


class Publisher:
    """NAME-decisions carries each sliding window's answer, and NAME-trials each trial's."""

    def __init__(self, manifest: Manifest, name: str) -> None:
        def outlet(suffix: str) -> lsl.StreamOutlet:
            return lsl.StreamOutlet(
                stream_info(f"{name}-{suffix}", DECISIONS_TYPE, manifest.columns)
            )

        self._windows = outlet("decisions")
        self._trials = outlet("trials") if manifest.goal == "classes" else self._windows

    def publish(self, decision: Decision) -> None:
        outlet = self._windows if decision.cue is None else self._trials
        outlet.push_sample(np.asarray(decision.answer))
