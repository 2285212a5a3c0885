"""Reads events from the codes in a trigger channel, a table's marker column or a GDF file.

BioSig and OpenViBE also write GDF's codes to other formats.
"""

import re
from bisect import bisect_left, bisect_right
from dataclasses import replace

import numpy as np
import pandas as pd

from rolandic.common.arrays import Array
from rolandic.common.text import folded
from rolandic.data.formats.contents import Contents
from rolandic.data.formats.events.labels import label_text
from rolandic.data.formats.limits import MAX_EVENTS
from rolandic.data.formats.options import ReadOptions
from rolandic.data.formats.text import header_key, is_blank, number
from rolandic.data.quality.health import runs_of
from rolandic.data.recording import Event

_TRIGGER = re.compile(
    r"status|sti\d+|(dig)?d?trig(ger)?s?(channel)?\d*|trg|stim(ulus|uli)?(channel|code)?"
    r"|(eeg)?markers?(channel|value|valueint|code)?\d*|events?(id|code|type|marker)?"
    r"|labels?|class|condition|trialtype|annotations?|cue|elements"
)
# Neuromag's composite channels repeat what its single lines say.
COMPOSITE_TRIGGERS = ("STI101", "STI 014")
_NEW_EPOCH, _CMS_IN_RANGE, _BATTERY_LOW = 1 << 16, 1 << 20, 1 << 22  # of BioSemi's status
_LONGEST_SWITCH = 2  # samples, each at another code

_PULSES = re.compile(r"trig|trg|mark|sti|status|event|cue|annot")
_SHORTEST_STATE = 0.25  # seconds

_CUES = {"769": "left", "770": "right", "771": "feet", "772": "tongue"}
_TRIAL_START, _REJECTED, _NEW_SEGMENT = "768", "1023", "32766"
_ARTEFACTS = {str(code) for code in range(0x101, 0x10A)}  # eyes, muscles, a failing electrode...


def is_trigger(name: str, options: ReadOptions) -> bool:
    """Return whether a channel or column contains event codes rather than a signal."""
    is_chosen = options.markers is not None and folded(name) == folded(options.markers)
    return is_chosen or bool(_TRIGGER.fullmatch(header_key(name)))


def trigger_events(values: Array, sfreq: float, notes: list[str]) -> list[Event]:
    """Return an event wherever the value changes to one other than zero."""
    levels = np.nan_to_num(values.astype(np.float64), posinf=0, neginf=0)
    # A format's resolution turns code 2 into 1.9998; a photodiode's noise is rounded away.
    return change_events(np.round(levels), 0.0, sfreq, notes)


def biosemi_events(status: Array, contents: Contents) -> list[Event]:
    """Return the events in the low 16 bits of BioSemi's status, less the bits that are stuck."""
    bits, notes = np.round(status).astype(np.int64), contents.notes
    _mark_state(bits, contents)
    if stuck := int(np.bitwise_and.reduce(bits)) & 0xFF00:
        notes.append(f"its trigger codes are read without the bits that are always on ({stuck}).")
    events = change_events((bits & 0xFFFF) - stuck, 0, contents.sfreq, notes)
    return [replace(e, aliases=(str(int(e.label) + stuck),)) for e in events] if stuck else events


def _mark_state(bits: Array, contents: Contents) -> None:
    """Add breaks where the amplifier resumed, and bad spans where its CMS was out of range."""
    is_in_range, flips, sfreq = bits & _CMS_IN_RANGE > 0, bits[1:] ^ bits[:-1], contents.sfreq
    # A flag changes by itself, but the high bits of another maker's code change with its others.
    is_code = flips[flips >> 16 != 0] & ~(_NEW_EPOCH | _CMS_IN_RANGE | _BATTERY_LOW) != 0
    if 2 * is_code.sum() >= len(is_code) and is_in_range.mean() < 0.5:
        return
    contents.breaks += (np.flatnonzero(flips & bits[1:] & _NEW_EPOCH) + 1).tolist()
    if is_in_range.any():
        contents.bad_spans += [(at / sfreq, stop / sfreq) for at, stop in runs_of(~is_in_range)]


def change_events(values: Array, idle: object, sfreq: float, notes: list[str]) -> list[Event]:
    """Return an event at the start of each run of equal values that are not `idle`."""
    starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
    is_event = values[starts] != idle
    if is_event.sum() > MAX_EVENTS:
        notes.append(f"a trigger channel is ignored: it changes more than {MAX_EVENTS:,} times.")
        return []
    lengths = np.diff(starts, append=len(values))
    is_brief = is_event & (lengths == 1)
    if glitches := _glitches(values[starts], is_event, is_brief):
        is_event[glitches] = False
        notes.append(
            f"a trigger passes through another code for one sample {len(glitches)} time(s); "
            "only the code that it settles on is an event."
        )
    events = []
    for at, length in zip(starts[is_event].tolist(), lengths[is_event].tolist(), strict=True):
        # A pulse's width says nothing of its trial's length, but a bad span lasts while marked.
        is_bad = (label := label_text(values[at])).lower().startswith("bad")
        events.append(Event(at / sfreq, label, duration=length / sfreq if is_bad else 0.0))
    return events


