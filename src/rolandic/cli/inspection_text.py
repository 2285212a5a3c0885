"""Format the result of `rolandic inspect` as lines of text."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from rolandic.common.errors import listing
from rolandic.common.text import natural_key
from rolandic.data.formats.discovery.naming import RecordingEntry
from rolandic.data.formats.open_recording import Reading
from rolandic.data.recording import Recording
from rolandic.workflows.inspect import Inspection

_MOST_ROWS, _MOST_CHANNELS, _LONGEST_LABEL = 30, 300, 60


def inspection_lines(inspection: Inspection) -> Iterator[str]:
    reading, recording = inspection.reading, inspection.reading.recording
    if inspection.entries:
        yield from _section("Recordings", _subjects(inspection.entries))
    yield from _section(recording.origin, _facts(reading, inspection.quality.amplitude))
    yield from _section(f"Channels ({len(recording.channels)})", _channels(recording))
    sources = f", from {listing(reading.event_sources)}" if recording.events else ""
    yield from _section(f"Events ({len(recording.events)}{sources})", _events(recording))
    problems = [*inspection.quality.problems(), *inspection.lacks, *inspection.doubts]
    yield from _section("Problems", problems)
    if recording.notes:
        notes = [note.removeprefix(f"{recording.origin}: ") for note in recording.notes]
        yield from _section("Notes on the file", notes)
    if inspection.remarks:
        yield from _section("Notes on the folder", inspection.remarks)
    if inspection.offer:
        yield from _section("A pretrained checkpoint fits", inspection.offer)
    if inspection.lacks:
        yield "Once you have supplied what is missing, benchmark it with:"
    elif inspection.doubts:
        yield "If these are its classes, benchmark it with:"
    else:
        yield "Benchmark it with:"
    yield inspection.command


def _section(title: str, lines: Sequence[str]) -> Iterator[str]:
    yield title
    yield from (f"  {line}" for line in lines[:_MOST_ROWS] or ["none"])
    if len(lines) > _MOST_ROWS:
        yield f"  and {len(lines) - _MOST_ROWS} more"
    yield ""


def _subjects(entries: Sequence[RecordingEntry]) -> list[str]:
    runs = defaultdict(list)
    for entry in entries:
        runs[entry.subject, entry.session].append(entry.run)
    return [f"subject {s}, session {t}: runs {listing(names)}" for (s, t), names in runs.items()]


def _facts(reading: Reading, amplitude: float) -> list[str]:
    recording = reading.recording
    units = Counter(unit.replace("uV", "µV") or "not declared" for unit in reading.units)
    declared = [unit if len(units) == 1 else f"{unit} ({n})" for unit, n in units.most_common()]
    facts = {
        "format": reading.format,
        "rate": f"{recording.sfreq:g} Hz",
        "duration": f"{recording.n_samples / recording.sfreq:g} s ({recording.n_samples} samples)",
        "units": listing(declared),
        "amplitude": "unknown" if math.isnan(amplitude) else f"typically {amplitude:.3g} µV",
    }
    if spans := recording.bad_spans:
        facts["marked bad"] = listing(f"{start:.1f}-{stop:.1f} s" for start, stop in spans)
    return [f"{name:<11}{value}" for name, value in facts.items()]


def _channels(recording: Recording) -> list[str]:
    groups = {kind: recording.channels_of(kind) for kind in recording.kinds}
    if recording.bads:
        groups["marked bad"] = recording.bads
    return [
        f"{f'{kind} ({len(names)})':<10} {listing(names, _MOST_CHANNELS)}"
        for kind, names in groups.items()
    ]


def _events(recording: Recording) -> list[str]:
    counts = Counter(event.label for event in recording.events)
    aliases = {event.label: event.aliases for event in recording.events}
    labels = sorted(counts, key=natural_key)
    if len(labels) > _MOST_ROWS:
        labels.sort(key=lambda label: -counts[label])
    return [
        f"{counts[label]:>5}  {label[:_LONGEST_LABEL]}"
        + ("..." if len(label) > _LONGEST_LABEL else "")
        + (f"  (or {aliases[label][-1]})" if aliases[label] else "")
        for label in labels
    ]
