"""Any file that we read, as a Recording."""

import importlib
import math
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from rolandic.data.formats.assemble import assemble, check_contents, take_triggers
from rolandic.data.formats.contents import Contents
from rolandic.data.formats.dates import recorded_at
from rolandic.data.formats.discovery import bids_sidecars
from rolandic.data.formats.events.event_sources import own_events
from rolandic.data.formats.events.events_table import find_events_table, read_events_table
from rolandic.data.formats.events.label_files import has_onsets, labelled_events, named_file
from rolandic.data.formats.events.labels import tidy_events
from rolandic.data.formats.events.neuracle import add_neuracle_events, event_files
from rolandic.data.formats.library_warnings import noting_warnings
from rolandic.data.formats.limits import parsing, require_fetched, require_file
from rolandic.data.formats.options import DEFAULTS, ReadOptions, flag, setting
from rolandic.data.formats.siblings import files_starting
from rolandic.data.formats.suffixes import (
    FOLDER_FORMATS,
    bare_name,
    header_of,
    reader_of,
    suffix_of,
    unreadable,
)
from rolandic.data.preprocessing.conform import scaled
from rolandic.data.recording import Event, Recording

# The other options act on every file, or have a note of their own.
_SELECTIVE = (
    "markers",
    "onset_unit",
    "encoding",
    "decimal",
    "stream",
    "array",
    "axes",
    "tmin",
    "first_code",
)


class Reading(NamedTuple):
    """A recording, and what its file declared."""

    recording: Recording
    format: str
    units: tuple[str, ...]  # of each channel; empty where the file is silent
    event_sources: tuple[str, ...]
    cues: tuple[float, ...] = ()  # of ready-cut trials, in seconds


def open_recording(path: Path, options: ReadOptions = DEFAULTS) -> Recording:
    """Return a file's signal in microvolts, with its events. The caller shows its `notes`."""
    recording = scaled(read_file(path, options).recording, options.scale)
    return replace(recording, date=recorded_at(header_of(Path(path).expanduser())))


def read_file(path: Path, options: ReadOptions, origin: str | None = None) -> Reading:
    """Read a file as `open_recording` does, but leave `options.scale` to the caller."""
    path = header_of(Path(path).expanduser())
    origin = origin or str(path)
    if not (is_folder := path.is_dir() and suffix_of(path) in FOLDER_FORMATS):
        require_file(path)
    for part in own_parts(path) if is_folder else _namesakes(path):
        if is_folder or header_of(part) == path:
            require_fetched(part)
    labels = named_file(path, options)
    if labels and (has_onsets(labels) or reader_of(path) != "arrays"):
        options = options.changed(markers=None)  # so that no channel of that name is sought
    with parsing(path, f"a {suffix_of(path)} file"):
        warned: list[str] = []
        with noting_warnings(warned):
            contents: Contents = _reader(path).read(path, options)
        contents.notes += warned
        check_contents(origin, contents)
        bids_sidecars.apply_channels(path, contents, options)
        take_triggers(contents, options)
        check_contents(origin, contents)
        sources = _events(path, origin, labels, contents, options)
        bids_sidecars.apply_description(path, contents)
        recording = assemble(origin, contents, options)
        positions = bids_sidecars.grid_positions(path, recording.channels_of("ecog"), options)
    if options.sfreq and not math.isclose(options.sfreq, contents.sfreq, rel_tol=1e-6):
        contents.notes.append(f"declares {contents.sfreq:g} Hz, which stands over the rate given.")
    events = [event for found in sources.values() for event in found if math.isfinite(event.onset)]
    if contents.window:
        # Ready-cut trials are cut at their cues, whatever the continuous files need.
        recording = replace(recording, cue_delay=0.0)
        if options.cue_delay:
            is_movable = "tmin" in contents.used_options
            remedy = f" To move its cues: {setting('tmin', -1)}" if is_movable else ""
            contents.notes.append(f"has no cue delay, as it holds ready-cut trials.{remedy}")
    contents.notes += [
        f"dataset.{name} ({flag(name)}) has no effect on it: the option gives "
        f"{ReadOptions.model_fields[name].description}."
        for name in _SELECTIVE
        if getattr(options, name) is not None and name not in contents.used_options
    ]
    notes = tuple(f"{origin}: {note}" for note in dict.fromkeys(contents.notes))
    recording = replace(recording, events=tidy_events(events), notes=notes, positions=positions)
    units = tuple(contents.units)
    return Reading(recording, contents.format, units, tuple(sources), tuple(contents.cues))


def own_parts(path: Path) -> list[Path]:
    """Return the other files of the same recording, such as BrainVision's data and markers."""
    require_fetched(path)
    if path.is_dir():
        return sorted(file for file in path.rglob("*") if not file.is_dir())
    if reader_of(path) in ("other_mne", None):
        return _namesakes(path)
    with parsing(path, f"a {suffix_of(path)} file"):
        return list(getattr(_reader(path), "parts", lambda _: [])(path))


def files_behind(path: Path, options: ReadOptions = DEFAULTS) -> list[Path]:
    """Return every file that the result of `read_file` depends on."""
    files = [path, *own_parts(path), *bids_sidecars.applying_to(path, *bids_sidecars.SIDECARS)]
    beside = [find_events_table(path), *event_files(path), named_file(path, options)]
    return [file for file in dict.fromkeys([*files, *beside]) if file and file.is_file()]


def _namesakes(path: Path) -> list[Path]:
    return [file for file in files_starting(path.parent, f"{bare_name(path)}.") if file != path]


def _reader(path: Path) -> ModuleType:
    """Return the format's module, with its `read` and, if it has several files, its `parts`."""
    if (name := reader_of(path)) is None:
        raise unreadable(path)
    package = {"arrays": "arrays", "signal_table": "tables"}.get(name, "amplifiers")
    return importlib.import_module(f"rolandic.data.formats.{package}.{name}")


def _events(
    path: Path, origin: str, labels: Path | None, contents: Contents, options: ReadOptions
) -> dict[str, list[Event]]:
    """Return the events by source. A file of `labels` or a table replaces the file's own."""
    if (table := find_events_table(path)) is None:
        add_neuracle_events(path, contents)
    # Marks count whichever source gives the trials. Ready-cut trials have only labels.
    for name, found in () if contents.cues else contents.events.items():
        contents.events[name] = contents.take_marks(path, found)
    if labels and has_onsets(labels):
        table = labels
    elif labels:
        contents.used_options.add("markers")
        events = contents.events.get(labels.name) or labelled_events(path, labels, contents)
        return {labels.name: events}
    if table is None:
        return own_events(origin, contents, options)
    events = contents.take_marks(table, read_events_table(table, contents, options))
    if not bids_sidecars.bids_levels(path) and (n_own := sum(map(len, contents.events.values()))):
        contents.notes.append(f"its table {table.name} wins over its own {n_own} event(s).")
    return {table.name: events}
