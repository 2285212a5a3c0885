"""BCI2000's .dat files.

MNE's reader leaves the samples in counts, drops the channels' names and every state but
StimulusCode, and loads the file before its size can be checked.
"""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.text import folded
from rolandic.data.formats.contents import Contents, cut_short
from rolandic.data.formats.events.triggers import trigger_events
from rolandic.data.formats.limits import MAX_TABLE_BYTES, check_size
from rolandic.data.formats.options import ReadOptions, missing_rate

_TYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
_CUE_STATES = ("stimuluscode", "targetcode")  # of stimulus presentation, and of the cursor task
_STATE = re.compile(r"^(\w+) +(\d+) +\d+ +(\d+) +(\d+)\s*$", re.M)  # bits, byte, first bit
_PARAMETER = re.compile(r"^\S+ +\w+ +(\w+)= +(.*)$", re.M)
_QUANTITY = re.compile(r"([-+]?[\d.]+(?:e[-+]?\d+)?)(.*)", re.I)
_FRAMES_AT_ONCE = 2**14


def read(path: Path, options: ReadOptions, most_samples: int | None = None) -> Contents:
    with path.open("rb") as file:
        sizes = dict(re.findall(r"(\w+)= *(\S+)", file.readline(1024).decode("latin-1").lower()))
        n_header, n_channels = int(sizes["headerlen"]), int(sizes["sourcech"])
        if not 0 < n_header <= min(path.stat().st_size, MAX_TABLE_BYTES):
            raise ValueError("it ends inside its header")
        file.seek(0)
        header = file.read(n_header).decode("latin-1")
    check_size(str(path), n_channels, 0)
    kind = _TYPES[sizes.get("dataformat", "int16")]
    frame = np.dtype(
        [("signal", kind, (n_channels,)), ("states", "u1", (int(sizes["statevectorlen"]),))]
    )
    n_samples, rest = divmod(path.stat().st_size - n_header, frame.itemsize)
    check_size(str(path), n_channels, n_samples)
    if not n_samples:
        raise ValueError("it contains no complete record")
    frames = np.memmap(path, frame, "r", n_header, (n_samples,))[:most_samples]

    parameters = {name: text.split("//")[0] for name, text in _PARAMETER.findall(header)}
    if "SamplingRate" not in parameters:
        raise missing_rate(path)
    rate, prefix = _quantity(parameters["SamplingRate"].split()[0])
    rate *= 1000 if prefix.startswith("k") else 1
    names = [*_items(parameters.get("ChannelNames", "0")), *[""] * n_channels][:n_channels]
    signal, units = _calibrated(frames["signal"], parameters)
    contents = Contents("BCI2000", signal, rate, names, units)
    for name, *place in _STATE.findall(header):
        if folded(name) in (*_CUE_STATES, folded(options.markers or "")):
            values = _state(frames["states"], *map(int, place))
            contents.events[name] = trigger_events(values, contents.sfreq, contents.notes)
    if rest:
        contents.notes.append(cut_short(contents.duration))
    return contents


def _items(text: str) -> list[str]:
    """Return the items of a list, which starts with its length or with labels in braces."""
    labelled = re.match(r"\s*[{\[]([^}\]]*)[}\]](.*)", text, re.S)
    words = [str(len(labelled[1].split())), *labelled[2].split()] if labelled else text.split()
    count = int(words[0]) if words and words[0].isdecimal() else 0
    return ["" if word in ("%", "auto") else unquote(word) for word in words[1 : 1 + count]]


def _quantity(text: str) -> tuple[float, str]:
    if not (match := _QUANTITY.fullmatch(text)):
        raise ValueError(f"its header has {text!r} where a number belongs")
    return float(match[1]), match[2]


def _calibrated(counts: Array, parameters: dict[str, str]) -> tuple[Array, list[str]]:
    """Return (count - offset) x gain, and each channel's unit: microvolts unless one is named."""
    n_channels = counts.shape[1]
    gains, offsets = (
        [_quantity(item) for item in _items(parameters.get(name, "0")) if item]
        for name in ("SourceChGain", "SourceChOffset")
    )
    gains = [*gains, *[(1.0, "n/a")] * n_channels][:n_channels]
    factor = np.array([value for value, _ in gains])
    offset = np.array([*(value for value, _ in offsets), *[0.0] * n_channels][:n_channels])
    signal = np.empty(counts.shape[::-1], np.float32)
    for start in range(0, len(counts), _FRAMES_AT_ONCE):
        part = slice(start, start + _FRAMES_AT_ONCE)
        signal[:, part] = ((counts[part] - offset) * factor).T
    return signal, [unit.replace("mu", "µ") or "µV" for _, unit in gains]


def _state(states: Array, n_bits: int, byte: int, bit: int) -> Array:
    """Return one state's value at each sample. Its lowest bit is stored first."""
    if n_bits > 32 or bit > 7:
        raise ValueError("its header has a state that does not fit in 32 bits")
    values = np.zeros(len(states), np.int64)
    for index, column in enumerate(states[:, byte : byte + (bit + n_bits + 7) // 8].T):
        values |= column.astype(np.int64) << 8 * index
    return (values >> bit) & ((1 << n_bits) - 1)
