"""A stream's samples, let through once their time stamps are understood."""

import logging

import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.runtime.manifest import Manifest
from rolandic.signal.stamp_rate import other_rate
from rolandic.signal.timestamps import MOST_DRIFT, StampReader, Timed

log = logging.getLogger(__name__)

_FIRST_CHECK, _LAST_CHECK = 10, 60  # seconds of signal


class Timing:
    """Holds samples back while their stamps may show a loss, or a rate other than the declared."""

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
                "lost ones go unseen. Check the clock of the program that sends it."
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
                f"Correct the program that sends it. If the stamps are right: --sfreq {rate:.1f}",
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
        """Return whether the lag moves by more than it scatters, which is too early to trust."""
        half = self._n_stamps // 2
        lag = self._stamps[: 2 * half] - self._stamps[0] - np.arange(2 * half) / self._sfreq
        rise = float(lag[half:].mean() - lag[:half].mean())
        scatter = np.ptp(lag - rise * np.arange(2 * half) / half)
        slope = rise / (half / self._sfreq)
        return bool(slope > -0.9 and abs(slope) > MOST_DRIFT and abs(rise) > scatter)
