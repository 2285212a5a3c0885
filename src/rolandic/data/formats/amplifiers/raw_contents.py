"""Converts a file that MNE has opened to `Contents`."""

import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np

from rolandic.common.arrays import Array
from rolandic.data.formats.contents import Contents
from rolandic.data.formats.events.triggers import COMPOSITE_TRIGGERS, is_trigger, trigger_events
from rolandic.data.formats.limits import check_size, check_unpacked
from rolandic.data.formats.options import ReadOptions
from rolandic.data.mne_raw import annotation_events, declared_types, mne_units, read_signal
from rolandic.data.recording import Event

TriggerReader = Callable[[int, Array, Contents], list[Event]]  # of a channel and its values


def without_annotations(reader: Callable[..., Any], path: Path, **options: Any) -> mne.io.BaseRaw:
    """Open a file with MNE and drop its annotations, for formats whose events we read."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Omitted \d+ annotation")
        return reader(path, verbose="warning", **options).set_annotations(None)


def info_of(start: bytes, suffix: str, **options: Any) -> mne.Info:
    """Return what MNE finds in the start of a file. From memory it would load the samples too."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        (file := Path(folder, f"start{suffix.lower()}")).write_bytes(start)
        return mne.io.read_raw(file, verbose="error", **options).info


def check_raw(path: Path, raw: mne.io.BaseRaw) -> None:
    """Refuse a signal that is past the limits, or larger than its files could hold."""
    check_size(str(path), len(raw.ch_names), raw.n_times)
    files = [Path(name) for name in raw.filenames if name and Path(name).is_file()]
    if files and not path.is_dir():
        largest = max(files, key=lambda file: file.stat().st_size)
        check_unpacked(largest, 4 * len(raw.ch_names) * int(raw.n_times) // len(files))
    if not raw.n_times:
        raise ValueError("it contains no complete record")


def raw_contents(
    path: Path,
    raw: mne.io.BaseRaw,
    format_name: str,
    options: ReadOptions,
    declared: Sequence[tuple[str, float]] | None = None,
    read_trigger: TriggerReader = lambda _, codes, c: trigger_events(codes, c.sfreq, c.notes),
) -> Contents:
    """Read the signal and events. `declared` has each channel's unit, and MNE's gain for it."""
    check_raw(path, raw)
    kinds, sfreq = raw.get_channel_types(), float(raw.info["sfreq"])
    declared = declared or [(unit, 1.0) for unit in mne_units(raw.info)]
    triggers = [
        index
        for index, name in enumerate(raw.ch_names)
        if kinds[index] == "stim" or is_trigger(name, options)
    ]
    picks = [index for index in range(len(kinds)) if index not in triggers]
    contents = Contents(
        format_name,
        read_signal(raw, picks, [1 / declared[pick][1] for pick in picks]),
        sfreq,
        names=[raw.ch_names[pick] for pick in picks],
        units=[declared[pick][0] for pick in picks],
        kinds=declared_types(raw.info, picks, has_types=format_name == "FIF"),
        bads={row for row, pick in enumerate(picks) if raw.ch_names[pick] in raw.info["bads"]},
    )
    contents.add_annotations(path, annotation_events(raw))
    composite = [index for index in triggers if raw.ch_names[index] in COMPOSITE_TRIGGERS]
    for index in triggers if options.markers else composite[:1] or triggers:
        gain = 1.0 if kinds[index] == "stim" else declared[index][1]
        values = raw.get_data([index], verbose="error")[0] / gain
        if kinds[index] != "stim" and 0 < np.abs(values).max() < 0.1:
            values *= 1e6  # codes that a converter took for microvolts
        contents.events[raw.ch_names[index]] = read_trigger(index, values, contents)
    return contents
