"""Events from a trigger channel or a marker column."""

import re

import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.text import folded
from rolandic.data.formats.cells import header_key
from rolandic.data.formats.labels import label_text
from rolandic.data.formats.limits import MAX_EVENTS
from rolandic.data.formats.options import ReadOptions
from rolandic.data.recording import Event

_TRIGGER = re.compile(
    r"status|sti\d+|(dig)?d?trig(ger)?s?(channel)?\d*|trg|stim(ulus|uli)?(channel|code)?"
    r"|(eeg)?markers?(channel|value|valueint|code)?\d*|events?(id|code|type|marker)?"
    r"|labels?|class|condition|trialtype|annotations?|cue"
)
# Neuromag's composite channels repeat what its single lines say.
COMPOSITE_TRIGGERS = ("STI101", "STI 014")


def is_trigger(name: str, options: ReadOptions) -> bool:
    """Whether a channel or column holds codes rather than a signal."""
    is_chosen = options.markers is not None and folded(name) == folded(options.markers)
    return is_chosen or bool(_TRIGGER.fullmatch(header_key(name)))


def trigger_events(values: Array, sfreq: float, notes: list[str]) -> list[Event]:
    """An event wherever the value changes to one other than zero."""
    levels = np.nan_to_num(values.astype(np.float64), posinf=0, neginf=0)
    # A format's resolution turns code 2 into 1.9998; a photodiode's noise is rounded away.
    return change_events(np.round(levels), 0.0, sfreq, notes)


def biosemi_events(status: Array, sfreq: float, notes: list[str]) -> list[Event]:
    """The low 16 bits are triggers, the rest the amplifier's state. Unplugged inputs stay high."""
    codes = np.round(status).astype(np.int64) & 0xFFFF
    if stuck := int(np.bitwise_and.reduce(codes)) & 0xFF00:
        notes.append(f"its trigger codes are read without the bits that are always on ({stuck}).")
    events = change_events(codes - stuck, 0, sfreq, notes)
    if not stuck:
        return events
    return [Event(e.onset, e.label, aliases=(str(int(e.label) + stuck),)) for e in events]


def change_events(values: Array, idle: object, sfreq: float, notes: list[str]) -> list[Event]:
    """An event at the start of each run of equal values that are not `idle`."""
    starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]] & (values != idle))
    if len(starts) > MAX_EVENTS:
        notes.append(f"a trigger channel is ignored: it changes more than {MAX_EVENTS:,} times.")
        return []
    return [Event(start / sfreq, label_text(values[start])) for start in starts.tolist()]
