"""Every other format that MNE reads."""

from pathlib import Path

import mne

from rolandic.data.formats.contents import Contents
from rolandic.data.formats.options import ReadOptions
from rolandic.data.formats.raw_contents import raw_contents


def read(path: Path, options: ReadOptions) -> Contents:
    raw = mne.io.read_raw(path, verbose="error")
    return raw_contents(path, raw, type(raw).__name__.removeprefix("Raw"), options)
