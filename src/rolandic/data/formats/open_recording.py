"""Any file that we read, as a Recording."""

from pathlib import Path

import mne

from rolandic.data.formats.limits import parsing
from rolandic.data.formats.options import DEFAULTS, ReadOptions
from rolandic.data.mne_raw import from_raw
from rolandic.data.recording import Recording


def open_recording(path: Path, options: ReadOptions = DEFAULTS) -> Recording:
    with parsing(path, "a recording"):
        raw = mne.io.read_raw(path, verbose="error")
        return from_raw(raw, str(path), cue_delay=options.cue_delay)
