"""Reads EDF, EDF+ and BDF. MNE reads the samples, and we read the header and the annotations.

Neuracle keeps its events apart, in evt.bdf beside data.bdf and its further parts.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.data.formats.amplifiers.raw_contents import (
    check_raw,
    info_of,
    raw_contents,
    without_annotations,
)
from rolandic.data.formats.clock import on_sample_clock
from rolandic.data.formats.contents import Contents, cut_short
from rolandic.data.formats.events.triggers import biosemi_events, is_trigger, trigger_events
from rolandic.data.formats.file_names import in_lower_case, sibling
from rolandic.data.formats.limits import MAX_TABLE_BYTES, check_size, parsing, require_file
from rolandic.data.formats.options import ReadOptions, setting
from rolandic.data.formats.text import decoded, text_encoding
from rolandic.data.recording import Event

_FIELDS = {
    **{"label": 16, "sensor": 80, "unit": 8, "low": 8, "high": 8},
    **{"digital_low": 8, "digital_high": 8, "filters": 80, "samples": 8},
}
_ANNOTATIONS = ("EDF Annotations", "BDF Annotations")
_MNE_GAINS = {"\xb5V": 1e-6, "\x83\xcaV": 1e-6, "uV": 1e-6, "mV": 1e-3}
_MICRO_SIGNS = re.compile("\xc2\xb5|\xce\xbc|\x83\xca|\xe6")  # UTF-8, Shift JIS and DOS
_ANNOTATION = re.compile(
    rb"([+-]\d{1,12}\.?\d*)(?:\x15(\d{1,12}(?:\.\d{1,12})?|\.\d{1,12})?[\d.]*)?\x14([^\x00]*)"
)

_SIGNAL = re.compile(r"(.*)data(\.\d+)?(.*\.bdf)", re.I)  # a pause starts data.1.bdf


@dataclass(frozen=True)
class _Header:
    is_bdf: bool
    has_gaps: bool
    claimed_records: int
    claimed_seconds: float  # of a record
    channels: dict[str, list[str]]  # each of _FIELDS, for every channel

    def numbers(self, field: str) -> Array:
        return np.array([_field(cell).replace(",", ".") for cell in self.channels[field]], float)

    def calibration(self, row: int) -> tuple[float, float]:
        """Return the step and offset that turn a channel's stored numbers into its values."""
        fields = ("low", "high", "digital_low", "digital_high")
        low, high, digital_low, digital_high = (self.numbers(field)[row] for field in fields)
        step = ((high - low) or 1) / ((digital_high - digital_low) or 1)
        return step, low - digital_low * step

    @property
    def record_seconds(self) -> float:
        return self.claimed_seconds or 1.0

    @property
    def n_bytes(self) -> int:
        return 256 * (1 + len(self.channels["label"]))

    @property
    def record_edges(self) -> Array:
        """Where each channel's bytes start within a record, and where the record ends."""
        return np.r_[0, np.cumsum(self.numbers("samples").astype(int))] * (3 if self.is_bdf else 2)


