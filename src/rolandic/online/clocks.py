"""Checks the time stamps of a live signal, and finds where markers fall in that signal.

A stamp's lead is how far the stamp lies ahead of its arrival, on this computer's clock. Delay in
transport can only lower the lead. A stamp from the future therefore proves that a clock is wrong,
while a stamp from the past may come from a wrong clock or from a slow connection.
"""

import logging
from collections import deque
from typing import Generic, TypeVar

import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.deploy.manifest import Manifest
from rolandic.signal.stamp_rate import other_rate
from rolandic.signal.timestamps import MOST_DRIFT, StampReader, Timed

log = logging.getLogger(__name__)

T = TypeVar("T")

_FIRST_CHECK, _LAST_CHECK = 10, 60  # seconds of signal
OTHER_CLOCK = 60.0  # seconds: no delay in delivery explains more
_FUTURE = 0.1  # seconds by which a marker's stamp may precede it
_LATE_MARKER, _LATE_SIGNAL = 0.5, 1.0  # seconds that are still an ordinary delay
_RECENT, _FRESH, _SETTLING = 10.0, 1.5, 1.5  # seconds
# The lead of a real-time signal moves by less than this many seconds, or seconds per second.
_STEADY, _PACE = 0.1, 0.05
_FAR_BEYOND_ANY_BACKLOG = 3600.0  # seconds
_REMEDY = "Make both programs take their time stamps from LSL's local_clock()."


class Timing:
    """Delays samples until it is clear whether their stamps show a loss or a wrong rate."""

    def __init__(self, manifest: Manifest, sfreq: float, max_gap: float) -> None:
        self._reader, self._rate = StampReader(sfreq, max_gap), _RateCheck(sfreq)
        self._held: Array = np.empty((len(manifest.channels), 0), np.float32)
        self._doubted: list[Timed] = []
        self.faults: set[str] = set()

    @property
    def newest(self) -> float:
        return self._reader.newest

    def push(self, samples: Array, stamps: Array) -> tuple[Array, Timed]:
        self._held = np.hstack([self._held, samples])
        self._doubted.append(self._reader.push(stamps))
        self._rate.push(stamps)
        if self._rate.is_in_doubt:
            return self._held[:, :0], Timed(np.empty(0), np.empty(0))
        return self._let_through()

    def finish(self) -> tuple[Array, Timed]:
        self._doubted.append(self._reader.finish())
        if self._rate.is_in_doubt:
            self._rate.judge()
        return self._let_through()

    def _let_through(self) -> tuple[Array, Timed]:
        timed = Timed(*map(np.concatenate, zip(*self._doubted, strict=True)))
        self._doubted.clear()
        ready, self._held = self._held[:, : len(timed.times)], self._held[:, len(timed.times) :]
        if (timed.jumps < 0).any():
            self.faults.add("back")
        if (unstamped := self._reader.unstamped) and "unstamped" not in self.faults:
            self.faults.add("unstamped")
            log.warning(
                f"The signal's time stamps {unstamped}, so its samples are timed by counting and "
                "lost samples cannot be detected. Check the clock of the program that sends the "
                "signal."
            )
        return ready, timed