def _glitches(levels: Array, is_event: Array, is_brief: Array) -> list[int]:
    """Find the one-sample levels that a port shows while its lines switch between codes.

    Pulses that stand alone, or that leave the trigger where it was, are real.
    """
    edges = runs_of(is_brief)
    is_held = np.r_[is_event & ~is_brief, False]  # the last stands for beyond either end
    beside = [(first, stop) for first, stop in edges if is_held[first - 1] or is_held[stop]]
    if not beside:
        return []
    alone = {levels[first] for first, stop in edges if not (is_held[first - 1] or is_held[stop])}
    held = set(levels[is_held[:-1]])
    found = []
    for first, stop in beside:
        ends = [number(str(levels[at])) if is_held[at] else 0.0 for at in (first - 1, stop)]
        before, after = ends
        if stop - first > _LONGEST_SWITCH or before is None or after is None or before == after:
            continue
        for at in range(first, stop):
            if (code := number(str(levels[at]))) is None:
                continue
            has_only_their_bits = code.is_integer() and not int(code) & ~(int(before) | int(after))
            is_between = min(before, after) < code < max(before, after)
            is_suspect = levels[at] not in alone and (is_between or levels[at] in held)
            if has_only_their_bits or is_suspect:
                found.append(at)
    return found


def marker_events(
    name: str, cells: pd.Series, trials: pd.Series | None, contents: Contents
) -> list[Event]:
    """Return an event where the marker changes, or where a new trial keeps the one before.

    Zero means no marker, unless empty cells do, or the column gives each sample's class.
    """
    codes, found = pd.factorize(cells)
    labels = [cell_label(cell) for cell in found]
    is_new = np.diff(codes if trials is None else pd.factorize(trials)[0]) != 0
    is_by_trial = trials is not None and not np.diff(codes)[~is_new].any()
    is_state = not _PULSES.search(header_key(name)) and _is_held(codes, labels, contents.sfreq)
    zero_counts = is_by_trial or is_state or (codes < 0).mean() > 0.05
    kept = ["" if is_blank(text) or (text == "0" and not zero_counts) else text for text in labels]
    values: Array = np.array([*kept, ""], object)[codes]
    repeats = np.flatnonzero(is_new & (values[1:] == values[:-1]) & (values[1:] != "")) + 1
    events = change_events(values, "", contents.sfreq, contents.notes)
    return events + [Event(row / contents.sfreq, values[row]) for row in repeats.tolist()]


def cell_label(cell: object) -> str:
    """Return a cell as a label. A float32 gets back the digits that the file had."""
    is_fraction = isinstance(cell, float | np.floating) and not float(cell).is_integer()
    return label_text(f"{cell:.7g}" if is_fraction else cell)


def _is_held(codes: Array, labels: list[str], sfreq: float) -> bool:
    starts = np.flatnonzero(np.diff(codes, prepend=-2))
    is_marked = np.array([label != "0" for label in labels] + [False])[codes[starts]]
    lengths = np.diff(starts, append=len(codes))[is_marked]
    return bool(len(lengths) and np.median(lengths) >= _SHORTEST_STATE * sfreq)


def stimulation_events(
    codes: pd.Series, dates: pd.Series | None, durations: pd.Series | None, contents: Contents
) -> list[Event]:
    """Return OpenViBE's events. A row joins several with colons, each with its own time."""
    events = []
    for row, cell in codes.dropna().items():
        found = str(cell).split(":")
        times, lengths = (_listed(column, row, len(found)) for column in (dates, durations))
        for code, time, length in zip(found, times, lengths, strict=True):
            delay = 0.0 if time is None or contents.times is None else time - contents.times[row]
            onset = round(row + delay * contents.sfreq, 3) / contents.sfreq
            events.append(Event(float(onset), label_text(code), duration=length or 0.0))
    return interpret_gdf_codes(sorted(events, key=lambda event: event.onset), contents)


def _listed(column: pd.Series | None, row: int, count: int) -> list[float | None]:
    parts = [] if column is None else str(column[row]).split(":")
    return [number(part) for part in parts] if len(parts) == count else [None] * count


def interpret_gdf_codes(events: list[Event], contents: Contents) -> list[Event]:
    """Give the standard's codes their meaning: cues, new segments, artefacts, rejected trials."""
    trials = [event for event in events if event.label == _TRIAL_START]
    starts = [trial.onset for trial in trials]
    cues = [event.onset for event in events if event.label in _CUES]
    interpreted = []
    for event in events:
        n_begun = bisect_right(starts, event.onset)
        if event.label == _NEW_SEGMENT:
            contents.breaks.append(round(event.onset * contents.sfreq))
        elif event.duration and (event.label == _REJECTED or event.label in _ARTEFACTS):
            contents.bad_spans.append((event.onset, event.onset + event.duration))
        elif event.label == _REJECTED:
            # With no length, it stands for the trial that it is in, or else for the next cue's.
            edges = starts[n_begun - 1 :] if n_begun else cues[bisect_left(cues, event.onset) :]
            start, stop = [*(edges or [event.onset]), contents.duration][:2]
            contents.bad_spans.append((start, stop - 1 / contents.sfreq))
        elif event.label in _CUES:
            # A cue's own duration is how long it was shown; the imagery lasts to the trial's end.
            end = starts[n_begun - 1] + trials[n_begun - 1].duration if n_begun else 0.0
            duration = max(0.0, end - event.onset) if n_begun else event.duration
            event = replace(event, aliases=(_CUES[event.label],), duration=duration)
        interpreted.append(event)
    return interpreted
