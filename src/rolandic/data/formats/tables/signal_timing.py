"""A signal table's rate and gaps, from what it declares, its time stamps and its counter."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.data.formats.clock import Clock, follow_stamps, read_clock
from rolandic.data.formats.contents import Contents
from rolandic.data.formats.options import missing_rate, setting
from rolandic.data.formats.tables.headsets import Headset
from rolandic.signal.counters import Count, read_counter
from rolandic.signal.stamp_rate import (
    DRIFT,
    rate_of_mains,
    rate_of_packets,
    rate_of_sound_part,
    spread_bursts,
    usual_rate_near,
)

_FITTING = (0.74, 1.1)  # the stamps' rate over the true one: losses lower it
_CORRECTABLE = (0.2, 5.0)  # further from a declared rate, the stamps have another unit
_SHORTEST_TELLING = 3.0  # seconds; a few bursts of stamps give only a rough rate


class TimeColumn(NamedTuple):
    name: str
    stamps: Array
    seconds_per: float | None


def best_count(counters: list[Array], contents: Contents) -> Count | None:
    """Return the likeliest amplifier's count, and store one that never wraps in `contents`."""
    counts = [(count, values) for values in counters if (count := read_counter(values))]
    counts.sort(key=lambda pair: (pair[0].wraps, pair[0].lost.any(), pair[1][0] != 0))
    if rising := [values for count, values in counts if not (count.wraps or count.restarts)]:
        contents.counter = rising[-1]
    return counts[-1][0] if counts else None


def settle_time(
    path: Path,
    contents: Contents,
    column: TimeColumn | None,
    count: Count | None,
    stated: float | None,
    headset: Headset | None,
    is_declared: bool = False,
) -> None:
    """Give `contents` its rate, times and breaks; or its trials, if time starts again for each."""
    places = np.arange(contents.n_samples) + (count.lost.cumsum() if count else 0)
    expected = stated or (headset.rates[0] if headset and headset.has_usual_rate else None)
    eeg = [row for row in range(len(contents.names)) if contents.kinds.get(row) != "misc"]
    signal = contents.signal[eeg[:16], : 2**15]
    clock = column and read_clock(column.stamps, column.seconds_per, expected, places, signal)
    if clock and column and not stated:
        known = _known_rate(path, clock, headset)
        contents.sfreq = known or _found_rate(clock, column, signal, contents.notes)
    elif expected:
        contents.sfreq = expected
    else:
        doubt = " Its column '{}' is uneven, or may count samples or ticks of any length."
        raise missing_rate(path, doubt.format(column.name) if column else "")
    sfreq = contents.sfreq
    if clock and not _fits(clock.sfreq, sfreq, _CORRECTABLE if is_declared else _FITTING):
        contents.notes.append(
            f"is read at {sfreq:g} Hz, though its times suggest {clock.sfreq:g} Hz."
        )
        clock = None
    if clock and (n_times := _trial_length(clock.times, sfreq)):
        contents.mark_trials(n_times, float(clock.times[0]) or None)
        return
    if clock:
        times = spread_bursts(clock.times, places, sfreq)
        follow_stamps(contents, times, count, is_declared=is_declared)
    elif count and count.lost.any():
        follow_stamps(contents, places / sfreq, count)
    contents.breaks += count.restarts if count else []


def _fits(stamped: float, sfreq: float, limits: tuple[float, float] = _FITTING) -> bool:
    return limits[0] <= stamped / sfreq <= limits[1]


def _known_rate(path: Path, clock: Clock, headset: Headset | None) -> float | None:
    if headset is None:
        return None
    if headset.name == "Muse" and clock.sfreq < 20:
        raise UserError(
            f"{path} has only {clock.sfreq:.2g} row(s) a second, of the 256 that a Muse records.",
            "Record again, with Mind Monitor's recording interval set to Constant.",
        )
    if clock.is_even and usual_rate_near(clock.sfreq, 0) and clock.sfreq not in headset.rates:
        return None  # it was resampled
    if not clock.is_even and np.ptp(clock.times) < _SHORTEST_TELLING:
        likely = (rate for rate in headset.rates if 0.6 < clock.sfreq / rate < 1.6)
        return next(likely, headset.rates[0])
    near = [rate for rate in headset.rates if abs(clock.sfreq / rate - 1) <= DRIFT]
    return next(iter(near + [rate for rate in headset.rates if _fits(clock.sfreq, rate)]), None)


def _found_rate(clock: Clock, column: TimeColumn, signal: Array, notes: list[str]) -> float:
    """Return the amplifier's rate, which is above the stamps' rate if samples were lost."""
    rate, witness = clock.sfreq, ""
    if not clock.is_even and not usual_rate_near(rate, 0):
        if found := rate_of_mains(signal, rate):
            rate, witness = found, "its mains line shows"
        elif found := rate_of_packets(clock.times, rate):
            rate, witness = found, "the spacing of its packets shows"
        else:
            rate = usual_rate_near(rate, DRIFT) or rate_of_sound_part(clock.times, rate) or rate
    if witness:
        notes.append(
            f"is read at {rate:g} Hz, as {witness}, though only {clock.sfreq:.1f} samples a second "
            f"arrived. To say otherwise: {setting('sfreq', round(clock.sfreq))}"
        )
    elif not column.seconds_per:
        notes.append(f"its column '{column.name}' gives a sampling rate of {rate:g} Hz.")
    return rate


def _trial_length(times: Array, sfreq: float) -> int | None:
    """Return the samples in a trial if time restarts for each, as in MNE's tables of epochs."""
    n_times = int(np.argmax(np.diff(times) < 0)) + 1
    if n_times < 2 or len(times) % n_times:
        return None
    trials = times.reshape(-1, n_times)
    return n_times if np.abs(trials - trials[0]).max() < 0.5 / sfreq else None
