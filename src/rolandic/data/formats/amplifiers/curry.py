"""Curry 6 to 9, through its maker's reader.

MNE wraps the same reader, but loads the file before its size can be checked, and refuses one that
has no electrode positions or no date.
"""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from rolandic.common.errors import UserError
from rolandic.data.formats.channel_kinds import channel_kind
from rolandic.data.formats.contents import Contents
from rolandic.data.formats.file_names import bare_name, sibling
from rolandic.data.formats.limits import MAX_TABLE_BYTES, check_size, require_file
from rolandic.data.formats.options import ReadOptions
from rolandic.data.recording import Event

_PARTS = (".cdt.dpa", ".cdt.dpo", ".dap", ".rs3", ".cdt.cef", ".cdt.ceo", ".cef", ".ceo")
_HEADERS, _WITH_LABELS = (".dpa", ".dpo", ".dap"), (".dpa", ".dpo", ".rs3")
_COMPRESSED = "{2912E8D8-F5C8-4E25-A8E7-A1385967DA09}"
_EXPORT = "In Curry, save it in the raw float format."


def parts(path: Path) -> list[Path]:
    return [file for suffix in _PARTS if (file := sibling(path, bare_name(path) + suffix))]


def read(path: Path, options: ReadOptions) -> Contents:
    import curryreader

    texts = {}
    for file in parts(path):
        require_file(file, MAX_TABLE_BYTES)
        texts[file.suffix.lower()] = file.read_text("latin-1")
    header = next((texts[suffix] for suffix in _HEADERS if suffix in texts), "")
    _check(path, header)
    with _unlogged():
        found = curryreader.read(str(path), plotdata=0, verbosity=1)
    info, data = found["info"], found["data"]
    if _value(header, "Data_?Samp_?Order") == "CHAN":
        # The reader takes such a file sample by sample too, and then transposes it.
        data = data.T.reshape(info["trials"], info["channels"], -1).swapaxes(1, 2)
    signal = np.ascontiguousarray(data.reshape(-1, info["channels"]).T)
    labels = next((texts[suffix] for suffix in _WITH_LABELS if suffix in texts), "")
    names, units, kinds = _channels(header, labels, found["labels"])
    contents = Contents("Curry", signal, float(info["samplingfreq"]), names, units, kinds)
    if info["trials"] > 1:
        tmin = float(_value(header, "Trigger_?Offset_?Usec") or 0) / 1e6
        cues = contents.mark_trials(info["samples"], tmin)
        codes = [str(int(row[2])) for row in found["epochinfo"]]
        contents.events["trials"] = list(map(Event, cues, codes))
        return contents
    remarks = [*map(str.strip, found["annotations"]), *[""] * len(found["events"])]
    events = [
        Event(float(sample) / contents.sfreq, str(int(code)), aliases=(remark,) if remark else ())
        for (sample, code, *_), remark in zip(found["events"], remarks, strict=False)
    ]
    contents.add_annotations(path, events)
    return contents


def _value(text: str, key: str) -> str:
    """Return a value from the header. Curry 6 writes NUM_SAMPLES, later versions NumSamples."""
    match = re.search(rf"\b{key}[ \t]*=[ \t]*(\S+)", text, re.I)
    return match[1] if match else ""


def _check(path: Path, header: str) -> None:
    """Refuse a missing or impossible header, since the reader allocates whatever that claims."""
    if not header:
        raise UserError(
            f"{path} lacks its header, {path.name}.dpa or .dpo.", "Keep Curry's files together."
        )
    if _COMPRESSED in header:
        raise UserError(f"{path} is in Curry's compressed format, which only Curry reads.", _EXPORT)
    n_channels, n_times, n_trials = (
        int(_value(header, f"Num_?{name}")) for name in ("Channels", "Samples", "Trials")
    )
    if min(n_channels, n_times, n_trials) < 1:
        raise UserError(f"the header of {path} does not say how long it is.", _EXPORT)
    check_size(str(path), n_channels, n_times * n_trials)
    least_bytes = 1 if _value(header, "Data_?Format") == "ASCII" else 4
    if path.stat().st_size < least_bytes * n_channels * n_times * n_trials:
        raise ValueError("it is shorter than its header says")


def _lists(text: str, name: str) -> list[str]:
    """Return the rows of one of the header's lists, over all groups of channels."""
    lists = re.findall(rf"^{name}\w* START_LIST.*\n((?:(?!.*END_LIST).*\n)*)", text, re.M)
    return [row.strip() for rows in lists for row in rows.splitlines()]


def _channels(
    header: str, labels: str, fallback: list[str]
) -> tuple[list[str], list[str], dict[int, str]]:
    """Return names, units and types in the file's order, without a reference that is not stored."""
    units, is_other = [], []
    groups = re.findall(r"^DEVICE_PARAMETERS(\w*) START(.*?)^DEVICE_PARAM", header, re.M | re.S)
    for group, text in groups:
        count = min(int(_value(text, "Num_?Chan_?This_?Group") or 0), 2 * len(fallback))
        units += [_value(text, "Data_?Unit")] * count
        is_other += [bool(group)] * count
    names, places = _lists(labels, "LABELS"), list(map(int, _lists(header, "CHAN_IN_FILE")))
    rows = list(range(len(fallback)))
    if len(names) == len(places) > len(rows) == np.count_nonzero(places):
        rows = [row for row in np.argsort(places).tolist() if places[row]]
    elif len(names) != len(rows):
        names = fallback
    if len(units) != len(names):
        units, is_other = [""] * len(names), [False] * len(names)
    # The eye and muscle channels among the "others" are known by their names.
    named = [is_other[row] and channel_kind(names[row]) for row in rows]
    others = {row: "misc" if kind == "eeg" else kind for row, kind in enumerate(named) if kind}
    return [names[row] for row in rows], [units[row] for row in rows], others


@contextmanager
def _unlogged() -> Iterator[None]:
    """Silence curryreader, which logs to the root logger and would give that a handler."""
    root, handler = logging.getLogger(), logging.NullHandler()

    def is_foreign(record: logging.LogRecord) -> bool:
        return record.module != "curryreader"

    root.addHandler(handler)
    root.addFilter(is_foreign)
    try:
        yield
    finally:
        root.removeFilter(is_foreign)
        root.removeHandler(handler)