class _RateCheck:
    """Stops a stream whose stamps steadily contradict its rate."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq, self._stamps = sfreq, np.empty(round(_LAST_CHECK * sfreq))
        self._n_stamps, self._due = 0, sfreq / 2
        self._is_first_minute, self._has_warned = True, False
        self.is_in_doubt = False

    def push(self, stamps: Array) -> None:
        while len(stamps):
            room = len(self._stamps) - self._n_stamps
            taken, stamps = stamps[:room], stamps[room:]
            self._stamps[self._n_stamps : self._n_stamps + len(taken)] = taken
            self._n_stamps += len(taken)
            if self._n_stamps >= self._due:
                self._look()

    def judge(self) -> None:
        if (found := other_rate(self._stamps[: self._n_stamps], self._sfreq)) is None:
            return
        if (rate := found.sfreq) < self._sfreq and not self._is_first_minute:
            return  # a stream that has kept its rate can fall short of it only by losing samples
        fault = f"declares {self._sfreq:g} Hz, but its time stamps show {rate:.1f} Hz."
        if found.is_clear:
            raise UserError(
                f"the stream {fault} Its rate or its clock is wrong, or it keeps losing samples.",
                "Correct the program that sends the stream. If the time stamps are right, add "
                f"--sfreq {rate:.1f}",
            )
        if not self._has_warned:
            self._has_warned = True
            log.warning(f"The stream {fault} Check the program that sends it.")

    def _look(self) -> None:
        n_stamps, sfreq = self._n_stamps, self._sfreq
        if self._is_first_minute and n_stamps < _FIRST_CHECK * sfreq:
            self.is_in_doubt, self._due = self._seems_wrong(), n_stamps + sfreq / 4
            return
        self.judge()
        self.is_in_doubt, self._due = False, min(n_stamps + _FIRST_CHECK * sfreq, len(self._stamps))
        if n_stamps == len(self._stamps):
            self._n_stamps, self._is_first_minute = 0, False

    def _seems_wrong(self) -> bool:
        """Return whether the stamps drift by more than they scatter, as an early warning."""
        half = self._n_stamps // 2
        lag = self._stamps[: 2 * half] - self._stamps[0] - np.arange(2 * half) / self._sfreq
        rise = float(lag[half:].mean() - lag[:half].mean())
        scatter = np.ptp(lag - rise * np.arange(2 * half) / half)
        slope = rise / (half / self._sfreq)
        return bool(slope > -0.9 and abs(slope) > MOST_DRIFT and abs(rise) > scatter)


class MarkerClock(Generic[T]):
    """Places markers on the signal's clock: by their stamps, or by arrival if the clocks differ.

    `place_by` is "stamp" or "arrival" if the user has said which of the two to trust.
    """

    def __init__(self, place_by: str | None = None) -> None:
        self._place_by = place_by
        self._chunks: deque[tuple[float, float]] = deque()  # arrival, and the stamp's lead on it
        self._first_chunk: tuple[float, float] | None = None
        self._waiting: list[tuple[float, float, T]] = []  # stamp and arrival
        self._late: tuple[float, T] | None = None  # the next marker shows whether it was delayed
        self._agreed = False  # whether the last marker's stamp agreed with the signal's clock
        self._said: set[str] = set()
        self.by_arrival = 0  # markers

    def forget_signal(self) -> None:
        self._chunks.clear()
        self._first_chunk = None

    def hear(self, stamp: float, arrived: float) -> None:
        """Record the last stamp of a chunk of the signal, and when the chunk arrived."""
        self._chunks.append((arrived, stamp - arrived))
        self._first_chunk = self._first_chunk or (arrived, stamp)
        while self._chunks[0][0] < arrived - _RECENT:
            self._chunks.popleft()

    def take(self, stamp: float, arrived: float, marker: T) -> None:
        self._waiting.append((stamp, arrived, marker))

    def placed(
        self, *, after_fault: bool = False, final: bool = False
    ) -> list[tuple[float | None, T]]:
        """Return the markers that can be judged by now, each with its time on the signal's clock.

        The time is None where it cannot be known. `final` says that no more signal will follow.
        """
        placed: list[tuple[float | None, T]] = []
        if self._waiting and (final or self._is_settled()):
            for stamp, arrived, marker in self._waiting:
                placed += self._place(stamp, arrived, marker, after_fault)
            self._waiting.clear()
        if final and self._late:
            placed, self._late = [*placed, self._late], None
        return placed

    def end(self, stamp: float, arrived: float) -> float:
        """Return the time on the signal's clock at which an end marker ends the session."""
        if not self._chunks:
            return stamp
        lead, is_live = self._signal_lead(arrived)
        now, limit = arrived + lead, OTHER_CLOCK if is_live else _FAR_BEYOND_ANY_BACKLOG
        return stamp if stamp - now <= limit and not self.by_arrival else now

    def _is_settled(self) -> bool:
        """Return whether enough signal has arrived to show whether it comes in real time."""
        if self._first_chunk is None:
            return False
        (began, first_stamp), (arrived, lead) = self._first_chunk, self._chunks[-1]
        return arrived - began >= _SETTLING or abs(arrived + lead - first_stamp) > 2 * _SETTLING

    def _place(
        self, stamp: float, arrived: float, marker: T, after_fault: bool
    ) -> list[tuple[float | None, T]]:
        if not self._chunks or self._place_by == "stamp":
            return [(stamp, marker)]
        lead, is_live = self._signal_lead(arrived)
        distance = stamp - arrived - lead
        agreed, late, self._late = self._agreed, self._late, None
        time: float | None = stamp
        # While the signal arrives unsteadily, what was learnt about the clocks earlier still
        # applies.
        after_fault = after_fault or (not is_live and bool(self._said & {"arrival", "doubt"}))
        if self._place_by or self._is_other_clock(distance, lead, is_live, after_fault):
            time = self._by_arrival(arrived, lead, distance, is_live)
            if not (is_live or after_fault or self._place_by):
                # The signal may only be a long way behind, in a fast replay.
                time = stamp if 0 < distance < _FAR_BEYOND_ANY_BACKLOG else None
        elif is_live and not -_LATE_MARKER <= distance <= _LATE_SIGNAL:
            if agreed and distance < 0:
                self._agreed, self._late = False, (stamp, marker)
                return []
            time = None
            self._say(
                "doubt",
                f"A marker is stamped {_apart(distance)}. Either the clocks differ or one stream "
                "is sent late, so such trials are skipped. If the time stamps are right, add "
                "--place-by stamp. If nothing is sent late, add --place-by arrival.",
            )
        self._agreed = time == stamp
        # One late marker among timely ones was delayed, and its stamp is right.
        before = [(late[0] if self._agreed else None, late[1])] if late else []
        return [*before, (time, marker)]

    @staticmethod
    def _is_other_clock(distance: float, lead: float, is_live: bool, after_fault: bool) -> bool:
        """Return whether no delay in transport explains a marker's distance from the signal."""
        if after_fault:
            return abs(distance) > (_LATE_MARKER if is_live else _LATE_SIGNAL)
        if abs(distance) > OTHER_CLOCK or not is_live:
            return abs(distance) > OTHER_CLOCK
        if distance < 0:
            # If the marker is on our own clock and on time, the signal comes from the future.
            return distance < -_LATE_MARKER and abs(distance + lead) <= _FUTURE
        least = _FUTURE if _is_ours(lead) else _LATE_MARKER
        return distance + lead > _FUTURE and distance > least

    def _by_arrival(
        self, arrived: float, lead: float, distance: float, is_live: bool
    ) -> float | None:
        fault = f"The streams are on different clocks: a marker is stamped {_apart(distance)}."
        if not is_live:
            self._say(
                "unplaced",
                f"{fault} Trials can be placed by their markers' arrival only while the signal "
                f"arrives steadily in real time. {_REMEDY}",
            )
            return None
        self.by_arrival += 1
        if not self._place_by:
            self._say("arrival", f"{fault} Trials are placed by their markers' arrival. {_REMEDY}")
        # A signal that is stamped on our own clock needs no translation, whatever its delay.
        return arrived if _is_ours(lead) else arrived + lead

    def _signal_lead(self, moment: float) -> tuple[float, bool]:
        """Return the signal's lead, and whether its clock has lately kept pace with ours."""
        arrivals, leads = np.array(self._chunks).T
        if (span := float(np.ptp(arrivals))) >= 1 and moment - arrivals[-1] <= _FRESH:
            # In each part, the chunk that was delayed least has the greatest lead.
            parts = ((arrivals[-1] - arrivals) / span * (max(2, int(span)) - 1e-9)).astype(int)
            best = np.array([leads[parts == part].max() for part in np.unique(parts)])
            newer, older = (np.median(half) for half in np.array_split(best, 2))
            recent = float(np.median(best[:3]))
            if abs(newer - older) <= max(_STEADY, _PACE * span / 2) and (
                abs(best[0] - recent) <= _LATE_MARKER
            ):
                return recent, True
        return float(leads[-1]), False

    def _say(self, kind: str, text: str) -> None:
        if kind not in self._said:
            self._said.add(kind)
            log.warning(text)


def _is_ours(lead: float) -> bool:
    """Return whether a signal with this lead may be stamped on this computer's clock."""
    return -_LATE_MARKER <= lead <= _FUTURE


def _apart(distance: float) -> str:
    return f"{abs(distance):,.1f} s {'ahead of' if distance > 0 else 'behind'} the signal"
