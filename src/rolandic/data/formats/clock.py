"""Time stamps: the rate and the gaps that they show, and where events fall among them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from rolandic.common.arrays import Array
from rolandic.data.formats.contents import Contents
from rolandic.data.recording import Event

# Three decades, so that only one of seconds, milliseconds, microseconds... can fit.
_LOWEST_RATE, _HIGHEST_RATE = 20, 20_000
_UNITS = (1.0, 1e-3, 1e-6, 1e-9)


class Clock(NamedTuple):
    sfreq: float
    times: Array  # (samples,) in seconds
    breaks: list[int]


def read_clock(stamps: Array, seconds_per: float | None, sfreq: float | None) -> Clock | None:
    """What a column of times says, or None where it does not tell the rate.

    With no unit, steps of exactly 1 may count samples as well as milliseconds.
    """
    known = np.flatnonzero(np.isfinite(stamps))
    if len(known) < max(2, 0.9 * len(stamps)):
        return None
    if len(known) < len(stamps):
        stamps = make_interp_spline(known, stamps[known], k=1)(np.arange(len(stamps)))
    steps = np.diff(stamps)
    low, high = np.quantile(steps, [0.1, 0.9], method="lower")
    is_steady = 0 < high <= 2.01 * low
    # Wireless amplifiers stamp samples in bursts, as they arrive.
    longest = 2.5 * high if is_steady else 100 * abs(steps.mean())
    is_gap = (steps > longest) | (steps < (0 if is_steady else -longest))
    breaks = (np.flatnonzero(is_gap) + 1).tolist()
    times = stamps if is_steady else _smoothed(stamps, breaks)
    step = float(np.diff(times)[~is_gap].mean()) if not is_gap.all() else 0.0
    if not step > 0:
        return None
    if seconds_per is None and (low, high) == (1, 1):
        seconds_per = 1 / sfreq if sfreq else None
    elif seconds_per is None:
        fitting = (unit for unit in _UNITS if _LOWEST_RATE <= 1 / (step * unit) < _HIGHEST_RATE)
        seconds_per = next(fitting, None)
    if seconds_per is None:
        return None
    # Stamps are rounded, so a rate that is whole to within their precision is taken as whole.
    rounding = (1 + len(breaks)) * (high - low) / step / len(steps)
    slack = min(0.01, 1e-4 + rounding) if is_steady else 2e-3
    rate = 1 / (step * seconds_per)
    rate = np.round(rate) if abs(rate - np.round(rate)) <= rate * slack else rate
    return Clock(float(f"{rate:.7g}"), times * seconds_per, breaks)


def _smoothed(times: Array, breaks: list[int]) -> Array:
    smooth = times.copy()
    for start, stop in pairwise([0, *breaks, len(times)]):
        if stop - start > 2:
            index = np.arange(stop - start)
            line = np.polyfit(index, times[start:stop] - times[start], 1)
            smooth[start:stop] = times[start] + np.polyval(line, index)
    return smooth


def on_sample_clock(events: Sequence[Event], contents: Contents) -> list[Event]:
    """Move events from the file's own clock to their samples, leaving out those in a gap."""
    if contents.times is None or not events:
        return list(events)
    times = np.maximum.accumulate(contents.times)
    onsets = np.array([event.onset for event in events])
    samples = np.rint(np.interp(onsets, times, np.arange(len(times))))
    samples = np.nan_to_num(samples).astype(int)
    is_recorded = np.abs(times[samples] - onsets) <= 2 / contents.sfreq
    if n_lost := int((~is_recorded).sum()):
        contents.notes.append(f"left out {n_lost} event(s) at times when no signal was recorded.")
    return [
        replace(event, onset=sample / contents.sfreq)
        for event, sample, keep in zip(events, samples.tolist(), is_recorded, strict=True)
        if keep
    ]
