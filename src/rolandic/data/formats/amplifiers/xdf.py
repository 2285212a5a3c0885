"""XDF, as LabRecorder writes it: one stream is the signal, and marker streams give the events."""

import io
import logging
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from rolandic.common.errors import UserError, listing
from rolandic.common.text import folded
from rolandic.data.formats import limits
from rolandic.data.formats.amplifiers.lsl_metadata import (
    COMMANDS_SOURCE,
    marker_label,
    scaling_factor,
)
from rolandic.data.formats.channel_kinds import channel_kind, file_types
from rolandic.data.formats.clock import follow_stamps, on_sample_clock
from rolandic.data.formats.contents import Contents, cut_short
from rolandic.data.formats.events.labels import label_text
from rolandic.data.formats.options import ReadOptions, missing_rate, setting
from rolandic.data.recording import Event

_STREAM_HEADER, _SAMPLES = 2, 3
_VALUE_BYTES = {b"int8": 1, b"int16": 2, b"string": 2, b"int64": 8, b"double64": 8}  # at least
_BRAIN_TYPES = ("eeg", "ecog", "ieeg", "exg")

Stream = dict[str, Any]


def read(path: Path, options: ReadOptions) -> Contents:
    streams, is_cut = _load(path)
    contents = _signal_contents(path, _signal_stream(path, streams, options), options)
    for stream in filter(_is_markers, streams):
        # A decoder's own commands have the names of cues, but must not be read as cues.
        if _text(stream["info"], "source_id").startswith(COMMANDS_SOURCE):
            continue
        limits.check_event_count(str(path), len(stream["time_stamps"]))
        found = contents.events.setdefault(_text(stream["info"], "name"), [])
        found += on_sample_clock(_events(stream), contents)
    if is_cut:
        contents.notes.append(cut_short(contents.duration))
    return contents


def _events(stream: Stream) -> list[Event]:
    marks = zip(stream["time_stamps"].tolist(), stream["time_series"], strict=True)
    names = [_text(channel, "label") for channel in _channels(stream)]
    if not (_is_annotations(stream) and names and all(names)):
        return [Event(time, marker_label(values)) for time, values in marks]
    # mne-lsl gives each annotation a channel, which holds its duration, or -1 for none.
    return [
        Event(time, names[row], duration=max(0.0, float(values[row])))
        for time, values in marks
        for row in np.flatnonzero(values)
    ]


def _load(path: Path) -> tuple[list[Stream], bool]:
    import pyxdf

    if limits.is_gzip(path):
        with tempfile.TemporaryFile() as unpacked:
            limits.gunzip(path, unpacked)
            unpacked.seek(0)
            content = io.BytesIO(unpacked.read())
    else:
        limits.require_file(path, limits.MAX_UNPACKED_BYTES)
        content = io.BytesIO(path.read_bytes())
    size = content.seek(0, io.SEEK_END)
    whole_bytes = content.truncate(_whole_bytes(path, content, size))
    content.seek(0)
    logging.getLogger("pyxdf").setLevel(logging.CRITICAL)
    # pyxdf's removal of jitter would smear a short dropout over the whole stream.
    streams, _ = pyxdf.load_xdf(content, dejitter_timestamps=False)
    return streams, whole_bytes < size


def _whole_bytes(path: Path, file: io.BytesIO, size: int) -> int:
    """Return where the last whole chunk ends, since pyxdf allocates whatever a chunk claims."""
    file.seek(0)
    if file.read(4) != b"XDF:":
        raise ValueError("it does not start with XDF:")
    shapes: dict[bytes, tuple[int, int]] = {}  # a stream's channels, and bytes for each value
    totals: dict[bytes, int] = {}
    end = 4
    while (length := _count(file)) >= 2 and (stop := file.tell() + length) <= size:
        tag, stream = int.from_bytes(file.read(2), "little"), file.read(4)
        if tag == _STREAM_HEADER:
            header = file.read(max(0, length - 6))
            count = re.search(rb"<channel_count>\s*(\d+)", header)
            kind = re.search(rb"<channel_format>\s*(\w+)", header)
            if not count or not kind:
                break
            shapes[stream] = int(count[1]), _VALUE_BYTES.get(kind[1], 4)
            limits.check_size(str(path), int(count[1]), 0)
        elif tag == _SAMPLES:
            n_channels, value_bytes = shapes.get(stream, (size, 1))
            if not 0 <= (n_samples := _count(file)) * (1 + n_channels * value_bytes) <= length:
                break
            totals[stream] = totals.get(stream, 0) + n_samples
            limits.check_size(str(path), n_channels, totals[stream])
        end = file.seek(stop)
    return end