def read(path: Path, options: ReadOptions) -> Contents:
    header = _read_header(path)
    _check_record_length(path, header, options)
    labels, counts = header.channels["label"], header.numbers("samples")
    rows = [row for row, label in enumerate(labels) if label not in _ANNOTATIONS]
    n_records, rest = divmod(path.stat().st_size - header.n_bytes, int(header.record_edges[-1]))
    if not rows or n_records < 1:
        raise ValueError("it contains no complete record of any signal")
    check_size(str(path), len(rows), n_records * int(counts[rows].max()))
    slow = [labels[row] for row in rows if counts[row] < counts[rows].max()]
    # MNE rounds a trigger's 0.9999 down to 0, so it gets only those that need holding at a level.
    held = [label for label in slow if is_trigger(label, options)]
    # Latin-1 lets any bytes through; the annotations are decoded below.
    reader = mne.io.read_raw_bdf if header.is_bdf else mne.io.read_raw_edf
    raw = without_annotations(reader, path, stim_channel=held or None, encoding="latin1")
    if slow:
        # Read piece by piece, the slower channels would be resampled with seams.
        check_raw(path, raw)
        raw.load_data(verbose="error")

    def read_trigger(index: int, values: Array, contents: Contents) -> list[Event]:
        name, (step, offset) = raw.ch_names[index], header.calibration(rows[index])
        if header.is_bdf and name in slow:
            values = values * step + offset  # MNE leaves the BDF triggers that it holds unscaled
        if header.is_bdf and name.casefold() == "status":
            return biosemi_events(_status_codes(values, step, offset), contents)
        return trigger_events(values, contents.sfreq, contents.notes)

    units = [header.channels["unit"][row] for row in rows]
    declared = [(_MICRO_SIGNS.sub("µ", _field(unit)), _MNE_GAINS.get(unit, 1.0)) for unit in units]
    name = "BDF" if header.is_bdf else "EDF"
    contents = raw_contents(path, raw, name, options, declared, read_trigger)
    # Labels should be ASCII and MNE reads them as Latin-1, but some programs write UTF-8.
    contents.names = [decoded(name.encode("latin-1"), "utf-8") or name for name in contents.names]
    _read_annotations(path, header, n_records, contents, options)
    if rest or n_records < header.claimed_records:
        contents.notes.append(cut_short(contents.duration))
    if slow:
        contents.notes.append(
            f"has channels at lower rates, which are resampled to {contents.sfreq:g} Hz: "
            f"{listing(slow)}."
        )
    if len({labels[row] for row in rows}) < len(rows):
        contents.notes.append("repeats channel names; the repeats are numbered -0, -1 and so on.")
    return contents


def read_info(path: Path) -> mne.Info:
    """Return MNE's reading of the header. It gets one record, or it would read all annotations."""
    header = _read_header(path)
    with path.open("rb") as file:
        start = file.read(min(header.n_bytes + header.record_edges[-1], path.stat().st_size))
    return info_of(start, path.suffix, encoding="latin1")


def event_files(path: Path) -> list[Path]:
    """Return the file of a recording's events, and the file from whose start their onsets count."""
    if not (name := _SIGNAL.fullmatch(path.name)):
        return []
    events, first = (sibling(path, name[1] + word + name[3]) for word in ("evt", "data"))
    return [events, first or events] if events else []


def add_neuracle_events(path: Path, contents: Contents) -> None:
    """Add the events that fall within this part of the recording, as Neuracle's reader does."""
    if not (files := event_files(path)):
        return
    file, first = files
    require_file(file, MAX_TABLE_BYTES)
    with parsing(file, "Neuracle's events"), in_lower_case(file) as plain:
        found = mne.read_annotations(plain, encoding="latin1")
        start = 0.0
        if first != path:
            start = (read_info(path)["meas_date"] - read_info(first)["meas_date"]).total_seconds()
    if first != path and start <= 0:
        raise UserError(
            f"the start time of {path} is not later than that of {first.name}, so its events "
            "cannot be placed.",
            f"Put the events in a table beside the file, as {path.stem}_events.csv.",
        )
    events = [
        Event(float(onset - start), str(label), duration=float(length))
        for onset, length, label in zip(found.onset, found.duration, found.description, strict=True)
        if 0 <= onset - start < contents.duration
    ]
    contents.events[file.name] = contents.take_marks(file, events)


def _field(text: str) -> str:
    """Return a header field up to its first NUL, after which programs in C leave anything."""
    return text.split("\0")[0].strip()


