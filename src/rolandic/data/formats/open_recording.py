"""Opens a file of any supported format as a Recording.

The format's reader returns `Contents`. This module then chooses the source of the events, and
resolves the channels' names, kinds and units.
"""

import importlib
import math
from collections import Counter
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np

from rolandic.common.errors import UserError, listing
from rolandic.common.text import folded
from rolandic.data.channels import standard_names
from rolandic.data.formats.amplifiers.edf import add_neuracle_events, event_files
from rolandic.data.formats.channel_kinds import channel_kind, channel_kinds, is_undeclared
from rolandic.data.formats.contents import Contents
from rolandic.data.formats.discovery import bids_sidecars
from rolandic.data.formats.discovery.dates import recorded_at
from rolandic.data.formats.events.events_table import find_events_table, read_events_table
from rolandic.data.formats.events.label_files import has_onsets, labelled_events, named_file
from rolandic.data.formats.events.labels import tidy_events
from rolandic.data.formats.events.triggers import is_trigger, trigger_events
from rolandic.data.formats.file_names import (
    FOLDER_FORMATS,
    bare_name,
    files_starting,
    header_of,
    reader_of,
    suffix_of,
    unreadable,
)
from rolandic.data.formats.limits import noting_warnings, parsing, require_fetched, require_file
from rolandic.data.formats.options import DEFAULTS, ReadOptions, flag, setting
from rolandic.data.formats.text import is_number, microvolts_per, tidy
from rolandic.data.preprocessing.conform import scaled
from rolandic.data.quality.checks import typical_amplitude
from rolandic.data.recording import BRAIN_KINDS, Event, Recording
from rolandic.data.tasks.class_task import DEFAULT_WINDOW

# The other options act on every file, or have a note of their own.
_SELECTIVE = (
    *("markers", "onset_unit", "encoding", "decimal"),
    *("stream", "array", "axes", "tmin", "first_code"),
)

_PLAUSIBLE_RATES = (1e-3, 1e6)
_LARGEST_IN_VOLTS = 2e-3  # no scalp or cortical signal is this small in microvolts

_LONGEST_TRIAL = 30.0  # seconds; a longer file holds its class throughout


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
        _check_contents(origin, contents)
        bids_sidecars.apply_channels(path, contents, options)
        _take_triggers(contents, options)
        _check_contents(origin, contents)
        sources = _events(path, origin, labels, contents, options)
        bids_sidecars.apply_description(path, contents)
        recording = _assemble(origin, contents, options)
        positions = bids_sidecars.grid_positions(path, recording.channels_of("ecog"), options)
    if options.sfreq and not math.isclose(options.sfreq, contents.sfreq, rel_tol=1e-6):
        contents.notes.append(
            f"declares {contents.sfreq:g} Hz, which is used instead of the rate that you gave."
        )
    events = [event for found in sources.values() for event in found if math.isfinite(event.onset)]
    if contents.window:
        # Ready-cut trials are cut at their cues, whatever the continuous files need.
        recording = replace(recording, cue_delay=0.0)
        if options.cue_delay:
            is_movable = "tmin" in contents.used_options
            remedy = f" To move its cues: {setting('tmin', -1)}" if is_movable else ""
            contents.notes.append(
                f"contains ready-cut trials, so the cue delay is not applied.{remedy}"
            )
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


def with_label(reading: Reading, label: str, window: tuple[float, float] | None) -> Recording:
    """Return the recording with this label on each of its ready-cut trials or cues.

    Without any, a short file is one trial, and a long one is cut into trials of `window`.
    """
    recording = reading.recording
    sfreq, events = recording.sfreq, recording.events
    end = (recording.n_samples - 1) / sfreq - recording.cue_delay
    if reading.cues:
        onsets = list(reading.cues)
    elif len({event.label for event in events}) == 1 and len(events) > 1:
        onsets = [event.onset for event in events]
    elif end > _LONGEST_TRIAL:
        tmin, tmax = window or DEFAULT_WINDOW
        step = (math.ceil((tmax - tmin) * sfreq) + 2) / sfreq
        onsets = np.arange(max(0.0, -tmin), end - tmax, step).tolist()
        note = f"is cut into {len(onsets)} trials of its class, one after another."
        recording = replace(recording, cued=False).noting([f"{recording.origin}: {note}"])
    else:
        onsets = [0.0]
        whole = (0.0, min(max(end, 1 / sfreq), DEFAULT_WINDOW[1]))
        recording = replace(recording, window=whole, cued=False)
    return replace(recording, events=tuple(Event(onset, label) for onset in onsets))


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
        return _own_events(origin, contents, options)
    events = contents.take_marks(table, read_events_table(table, contents, options))
    if not bids_sidecars.bids_levels(path) and (n_own := sum(map(len, contents.events.values()))):
        contents.notes.append(
            f"its table {table.name} is used instead of its own {n_own} event(s)."
        )
    return {table.name: events}


