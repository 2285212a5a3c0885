"""Any file that we read, as a Recording."""

import importlib
import math
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from rolandic.common.errors import UserError, listing
from rolandic.data.conform import scaled
from rolandic.data.formats.assemble import assemble, check_contents, take_triggers
from rolandic.data.formats.bids_sidecars import apply_channels, find_sidecars, grid_positions
from rolandic.data.formats.contents import Contents
from rolandic.data.formats.event_sources import own_events
from rolandic.data.formats.events_table import find_events_table, read_events_table
from rolandic.data.formats.labels import tidy_events
from rolandic.data.formats.limits import parsing, require_file
from rolandic.data.formats.options import DEFAULTS, ReadOptions, setting
from rolandic.data.formats.suffixes import (
    FOLDER_FORMATS,
    MNE_ONLY,
    READERS,
    bare_name,
    header_of,
    suffix_of,
)
from rolandic.data.recording import Event, Recording


class Reading(NamedTuple):
    """A recording, and what its file declared."""

    recording: Recording
    format: str
    units: tuple[str, ...]  # of each channel; empty where the file is silent
    event_sources: tuple[str, ...]


def open_recording(path: Path, options: ReadOptions = DEFAULTS) -> Recording:
    """The signal in microvolts, with its events. Callers show the `notes`."""
    return scaled(read_file(path, options).recording, options.scale)


def read_file(path: Path, options: ReadOptions, origin: str | None = None) -> Reading:
    """Like `open_recording`, but `options.scale` is left to the caller."""
    path = header_of(Path(path).expanduser())
    origin = origin or str(path)
    if not (path.is_dir() and suffix_of(path) in FOLDER_FORMATS):
        require_file(path)
    sidecars = find_sidecars(path)
    with parsing(path, f"a {suffix_of(path)} file"):
        contents: Contents = _reader(path).read(path, options)
        check_contents(origin, contents)
        if "channels" in sidecars:
            apply_channels(sidecars["channels"], contents, options)
        take_triggers(contents, options)
        check_contents(origin, contents)
        sources = _events(path, origin, sidecars, contents, options)
        recording = assemble(origin, contents, options)
        if "electrodes" in sidecars and (grid := recording.channels_of("ecog")):
            positions = grid_positions(sidecars["electrodes"], grid, options)
            recording = replace(recording, positions=positions)
    if options.sfreq and not math.isclose(options.sfreq, contents.sfreq, rel_tol=1e-6):
        contents.notes.append(f"declares {contents.sfreq:g} Hz, which stands over the rate given.")
    events = [event for found in sources.values() for event in found if math.isfinite(event.onset)]
    if contents.window:
        # Ready-cut trials are cut at their cues, whatever the continuous files need.
        recording = replace(recording, cue_delay=0.0)
        if options.cue_delay:
            contents.notes.append(f"has no cue delay; to move its cues: {setting('tmin', -1)}")
    notes = tuple(f"{origin}: {note}" for note in dict.fromkeys(contents.notes))
    recording = replace(recording, events=tidy_events(events), notes=notes)
    return Reading(recording, contents.format, tuple(contents.units), tuple(sources))


def own_parts(path: Path) -> list[Path]:
    """The other files of the same recording, such as BrainVision's data and markers."""
    if path.is_dir():
        return sorted(file for file in path.rglob("*") if file.is_file())
    if READERS.get(suffix_of(path), "other_mne") == "other_mne":
        prefix = f"{bare_name(path)}."
        siblings = (file for file in path.parent.iterdir() if file.name.startswith(prefix))
        return sorted(file for file in siblings if file != path and file.is_file())
    with parsing(path, f"a {suffix_of(path)} file"):
        return list(getattr(_reader(path), "parts", lambda _: [])(path))


def files_behind(path: Path) -> list[Path]:
    """Every file that shapes what `read_file` returns."""
    table = find_events_table(path)
    files = [path, *own_parts(path), *find_sidecars(path).values(), *([table] if table else [])]
    return [file for file in dict.fromkeys(files) if file.is_file()]


def _reader(path: Path) -> ModuleType:
    """The module with `read(path, options)` and, if the format has several files, `parts(path)`."""
    if suffix_of(path) not in (*READERS, *MNE_ONLY):
        raise UserError(
            f"{path} is not a kind of file that can be read as a recording.",
            f"These are: {listing(READERS, len(READERS))}.",
        )
    name = READERS.get(suffix_of(path), "other_mne")
    return importlib.import_module(f"rolandic.data.formats.{name}")


def _events(
    path: Path, origin: str, sidecars: dict[str, Path], contents: Contents, options: ReadOptions
) -> dict[str, list[Event]]:
    """The events by source. A table beside the recording wins over the file's own."""
    table = find_events_table(path) or sidecars.get("events")
    if table is None:
        return own_events(origin, contents, options)
    events = contents.without_seams(table, read_events_table(table, contents, options))
    if not sidecars and (n_own := sum(map(len, contents.events.values()))):
        contents.notes.append(f"its table {table.name} wins over its own {n_own} event(s).")
    return {table.name: events}
