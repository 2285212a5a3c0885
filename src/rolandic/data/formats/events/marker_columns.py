"""Events from the columns of a signal table that hold markers or labels."""

import re

import numpy as np
import pandas as pd

from rolandic.common.arrays import Array
from rolandic.data.formats.contents import Contents
from rolandic.data.formats.events.gdf_codes import interpret_gdf_codes
from rolandic.data.formats.events.labels import label_text
from rolandic.data.formats.events.triggers import change_events
from rolandic.data.formats.tables.cells import header_key, is_blank, number
from rolandic.data.recording import Event

_PULSES = re.compile(r"trig|trg|mark|sti|status|event|cue|annot")
_SHORTEST_STATE = 0.25  # seconds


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