def _count(file: io.BytesIO) -> int:
    """Read one of XDF's integers of variable length, or return -1 if there is none."""
    width = int.from_bytes(file.read(1))
    return int.from_bytes(file.read(width), "little") if width in (1, 4, 8) else -1


def _children(element: Any, name: str) -> list[Any]:
    return list(element.get(name) or []) if isinstance(element, dict) else []


def _text(element: Any, name: str) -> str:
    return next((label_text(c) for c in _children(element, name) if isinstance(c, str)), "")


def _rate(stream: Stream) -> float:
    return float(_text(stream["info"], "nominal_srate"))


def _channels(stream: Stream) -> list[Any]:
    """Return each channel's description, or an empty list unless all have one."""
    info = stream["info"]
    lists = [found for desc in _children(info, "desc") for found in _children(desc, "channels")]
    channels = [channel for found in lists for channel in _children(found, "channel")]
    return channels if len(channels) == int(_text(info, "channel_count")) else []


def _is_annotations(stream: Stream) -> bool:
    is_numeric = _text(stream["info"], "channel_format") != "string"
    return is_numeric and not _rate(stream) and _text(stream["info"], "type") == "annotations"


def _is_markers(stream: Stream) -> bool:
    info = stream["info"]
    is_sparse = _text(info, "channel_count") == "1" or "marker" in folded(_text(info, "type"))
    is_coded = (is_sparse and not _rate(stream)) or _is_annotations(stream)
    return _text(info, "channel_format") == "string" or is_coded


def _signal_stream(path: Path, streams: list[Stream], options: ReadOptions) -> Stream:
    filled = [stream for stream in streams if len(stream["time_stamps"])]
    signals = [stream for stream in filled if not _is_markers(stream)]
    names = [_text(stream["info"], "name") for stream in signals]
    # Two amplifiers of one make share a name, so their streams are told apart by number.
    names = [
        f"{name} {stream['info']['stream_id']}" if names.count(name) > 1 else name
        for name, stream in zip(names, signals, strict=True)
    ]
    if options.stream:
        chosen = [
            s for n, s in zip(names, signals, strict=True) if folded(n) == folded(options.stream)
        ]
    else:
        chosen = [s for s in signals if folded(_text(s["info"], "type")) in _BRAIN_TYPES] or signals
    if len(chosen) == 1:
        return chosen[0]
    if not signals:
        present = listing(f"'{_text(stream['info'], 'name')}'" for stream in streams) or "none"
        raise UserError(
            f"{path} has no stream with samples of a signal. Its streams: {present}.",
            "Check that the amplifier's stream was running and selected in the recorder.",
        )
    problem = "more than one stream that may be the signal"
    raise UserError(
        f"{path} has {problem if chosen else f'no signal stream named {options.stream!r}'}. "
        f"It has {listing(map(repr, names))}.",
        f"Choose one: {setting('stream', names[0])}",
    )


def _signal_contents(path: Path, stream: Stream, options: ReadOptions) -> Contents:
    info = stream["info"]
    sfreq = options.sfreq or _rate(stream)
    if not sfreq:
        raise missing_rate(path, f" Its stream '{_text(info, 'name')}' is irregular.")
    signal = np.array(stream["time_series"].T, np.float32, order="C")
    channels = _channels(stream) or [None] * len(signal)
    names, units, types = ([_text(c, key) for c in channels] for key in ("label", "unit", "type"))
    for row, channel in enumerate(channels):
        signal[row] *= scaling_factor(_text(channel, "scaling_factor"), stream["time_series"].dtype)
    # Programs write EEG on a whole stream, also on its counter or its spare input.
    whole = "" if folded(whole := _text(info, "type")) == "eeg" else whole
    kinds = file_types([kind or whole for kind in types])
    kinds = {r: k for r, k in kinds.items() if k != "eeg" or channel_kind(names[r]) != "misc"}
    contents = Contents("XDF", signal, sfreq, names, units, kinds, used_options={"stream"})
    follow_stamps(contents, stream["time_stamps"], is_declared=not options.sfreq)
    return contents
