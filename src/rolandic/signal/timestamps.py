"""Finds when each sample was taken, and where samples were lost, from time stamps or a counter.

A sample's lag is its stamp minus the time that counting samples gives it. Late delivery raises the
lag for a while, and lost samples raise it permanently. `StampReader` therefore follows the lag's
floor, which is its lowest value in each second. If the lag leaves the floor, suddenly or slowly,
the samples are held back until the lag returns or a time limit (the patience) has passed. Files and
streams use this same reader, and its results do not depend on the chunk sizes.
"""

import math
from collections import deque
from itertools import pairwise
from statistics import median
from typing import NamedTuple

import numpy as np

from rolandic.common.arrays import Array

MOST_DRIFT = 0.03  # between an amplifier's clock and a computer's; more is a wrong rate
_MEMORY = 20  # seconds
_AGES = np.arange(_MEMORY, 0, -1)  # of the remembered seconds, seen from the current one

MAX_GAP = 0.1  # seconds of loss that jitter may hide
_PATIENCE, _LONG_PATIENCE = 2, 8  # seconds for a late lag to return, and for a wandering one
_CREEP, _WANDER = 0.3, 0.55  # seconds over the floor: what is in doubt, and what is no wander
_N_FLOORS, _RECENT = 15, 5  # seconds whose floors are remembered, and those that are recent
_LONGEST_BACKLOG, _LONGEST_BURST, _MOST_JITTER = 30.0, 0.25, 1.0  # seconds
_ROUNDING = 0.01  # samples
_COARSEST_DIGIT = 0.0025  # seconds by which stamps in milliseconds may seem to vary

_FEWEST_STEPS = 8
_LARGEST_PACKET = 32  # samples; a number that is held for longer counts trials
# A counter that falls only once has wrapped if it ran through one of these, and else restarted.
_CYCLES = (32, 64, 100, 128, 129, 200, 201, 256, 2**16)


