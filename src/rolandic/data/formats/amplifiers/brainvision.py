"""BrainVision: a header, a data file and a marker file."""

import re
import tempfile
from pathlib import Path

import mne

from rolandic.common.errors import UserError
from rolandic.data.formats.amplifiers.raw_contents import raw_contents
from rolandic.data.formats.contents import Contents, cut_short
from rolandic.data.formats.file_names import in_lower_case, sibling
from rolandic.data.formats.limits import MAX_TABLE_BYTES, check_size, parsing, require_file
from rolandic.data.formats.options import ReadOptions
from rolandic.data.formats.text import decoded
from rolandic.data.mne_raw import annotation_events

_SAMPLE_BYTES = {"INT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}
_MNE_GAINS = {"V": 1.0, "mV": 1e-3, "µV": 1e-6, "uV": 1e-6, "nV": 1e-9, "µS": 1e-6, "uS": 1e-6}


def parts(path: Path) -> list[Path]:
    return [part for part in _parts(path, _entries(path)) if part]


def read(path: Path, options: ReadOptions) -> Contents:
    entries = _entries(path)
    data, markers = _parts(path, entries)
    if data is None:
        raise UserError(
            f"{path} lacks its data file, {entries.get('datafile', path.stem + '.eeg')}.",
            "Keep the .vhdr, .vmrk and .eeg files of a recording in one folder.",
        )
    require_file(data)
    n_channels = int(entries["numberofchannels"])
    check_size(str(path), n_channels, 0)
    is_cut = _is_cut(data, entries, n_channels + (path.suffix.lower() == ".ahdr"))
    if is_cut and entries.get("dataorientation") == "VECTORIZED":
        raise UserError(
            f"{data} is cut short. It stores one channel after another, so the last ones are lost.",
            "Copy or export it again.",
        )
    overrides = {"data_fname": data.absolute(), "marker_fname": False}
    with in_lower_case(path) as header:
        raw = mne.io.read_raw_brainvision(header, overrides=overrides, verbose="warning")
    units = [_unit(entries.get(f"ch{row + 1}", "")) for row in range(len(raw.ch_names))]
    declared = [(unit, _MNE_GAINS.get(unit, 1.0)) for unit in units]
    contents = raw_contents(path, raw, "BrainVision", options, declared)
    if markers:
        with parsing(markers, "BrainVision markers"), in_lower_case(markers) as file:
            found = mne.read_annotations(file, sfreq=contents.sfreq)
        events = annotation_events(found)
        is_cut |= any(event.onset > contents.duration for event in events)
        contents.add_annotations(path, events)
    elif entries.get("markerfile"):
        contents.notes.append(f"lacks its marker file, {entries['markerfile']}.")
    if is_cut:
        contents.notes.append(cut_short(contents.duration))
    return contents


def read_info(path: Path) -> mne.Info:
    """Return MNE's reading of the header, with the date that the first markers give."""
    require_file(path)
    data, markers = _parts(path, entries := _entries(path))
    if data is None or markers is None:
        raise ValueError("it lacks its data file or its marker file")
    check_size(str(path), int(entries["numberofchannels"]), 0)
    with markers.open("rb") as file:
        first_lines = b"".join(file.readlines(2**13))
    with tempfile.TemporaryDirectory() as folder, in_lower_case(path) as header:
        # MNE seeks the date in the system's encoding, and fails on markers in another.
        copy = Path(folder, "start.vmrk")
        copy.write_bytes(first_lines.decode("ascii", "ignore").encode())
        overrides = {"data_fname": data.absolute(), "marker_fname": copy}
        return mne.io.read_raw_brainvision(header, overrides=overrides, verbose="error").info


def _entries(path: Path) -> dict[str, str]:
    """Return the header's `key=value` lines, with keys in lower case."""
    with path.open("rb") as file:
        content = file.read(MAX_TABLE_BYTES // 10).split(b"[Coordinates]")[0]
    text = decoded(content, "utf-8") or content.decode("latin-1")
    pairs = re.findall(r"(?m)^(\w+) *[=:](.*)", text)
    entries = {key.lower(): value.strip() for key, value in reversed(pairs)}
    if "numberofchannels" not in entries:
        raise UserError(f"{path} is not a complete BrainVision header.", "Copy or export it again.")
    return entries


def _parts(path: Path, entries: dict[str, str]) -> tuple[Path | None, Path | None]:
    """Return the data and marker files. Matching names come first, as headers may be outdated."""
    marker_suffix = path.suffix[:2] + "mrk"
    data = sibling(path, f"{path.stem}.eeg", entries.get("datafile", ""), f"{path.stem}.dat")
    return data, sibling(path, path.stem + marker_suffix, entries.get("markerfile", ""))


def _is_cut(data: Path, entries: dict[str, str], n_channels: int) -> bool:
    if entries.get("dataformat") != "BINARY" or entries.get("binaryformat") not in _SAMPLE_BYTES:
        return False
    frame_bytes = n_channels * _SAMPLE_BYTES[entries["binaryformat"]]
    n_samples, rest = divmod(data.stat().st_size, frame_bytes)
    return bool(rest) or n_samples < float(entries.get("datapoints") or 0)


def _unit(entry: str) -> str:
    """Return the unit in `name,reference,resolution,unit`. The default is microvolts."""
    return "".join(entry.split(",")[3:4]).replace("Â", "") or "µV"