def _own_events(origin: str, contents: Contents, options: ReadOptions) -> dict[str, list[Event]]:
    """Return the file's events by source: all of them, or those that the user chose."""
    if options.markers is not None:
        contents.used_options.add("markers")
        wanted = folded(options.markers)
        chosen = {
            name: events
            for name, events in contents.events.items()
            if wanted in (folded(name), folded(name.rpartition(".")[2]))
        }
        if not chosen:
            raise UserError(
                f"{origin} has no markers named '{options.markers}'. "
                f"It has {listing([*contents.events, *contents.names])}.",
                f"Name one of those: {setting('markers', next(iter(contents.events), 'NAME'))}",
            )
        return chosen
    sources = _without_repeated_sources(contents)
    coded = [name for name in sources if _has_codes(sources[name])]
    if len(coded) > 1:
        contents.notes.append(
            f"has codes in {listing(coded)}, so each is labelled NAME/code. "
            f"To use only one: {setting('markers', coded[0])}"
        )
        for name in coded:
            sources[name] = [
                replace(event, label=f"{name}/{event.label}", aliases=(event.label, *event.aliases))
                for event in sources[name]
            ]
    return sources


def _has_codes(events: list[Event]) -> bool:
    return any(map(is_number, {event.label for event in events}))


def _without_repeated_sources(contents: Contents) -> dict[str, list[Event]]:
    """Return the events by source. One that repeats another's as codes becomes their aliases."""

    def sample(event: Event) -> float:
        return round(event.onset * contents.sfreq, 0)

    kept: dict[str, list[Event]] = {}
    filled = [name for name, events in contents.events.items() if events]
    for name in sorted(filled, key=lambda name: _has_codes(contents.events[name])):
        codes = {sample(event): event.label for event in contents.events[name]}
        for other, events in kept.items():
            labels = {sample(event): event.label for event in events}
            others = {(codes[at], labels.get(at)) for at in codes if labels.get(at) != codes[at]}
            if all(label and is_number(code) and not is_number(label) for code, label in others):
                kept[other] = [
                    replace(e, aliases=(*e.aliases, code))
                    if (code := codes.get(sample(e), e.label)) != e.label
                    else e
                    for e in events
                ]
                break
        else:
            kept[name] = contents.events[name]
    return kept


def _check_contents(origin: str, contents: Contents) -> None:
    if not _PLAUSIBLE_RATES[0] <= contents.sfreq <= _PLAUSIBLE_RATES[1]:
        raise UserError(
            f"{origin} has a sampling rate of {contents.sfreq:g} Hz, which cannot be right.",
            "Export the file again. For a table or an array, give the rate, as in "
            f"{setting('sfreq', 250)}",
        )
    if not contents.signal.size:
        raise UserError(f"{origin} contains no samples of any signal.", "Copy or export it again.")


def _take_triggers(contents: Contents, options: ReadOptions) -> None:
    """Turn the trigger channels that are still among the signals into events."""
    kept: list[int] = []
    for row, name in enumerate(contents.names):
        if contents.kinds.get(row) == "stim" or is_trigger(name, options):
            events = trigger_events(contents.signal[row], contents.sfreq, contents.notes)
            contents.events[name] = events
        else:
            kept.append(row)
    contents.keep_rows(kept)


