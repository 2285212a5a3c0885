"""Every other format that MNE reads."""

from importlib.util import find_spec
from pathlib import Path

import mne

from rolandic.common.errors import UserError, missing_extra
from rolandic.data.formats.amplifiers.neuroscan import open_neuroscan
from rolandic.data.formats.amplifiers.raw_contents import raw_contents
from rolandic.data.formats.contents import Contents
from rolandic.data.formats.options import ReadOptions
from rolandic.data.formats.suffixes import bare_name, starts_with, suffix_of

_NAMES = {"CNT": "Neuroscan", "ANT": "ANT Neuro", "Mff": "EGI"}
_PACKAGES = {".mff": "mffpy", ".mefd": "pymef"}


def read(path: Path, options: ReadOptions) -> Contents:
    raw = open_raw(path, "warning")
    name = type(raw).__name__.removeprefix("Raw")
    return raw_contents(path, raw, _NAMES.get(name, name), options)


def open_raw(path: Path, verbose: str) -> mne.io.BaseRaw:
    """Open a file without loading it. Makers share suffixes, so its content chooses the reader."""
    suffix = suffix_of(path)
    if suffix == ".cnt" and starts_with(path, b"RIFF", b"RF64"):
        _require("antio", path)
        return mne.io.read_raw_ant(path, verbose=verbose)
    if suffix == ".cnt":
        return open_neuroscan(path, verbose)
    if suffix == ".eeg" and starts_with(path, b"Version 3"):
        raise UserError(
            f"{path} holds Neuroscan's epochs, which cannot be read.",
            "Use the continuous recording, a .cnt file.",
        )
    if suffix == ".dat" or (suffix == ".eeg" and not starts_with(path, b"EEG-", b"QI-", b"DAE-")):
        raise UserError(
            f"{path} does not say how its samples are stored, and has no header beside it.",
            f"Keep it with its header: {bare_name(path)}.vhdr (BrainVision), .set (EEGLAB), .dap "
            "(Curry) or .lay (Persyst). If it is a table of text, rename it to end in .txt.",
        )
    if suffix in _PACKAGES:
        _require(_PACKAGES[suffix], path)
    return mne.io.read_raw(path, verbose=verbose)


def _require(package: str, path: Path) -> None:
    if find_spec(package) is None:
        remedy = missing_extra(package, "formats").remedy
        raise UserError(f"reading {path} needs {package}, which is not installed.", remedy)