class SteadyClock:
    """Counts the samples, and adds the lag that their stamps usually had in the last seconds.

    A time depends only on earlier stamps, so a marker falls on the same sample in a file and live.
    """

    def __init__(self, sfreq: float) -> None:
        self._period, self._second = 1 / sfreq, max(2, round(sfreq))
        self._n_seen, self._origin, self._newest = 0, 0.0, -np.inf
        self._lag = np.empty(0)  # in the current second
        self._medians = np.full(_MEMORY - 1, np.nan)  # of the lag in the last seconds
        self._was_even = np.ones(_MEMORY - 1, bool)  # in each of them
        self._last_lag = 0.0
        self._line = np.zeros((2, 1))  # the lag in the middle of the current second, and its slope

    def push(self, stamps: Array) -> Array:
        if not self._n_seen:
            self._origin = float(stamps[0])
        second, n_old = self._second, len(self._lag)
        counted = (self._n_seen + np.arange(len(stamps))) * self._period
        lag = np.concatenate([self._lag, stamps - self._origin - counted])
        lines, n_whole = self._line, len(lag) // second * second
        if n_whole:
            seconds = lag[:n_whole].reshape(-1, second)
            lines = np.hstack([lines, self._where_even(seconds, self._lines_after(seconds))])
        which, place = np.divmod(np.arange(n_old, len(lag)), second)
        usual = lines[0][which] + lines[1][which] * ((place + 0.5) / second - 0.5)
        if self._n_seen < second:
            # Nothing is usual yet, so the sample that was least late counts.
            usual[: second - n_old] = np.minimum.accumulate(lag[:second])[n_old:]
        times = np.maximum.accumulate(np.maximum(self._origin + (counted + usual), self._newest))
        self._lag, self._line, self._newest = lag[n_whole:], lines[:, -1:], times[-1]
        self._n_seen += len(stamps)
        return np.asarray(times)

    def _where_even(self, seconds: Array, lines: Array) -> Array:
        """Follow even stamps closely instead, since they show no delay that should be removed."""
        steps = np.diff(seconds.ravel(), prepend=self._last_lag).reshape(seconds.shape)
        is_even = np.abs(steps).max(axis=1) < self._period / 2
        was_even = np.concatenate([self._was_even, is_even])
        self._was_even, self._last_lag = was_even[1 - _MEMORY :], seconds[-1, -1]
        past = was_even[np.arange(len(seconds))[:, None] + np.arange(_MEMORY)]
        half = self._second // 2
        earlier, later = seconds[:, :half].mean(axis=1), seconds[:, half:].mean(axis=1)
        slope = 2 * (later - earlier)
        is_even &= past[:, -2] & (past.mean(axis=1) > 0.8) & (np.abs(slope) <= MOST_DRIFT)
        return np.where(is_even, [later + 0.75 * slope, slope], lines)

    def _lines_after(self, seconds: Array) -> Array:
        """Fit Tukey's resistant line to the seconds up to each of these, and extend it by one."""
        ordered = np.sort(seconds, axis=1)
        middle = (ordered[:, (self._second - 1) // 2] + ordered[:, self._second // 2]) / 2
        medians = np.concatenate([self._medians, middle])
        self._medians = medians[1 - _MEMORY :]
        past = medians[np.arange(len(seconds))[:, None] + np.arange(_MEMORY)]
        n_known = np.isfinite(past).sum(axis=1, keepdims=True)
        is_newer = n_known // 2 >= _AGES
        rise = _median(np.where(is_newer, past, np.nan)) - _median(np.where(is_newer, np.nan, past))
        slope = 2 * rise / n_known
        level = past + slope * _AGES
        scatter = _median(np.abs(level - _median(level)))
        # A slope that does not stand out is wander, and extending it would only add to the error.
        is_drift = (n_known > 3) & (np.abs(rise) > 6 * scatter) & (np.abs(slope) <= MOST_DRIFT)
        slope = np.where(is_drift, slope, 0.0)
        # No sample is stamped before it is taken, so a lag that has come down was a backlog.
        highest = ordered[:, -1] + slope[:, 0]
        return np.array([np.minimum(_median(past + slope * _AGES)[:, 0], highest), slope[:, 0]])


def _median(rows: Array) -> Array:
    """Return each row's median as a column, passing over NaN much faster than NumPy's own."""
    ordered, index = np.sort(rows, axis=1), np.arange(len(rows))
    count = np.isfinite(rows).sum(axis=1)
    return np.asarray(ordered[index, (count - 1) // 2] + ordered[index, count // 2])[:, None] / 2


class Timed(NamedTuple):
    times: Array  # of the samples on the stamps' clock, without the wander
    jumps: Array  # seconds lost before each sample; negative where the clock jumped back


class _Rise(NamedTuple):
    """A lag that has left its floor."""

    at: int
    floor: float
    jitter: float
    drift: float = 0.0  # of the floor, for each sample


class StampReader:
    """Turns raw time stamps into steady times, and finds gaps and backward jumps of the clock."""

    def __init__(self, sfreq: float, max_gap: float = MAX_GAP) -> None:
        self._period, self._second, self._max_gap = 1 / sfreq, max(2, round(sfreq)), max_gap
        self._clock = SteadyClock(sfreq)
        self._n_seen, self._origin = 0, math.nan
        self._last_given, self._n_counted = math.nan, 0
        # The recent past, then the samples held back.
        self._lag, self._steps, self._jumps = np.empty(0), np.empty(0), np.empty(0)
        self._held = np.empty(0)  # their stamps
        # Places in those arrays: the stretch's start, the current second's, and the first unjudged.
        self._begun = self._second_begun = self._next = 0
        self._floors: deque[float] = deque(maxlen=_N_FLOORS)
        self._jitters: deque[float] = deque(maxlen=_N_FLOORS)
        self._losing = 0  # seconds for which a creeping loss is expected to go on
        self._speed_varies = False
        self.newest = math.nan  # the stamp of the last sample, held back or not
        self.unstamped: str | None = None  # what is wrong, once stamps have had to be made up

    def push(self, stamps: Array) -> Timed:
        """Take stamps, and return the times and jumps of the samples that can be judged by now."""
        if not len(given := np.asarray(stamps, float)):
            return Timed(given, given)
        stamps = self._filled(given)
        if not self._n_seen:
            self._origin = float(stamps[0])
        lag = stamps - self._origin - (self._n_seen + np.arange(len(stamps))) * self._period
        self._n_seen += len(stamps)
        before = np.concatenate([self._lag[-1:] if len(self._lag) else lag[:1], lag[:-1]])
        self._steps = np.concatenate([self._steps, lag - before])
        self._lag = np.concatenate([self._lag, lag])
        self._jumps = np.concatenate([self._jumps, np.zeros(len(lag))])
        if stamps is not given:
            # The stamp that a burst shares may be any of its samples', so it is kept for all.
            stamps = np.where(np.abs(stamps - given) < _LONGEST_BURST, given, stamps)
        self._held = np.concatenate([self._held, stamps])
        return self._release(final=False)

    def finish(self) -> Timed:
        """Return the verdict on the samples held back, since no more will follow them."""
        return self._release(final=True)

    def _filled(self, stamps: Array) -> Array:
        """Count on from the last stamp where one is repeated, zero or not a number."""
        missing = ~np.isfinite(stamps) | (stamps == 0)
        counted = missing | (stamps == np.append(self._last_given, stamps[:-1]))
        self._last_given = float(stamps[-1])
        if counted.any():
            index = np.arange(len(stamps))
            anchor = np.maximum.accumulate(np.where(counted, -1, index))
            before = -self._period if math.isnan(self.newest) else self.newest
            stamps = np.append(stamps, before)[anchor] + (index - anchor) * self._period
            run = index - anchor + self._n_counted * (anchor < 0)
            is_long = run * self._period > _PATIENCE
            # A clock may well start at zero, and the samples of a burst may share a stamp.
            if (missing & (is_long | (np.abs(stamps) > _PATIENCE))).any():
                self.unstamped = "are zero or missing"
            elif is_long.any():
                self.unstamped = "stand still"
            self._n_counted = int(run[-1])
        else:
            self._n_counted = 0
        self.newest = float(stamps[-1])
        return stamps

    def _release(self, *, final: bool) -> Timed:
        first = self._next
        while self._next < len(self._lag) and self._advance(final=final):
            while self._second_begun + self._second <= self._next:
                self._close_second()
        jumps = self._jumps[first : self._next]
        stamps, self._held = self._held[: len(jumps)], self._held[len(jumps) :]
        times = np.empty(len(jumps))
        for start, stop in pairwise(sorted({0, *jumps.nonzero()[0].tolist(), len(jumps)})):
            if jumps[start]:
                self._clock = SteadyClock(1 / self._period)
            times[start:stop] = self._clock.push(stamps[start:stop])
        old = max(0, self._next - _PATIENCE * self._second - 1)
        self._lag, self._steps, self._jumps = self._lag[old:], self._steps[old:], self._jumps[old:]
        self._begun, self._second_begun = max(0, self._begun - old), self._second_begun - old
        self._next -= old
        return Timed(times, jumps)

    def _close_second(self) -> None:
        start, stop = self._second_begun, self._second_begun + self._second
        self._floors.append(float(self._lag[start:stop].min()))
        self._jitters.append(self._jitter_between(start, stop))
        self._second_begun, self._losing = stop, max(0, self._losing - 1)

    def _jitter_between(self, start: int, stop: int) -> float:
        """Return the lag's greatest fall. Losses only raise it, so they do not count as jitter."""
        start = max(start - 1, self._begun)
        if stop - start < 2 or self._steps[start + 1 : stop].min() > -self._period / 2:
            return 0.0
        return min(float(_falls(self._lag[start:stop]).max()), _MOST_JITTER)

    def _tolerance(self, jitter: Array | float) -> Array:
        """Return how far the lag must rise for a loss: with regular stamps, by half a sample."""
        half = self._period / 2
        loose = np.minimum(np.maximum(3 * jitter, self._max_gap / 5), self._max_gap)
        return np.asarray(np.maximum(half, loose * (jitter > half)))

    def _floor(self) -> float:
        """Return the usual floor. A few seconds can raise it, but only many can lower it."""
        floors = list(self._floors) or [-math.inf]
        return max(median(floors), median(floors[-_RECENT:]))

    def _advance(self, *, final: bool) -> bool:
        """Judge the next samples of the current second. Return False where it is too early."""
        start, stop = self._next, min(self._second_begun + self._second, len(self._lag))
        if start == self._second_begun and self._floors:
            limit = self._max_gap if self._losing else max(_CREEP, self._max_gap)
            if self._floors[-1] > (floor := median(self._floors)) + limit:
                return self._judge_creep(start, floor, limit, final)
        steps = self._steps[start:stop]
        is_odd = np.abs(steps) > self._period / 2
        if is_odd.any() and any(list(self._jitters)[-_PATIENCE:]):
            tolerance = float(self._tolerance(max(self._jitters)))
            is_odd &= (steps > tolerance / 2) & (self._lag[start:stop] > self._floor() + tolerance)
            is_odd |= steps < -self._max_gap
        if not is_odd[first := int(is_odd.argmax())]:
            self._next = stop
            return True
        self._next = at = start + first
        if steps[first] < 0:
            return self._judge_fall(at, final)
        if rise := self._rise_at(at):
            return self._judge_step(rise, final)
        self._next += 1
        return True

    def _rise_at(self, at: int) -> _Rise | None:
        """Return what the lag has stepped up from, or None if the step is only jitter."""
        since, step = max(self._begun, at - _PATIENCE * self._second), float(self._steps[at])
        past, jitter = self._steps[since + 1 : at], max(self._jitters, default=0.0)
        noise = float(past.max() - past.min()) / self._period if len(past) else 0.0
        samples = step / self._period
        is_whole = abs(samples - round(samples)) <= noise + _ROUNDING
        if noise < 10 * _ROUNDING and is_whole:
            jitter = 0.0  # the stamps are counted out again, whatever they did earlier
        else:
            jitter = max(jitter, self._jitter_between(since, at))
            jitter = jitter or self._max_gap / 3 * self._is_paced_by_software()
        if not jitter:
            drift = float(past.mean()) if len(past) >= self._second and noise < 1 else 0.0
            return _Rise(at, float(self._lag[at - 1]), 0.0, drift)
        floor = max(self._floor(), float(self._lag[max(since, at - self._second) : at].min()))
        return _Rise(at, floor, jitter) if step > self._tolerance(jitter) / 2 else None

    def _is_paced_by_software(self) -> bool:
        """Return whether the stamps' speed has ever varied. Then hiccups stay, with no loss."""
        speeds = np.diff(list(self._floors)[2:])
        if len(speeds) and np.ptp(speeds) > max(0.4 * self._period, _COARSEST_DIGIT):
            self._speed_varies = True
        return self._speed_varies

    def _ahead(self, at: int, patience: float) -> tuple[Array, bool]:
        """Return the lags that follow within the patience, and whether all of them have come."""
        # A backlog comes all at once, so it is the stamps that measure the patience.
        most = math.ceil((patience + min(abs(self._steps[at]), _LONGEST_BACKLOG)) / self._period)
        lag = self._lag[at : at + most]
        is_overdue = lag + np.arange(len(lag)) * self._period > lag[0] + patience
        if is_overdue[stop := int(is_overdue.argmax())]:
            return lag[:stop], True
        return lag, len(lag) == most

    def _resume_at_first(self, is_back: Array) -> bool:
        if is_back[first := int(is_back.argmax())]:
            self._next += first + 1
        return bool(is_back[first])

    def _judge_step(self, rise: _Rise, final: bool) -> bool:
        at, floor, is_young = rise.at, rise.floor, len(self._jitters) < _RECENT
        for patience in (_PATIENCE, _LONG_PATIENCE):
            lag, is_complete = self._ahead(at, patience)
            excess = lag - floor - rise.drift * np.arange(1, len(lag) + 1)
            jitters = np.maximum(np.maximum.accumulate(_falls(excess)), rise.jitter)
            tolerances = self._tolerance(jitters)
            is_back = excess <= tolerances
            if is_young:
                is_back |= self._may_be_first_jitter(at, excess, jitters)
            if self._resume_at_first(is_back):
                return True
            if not (is_complete or final):
                return False
            floors = self._floors_of(excess)
            is_slight = bool(excess.min() <= 3 * rise.jitter)
            is_even = jitters[-1] <= self._period / 2
            if is_even or not (is_slight or abs(floors[-1] - floors[0]) > tolerances[-1]):
                break
        jump = min(floors[0], median(floors))
        if (is_slight and not is_complete and not self._losing) or jump < 0.75 * self._period:
            self._next += 1  # the stream ended within its wander, or rounded stamps slipped
        elif is_even:
            self._cut(at, jump, floor + jump)
        else:
            n_unsettled = int((excess <= jump + tolerances[-1]).argmax())
            self._cut_within(rise, jump, n_unsettled, len(lag) if is_slight else 0)
            if floors[-1] - floors[0] > _CREEP:
                self._losing = _LONG_PATIENCE
        return True

    def _may_be_first_jitter(self, at: int, excess: Array, jitters: Array) -> Array:
        """Mark the rises that may be jitter in a stream too young for its jitter to be known."""
        since = max(0, at - _PATIENCE * self._second)
        past = np.abs(self._steps[since:at]) / self._period
        steps = self._steps[at : at + len(excess)] / self._period
        noise = 2 * past[past < 0.5].max(initial=0) + _ROUNDING
        is_uneven = (np.abs(steps) > 0.5) & (np.abs(steps - steps.round()) > noise)
        slack = np.where(jitters > self._period / 2, jitters + self._tolerance(jitters), 0)
        return np.asarray((excess <= slack) | (is_uneven & (excess <= self._max_gap)))

    def _cut_within(self, rise: _Rise, jump: float, n_unsettled: int, n_slight: int) -> None:
        """Cut where a loss may lie: as the lag left its floor, and at a greater step after that."""
        at, near = rise.at, min(self._second // 2 + 1, n_slight)
        later = int(self._steps[at : at + max(n_unsettled + 1, near)].argmax())
        if not later or self._steps[at + later] <= rise.jitter:
            self._cut(at, jump, rise.floor + jump)
        elif later < near:
            self._next += later  # ordinary jitter came just before the loss
        else:
            self._jumps[at] = jump / 2
            self._cut(at + later, jump / 2, rise.floor + jump)

    def _judge_creep(self, at: int, floor: float, limit: float, final: bool) -> bool:
        lag, is_complete = self._ahead(at, _LONG_PATIENCE)
        excess = lag - floor
        if self._resume_at_first(excess <= limit):
            return True
        if not (is_complete or final):
            return False
        is_far = self._floors_of(excess)[-1] > (_WANDER if is_complete else _MOST_JITTER)
        if self._losing or is_far:
            self._cut(at, float(excess.min()), float(lag.min()))
            self._losing = _LONG_PATIENCE
        else:
            # A step among these samples is still judged, but the floor has moved.
            self._floors = deque([self._floors[-1]] * _RECENT, _N_FLOORS)
        return True

    def _judge_fall(self, at: int, final: bool) -> bool:
        """Distinguish a clock that was set back from the end of a delay, or from an early stamp."""
        step = float(self._steps[at])
        if step < -self._max_gap - self._period:
            lowest = float(self._lag[max(self._begun, at - self._second) : at].min())
            # The first samples of a stream may have been late themselves.
            slack = max(self._jitters) if len(self._jitters) >= _PATIENCE else _MOST_JITTER
            floor = min([lowest, *list(self._floors)[-_RECENT:]]) - max(slack, self._max_gap)
            lag, is_complete = self._ahead(at, _PATIENCE)
            if self._resume_at_first(lag >= floor):
                return True
            if not (is_complete or final):
                return False
            self._cut(at, step, self._floors_of(lag)[0])
        else:
            self._next += 1
        return True

    def _floors_of(self, lag: Array) -> list[float]:
        """Return the lowest lag in each second. A last part of a second joins the one before."""
        starts = np.arange(0, max(1, len(lag) - self._second + 1), self._second)
        if len(starts) == 1 and len(lag) > self._second:
            starts = np.array([0, len(lag) // 2])
        return list(np.minimum.reduceat(lag, starts).tolist())

    def _cut(self, at: int, jump: float, floor: float) -> None:
        """Begin a new stretch."""
        self._jumps[at] = jump
        self._begun, self._second_begun, self._next = at, at, at + 1
        self._floors = deque([floor] * 2, _N_FLOORS)


def _falls(lag: Array) -> Array:
    return np.asarray(np.maximum.accumulate(lag) - lag)


class Count(NamedTuple):
    lost: Array  # the samples missing before each
    restarts: list[int]  # where it began again, so that the loss is unknown
    wraps: bool  # then the amplifier wrote it; a program's own index hides any loss


def read_counter(values: Array) -> Count | None:
    """Decode a counter that may wrap, step by two or count packets. Return None for other data."""
    steps = np.diff(values.astype(np.float64))
    moves = np.flatnonzero(steps)
    if len(moves) < _FEWEST_STEPS or np.any(values % 1 != 0):
        return None
    step, share = _commonest(steps[moves])
    packet = int(np.median(np.diff(moves)))
    # OpenBCI's Daisy joins two packets of a one-byte counter into each sample.
    is_counting = step == 1 or (step == 2 and values.max() < 256)
    if not is_counting or share < 0.6 or packet > _LARGEST_PACKET:
        return None
    falls, wraps = np.flatnonzero(steps < 0), False
    if len(falls):
        fall, share = _commonest(steps[falls])
        if wraps := step - fall in _CYCLES or (len(falls) > 1 and share > 0.5):
            steps %= step - fall
    lost = np.maximum(steps // step - 1, 0).astype(np.int64) * packet
    return Count(np.r_[0, lost], [] if wraps else (falls + 1).tolist(), wraps)


def _commonest(values: Array) -> tuple[float, float]:
    """Return the commonest value, the lowest among equals, and its share."""
    found, counts = np.unique(values, return_counts=True)
    return float(found[counts.argmax()]), float(counts.max() / len(values))
