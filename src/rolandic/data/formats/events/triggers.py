"""Events from a trigger channel or a marker column."""

import re
from dataclasses import replace

import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.text import folded
from rolandic.data.formats.contents import Contents
from rolandic.data.formats.events.labels import label_text
from rolandic.data.formats.limits import MAX_EVENTS
from rolandic.data.formats.options import ReadOptions
from rolandic.data.formats.tables.cells import header_key, number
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


def is_trigger(name: str, options: ReadOptions) -> bool:
    """Whether a channel or column holds codes rather than a signal."""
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
    runs = zip(starts[is_event].tolist(), lengths[is_event].tolist(), strict=True)
    labelled = ((at, length, label_text(values[at])) for at, length in runs)
    # A pulse's width says nothing of its trial's length, but a bad span lasts while it is marked.
    return [
        Event(
            at / sfreq, label, duration=length / sfreq if label.lower().startswith("bad") else 0.0
        )
        for at, length, label in labelled
    ]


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