def _assemble(origin: str, contents: Contents, options: ReadOptions) -> Recording:
    """Return the Recording, still without events. The signal is scaled in place."""
    names = _unique([tidy(name) for name in contents.names], contents.notes)
    if options.channel_names is not None:
        kinds = channel_kinds(names, contents.units, contents.kinds, [])
        names = _unique(_renamed(origin, names, kinds, options.channel_names), contents.notes)
    kinds = channel_kinds(names, contents.units, contents.kinds, contents.notes)
    channels = standard_names(names)
    breaks = sorted({sample for sample in contents.breaks if 0 < sample < contents.n_samples})
    if breaks and not contents.window:
        contents.notes.append(
            f"has {len(breaks)} gap(s) or join(s). Trials that cross one are left out."
        )
    recording = Recording(
        contents.signal,
        float(contents.sfreq),
        channels,
        tuple(kinds),
        origin,
        cue_delay=options.cue_delay,
        window=contents.window,
        cued=contents.cued,
        breaks=tuple(breaks),
        locations=contents.locations,
        bad_spans=tuple(sorted(set(contents.bad_spans))),
        bads=tuple(channels[row] for row in sorted(contents.bads)),
    )
    gains = dict(zip(channels, _gains(recording, contents, options), strict=True))
    for samples, gain in zip(recording.signal, gains.values(), strict=True):
        if gain != 1:
            samples *= np.float32(gain)
    return replace(recording, gains=gains)


def _unique(names: list[str], notes: list[str]) -> list[str]:
    """Return the names with any repeats numbered, as MNE numbers them."""
    names = [name or f"ch{row + 1}" for row, name in enumerate(names)]
    counts, seen, unique = Counter(names), Counter[str](), []
    for name in names:
        new = name
        while counts[name] > 1 and new in counts:
            new = f"{name}-{seen[name]}"
            seen[name] += 1
        unique.append(new)
    if seen:
        notes.append(f"repeats the channel names {listing(seen)}; they are numbered -0, -1...")
    return unique


def _renamed(origin: str, names: list[str], kinds: list[str], new: tuple[str, ...]) -> list[str]:
    """Return the names with `new` in place of all of them, or of the brain channels' alone."""
    brain = [row for row, kind in enumerate(kinds) if kind in BRAIN_KINDS]
    if len(new) not in (len(names), len(brain)):
        raise UserError(
            f"{origin} has {len(brain)} brain channels ({len(names)} in all), but {len(new)} "
            "names are given.",
            f"Give one for each, in order: {setting('channel_names', ['C3', 'Cz', 'C4'])}",
        )
    given = dict(enumerate(new) if len(new) == len(names) else zip(brain, new, strict=True))
    return [given.get(row, name) for row, name in enumerate(names)]


def _gains(recording: Recording, contents: Contents, options: ReadOptions) -> list[float]:
    """Return the factor that brings each channel to microvolts, or 1 if it is not a voltage."""
    gains = [microvolts_per(unit) or 1.0 for unit in contents.units]
    # A stray channel beside a cap may be an electrode after all, in the cap's unit.
    named = dict(enumerate(map(channel_kind, recording.channels, contents.units))) | contents.kinds
    rows = [row for row, kind in enumerate(recording.kinds) if {kind, named[row]} != {"misc"}]
    rows = [row for row in rows if microvolts_per(contents.units[row]) is None]
    if not rows:
        if options.units and options.units.replace("u", "µ") not in contents.units:
            contents.notes.append(
                "declares its own units, which are used instead of the unit that you gave. If the "
                f"file is wrong, rescale the signal: {setting('scale', 1000)}"
            )
        return gains
    unit = options.units
    if unit is None:
        silent = tuple(kind if row in rows else "misc" for row, kind in enumerate(recording.kinds))
        amplitude = math.nan
        if options.scale == 1 and set(silent) & set(BRAIN_KINDS):
            amplitude = typical_amplitude(replace(recording, kinds=silent))
        unit = "V" if amplitude < _LARGEST_IN_VOLTS else "uV"
        odd = [contents.units[row] for row in rows if not is_undeclared(contents.units[row])]
        contents.notes.append(
            f"declares {f'the unknown unit {odd[0]!r}' if odd else 'no unit'}; taken as "
            f"{'volts, as its amplitude suggests' if unit == 'V' else 'microvolts'}. "
            f"If that is wrong, give the unit: {setting('units', 'mV')}"
        )
    return [microvolts_per(unit) or 1.0 if row in rows else gain for row, gain in enumerate(gains)]
