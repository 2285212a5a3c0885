"""Reads the rate and the gaps from a file's time stamps, and places events among the samples."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from rolandic.common.arrays import Array
from rolandic.data.formats.contents import Contents
from rolandic.data.formats.options import setting
from rolandic.data.recording import Event
from rolandic.signal import stamp_rate
from rolandic.signal.timestamps import Count, StampReader

_BLOCK = 2**15  # samples, which the processor's cache holds
_SHORTEST_UNCOUNTED, _SHORTEST_RESET = 0.25, 1.0  # seconds
_CRYSTAL_ERROR = 5e-4
_OTHER_CLOCK = 60.0  # seconds between all events and the signal


class Clock(NamedTuple):
    sfreq: float
    times: Array  # (samples,) in seconds
    is_even: bool


def unix_unit(stamp: float) -> float | None:
    """Return the seconds per unit of a stamp, if it is a Unix time between 2001 and 2064."""
    return next((unit for unit in stamp_rate.UNITS if 1e9 <= stamp * unit < 3e9), None)


def read_clock(
    stamps: Array,
    seconds_per: float | None,
    sfreq: float | None,
    places: Array | None = None,
    signal: Array | None = None,
) -> Clock | None:
    """Return the rate and the times in seconds from a column of stamps, or None if unclear.

    `places` numbers the samples where some are known to be lost. The mains line of the `signal`
    helps to judge a column that names no unit.
    """
    is_known = np.isfinite(stamps)
    unix = unix_unit(float(np.median(stamps[is_known]))) if is_known.any() else None
    is_known &= (stamps != 0) | (unix is None)
    known, index = np.flatnonzero(is_known), np.arange(len(stamps))
    if len(known) < max(2, 0.9 * len(stamps)):
        return None
    if len(known) < len(stamps):
        stamps = make_interp_spline(known, stamps[known], k=1)(index)
    if (step := stamp_rate.stamp_step(stamps, index if places is None else places)) is None:
        return None
    if unix and step.size * unix < 0.5:  # with longer steps, ticks have merely grown as large
        seconds_per = seconds_per or unix
    if not (seconds_per := seconds_per or stamp_rate.unit_of_stamps(stamps, step, sfreq, signal)):
        return None
    # Stamps are rounded, so a rate that is whole to within their precision is taken as whole.
    rate = 1 / (step.size * seconds_per)
    whole = round(rate) if abs(rate - round(rate)) <= rate * step.doubt else rate
    rate = stamp_rate.usual_rate_near(rate, max(step.doubt, _CRYSTAL_ERROR)) or whole
    return Clock(float(f"{rate:.7g}"), stamps * seconds_per, step.is_even)


def follow_stamps(
    contents: Contents, stamps: Array, count: Count | None = None, *, is_declared: bool = False
) -> None:
    """Give a signal of known rate its times and breaks, judging its stamps as a live stream's.

    If the amplifier has its own sample counter, the stamps add only those gaps that are long enough
    for the counter to wrap. If the stamps clearly show another rate than the file declares, their
    rate is used.
    """
    sfreq, notes = contents.sfreq, contents.notes
    counted = np.zeros(len(stamps)) if count is None else count.lost / sfreq
    stamps = stamps - counted.cumsum()
    if other := stamp_rate.other_rate(stamps, sfreq):
        choice = f"If the stamps are right: {setting('sfreq', round(other.sfreq, 1))}"
        if is_declared and other.is_clear:
            contents.sfreq = stamp_rate.usual_rate_near(other.sfreq, 0.005) or float(
                f"{other.sfreq:.4g}"
            )
            choice = f"It is read at that rate. If its clock was wrong: {setting('sfreq', sfreq)}"
        notes.append(f"states {sfreq:g} Hz, but its stamps show {other.sfreq:.1f} Hz. {choice}")
    reader = StampReader(other.sfreq if other else sfreq)
    blocks = np.array_split(stamps, 1 + len(stamps) // _BLOCK)
    parts = [*map(reader.push, blocks), reader.finish()]
    times, jumps = (np.concatenate(column) for column in zip(*parts, strict=True))
    if count and count.wraps:
        jumps[(jumps > -_SHORTEST_RESET) & (jumps < _SHORTEST_UNCOUNTED)] = 0
    shown_by = "time stamps" if jumps.any() else "packet counter"
    jumps += counted
    contents.times = times + counted.cumsum()
    contents.breaks += np.flatnonzero(jumps).tolist()
    sfreq = contents.sfreq
    if len(lost := jumps[jumps > 0]):
        notes.append(
            f"has {len(lost)} gap(s) in its {shown_by}: {round(lost.sum() * sfreq):,} samples "
            f"({lost.sum():.3g} s) are missing, the first at {(jumps > 0).argmax() / sfreq:.1f} s."
        )
    if len(back := np.flatnonzero(jumps < 0)):
        notes.append(
            f"its clock jumps back {len(back)} time(s), first by {-jumps[back[0]]:.3g} s at "
            f"{back[0] / sfreq:.1f} s."
        )
    if reader.unstamped:
        notes.append(
            f"its time stamps {reader.unstamped}, so samples are timed by counting and lost "
            "samples cannot be detected."
        )


def on_sample_clock(events: Sequence[Event], contents: Contents) -> list[Event]:
    """Move events from the file's own clock to their samples, leaving out those in a gap."""
    if contents.times is None or not events:
        return list(events)
    onsets = np.array([event.onset for event in events])
    clock, n_samples = contents.times, len(contents.times)
    breaks = sorted({at for at in contents.breaks if 0 < at < n_samples})
    resets = [at for at in breaks if clock[at] < clock[at - 1]]
    # Unless the events' clock is seen to jump back with the signal's, it may have run on.
    may_run_on = np.count_nonzero(np.diff(onsets) < 0) < len(resets)
    samples, places, set_back = np.zeros(len(events), int), np.zeros(len(events), int), 0.0
    for start, stop in pairwise([0, *resets, n_samples]):
        set_back += clock[start - 1] + 1 / contents.sfreq - clock[start] if start else 0
        for shift in {0.0, set_back if may_run_on else 0.0}:
            times = np.maximum.accumulate(clock[start:stop])
            found = _samples_at(onsets - shift, times, np.array(breaks) - start, contents.sfreq)
            samples[found >= 0] = start + found[found >= 0]
            places += found >= 0
    contents.notes += _left_out(onsets, places, clock)
    return [
        replace(event, onset=sample / contents.sfreq)
        for event, sample, count in zip(events, samples.tolist(), places, strict=True)
        if count == 1
    ]