def _read_header(path: Path) -> _Header:
    """Read and check the header. As in MNE, the suffix decides between EDF and BDF."""
    with path.open("rb") as file:
        start = file.read(256).decode("latin-1")
        if not (count := _field(start[252:]).lstrip("+")).isdecimal():
            raise ValueError("it does not start with an EDF or BDF header")
        check_size(str(path), n_channels := int(count), 0)
        if path.stat().st_size < 256 * (1 + n_channels):
            raise ValueError(f"it ends inside its header, which claims {n_channels} channels")
        if int(_field(start[184:192])) != 256 * (1 + n_channels):
            raise ValueError(f"its header's length does not fit its {n_channels} channels")
        channels = {
            field: [file.read(width).strip().decode("latin-1") for _ in range(n_channels)]
            for field, width in _FIELDS.items()
        }
    is_bdf, has_gaps = path.suffix.lower() == ".bdf", start[192:197] in ("EDF+D", "BDF+D")
    n_records, seconds = int(_field(start[236:244])), float(_field(start[244:252]))
    header = _Header(is_bdf, has_gaps, n_records, seconds, channels)
    if not n_channels or not (header.numbers("samples") >= 1).all():
        raise ValueError("its header gives a channel no samples")
    is_whole = path.stat().st_size == header.n_bytes + n_records * header.record_edges[-1]
    if not is_whole and (_field(start[:8]) == "0" if is_bdf else start[0] == "\xff"):
        right = "edf" if is_bdf else "bdf"
        raise UserError(f"{path} is in fact {right.upper()}.", f"Rename it to end in .{right}.")
    return header


def _check_record_length(path: Path, header: _Header, options: ReadOptions) -> None:
    seconds, assumed = header.claimed_seconds, int(header.numbers("samples")[0])
    if not 0 < seconds < np.inf and (seconds or options.sfreq != assumed):
        raise UserError(
            f"{path} has no sampling rate: its records last {seconds:g} s.",
            f"Export it again, or confirm that they last 1 s: {setting('sfreq', assumed)}",
        )


def _status_codes(values: Array, step: float, offset: float) -> Array:
    """Return a Status channel's codes, which exporters scale but amplifiers store unscaled."""
    levels = np.unique(values)
    whole = np.round(levels)
    if len(set(whole)) == len(levels) and np.abs(levels - whole).max() <= abs(step):
        return values
    return (values - offset) / step


def _read_annotations(
    path: Path, header: _Header, n_records: int, contents: Contents, options: ReadOptions
) -> None:
    """Add the annotations. MNE shifts them after a gap, and loses those past a cut file's end."""
    edges = header.record_edges.tolist()
    rows = [row for row, label in enumerate(header.channels["label"]) if label in _ANNOTATIONS]
    starts, found = [], []
    with path.open("rb", buffering=0) as file:
        for record in range(n_records):
            for row in rows:
                file.seek(header.n_bytes + record * edges[-1] + edges[row])
                notes = _ANNOTATION.findall(file.read(edges[row + 1] - edges[row]))
                if notes and row == rows[0] and notes[0][2].startswith(b"\x14"):
                    starts.append(float(notes[0][0]))
                found += [
                    (at, length, text)
                    for at, length, texts in notes
                    for text in texts.split(b"\x14")
                    if text
                ]
    texts = b"\n".join(dict.fromkeys(text for *_, text in found))
    encoding = text_encoding(texts, str(path), options, contents.notes)
    first = starts[0] if starts else 0.0
    # MNE appends `@@` and a channel's name to an annotation of that channel.
    events = [
        Event(float(at) - first, text.decode(encoding).split("@@")[0], duration=float(length or 0))
        for at, length, text in found
    ]
    if rows:
        contents.used_options.add("encoding")
    # Some programs call a paused recording continuous, yet stamp its records truly.
    late = np.diff(starts) - header.record_seconds
    shows_gaps = (late > header.record_seconds / 2).any() and (np.abs(late) < 1e-3).mean() > 0.5
    if (header.has_gaps or shows_gaps) and len(starts) == n_records:
        per_record = contents.n_samples // n_records
        within = np.arange(per_record) / contents.sfreq
        contents.times = np.add.outer(np.array(starts) - first, within).ravel()
        is_gap = np.abs(np.diff(starts) - header.record_seconds) > 1 / contents.sfreq
        contents.breaks += ((np.flatnonzero(is_gap) + 1) * per_record).tolist()
    contents.add_annotations(path, on_sample_clock(events, contents))