def _samples_at(onsets: Array, times: Array, breaks: Array, sfreq: float) -> Array:
    """Return the sample nearest to each onset, or -1 where no signal was recorded."""
    place = np.nan_to_num(np.interp(onsets, times, np.arange(len(times))))
    nearest = np.rint(place.round(6)).astype(int)
    is_within = (place > 0) & (place < len(times) - 1) & ~np.isin(np.ceil(place), breaks)
    return np.where(is_within | (np.abs(times[nearest] - onsets) <= 2 / sfreq), nearest, -1)


def _left_out(onsets: Array, places: Array, clock: Array) -> list[str]:
    notes, outside = [], onsets[places == 0]
    distance = np.abs(outside - outside.clip(clock.min(), clock.max())).min(initial=np.inf)
    if len(outside) == len(onsets) and distance > _OTHER_CLOCK:
        notes.append(
            f"left out {len(outside)} event(s) that are on another clock than the signal: the "
            f"nearest is stamped {distance:,.0f} s away from it. Both must be stamped by one clock."
        )
    elif len(outside):
        notes.append(f"left out {len(outside)} event(s) at times when no signal was recorded.")
    if n_twice := int((places > 1).sum()):
        notes.append(
            f"left out {n_twice} event(s) that fit two places in the signal, because its clock "
            "jumps back."
        )
    return notes
