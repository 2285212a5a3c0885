"""Turns chunks of samples and markers into decisions, independently of LSL and the display."""

import logging
import math
from collections import Counter, deque
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import DTypeLike

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.data.quality.health import FLAT, MISSING, Checked, HealthMonitor
from rolandic.data.quality.likeness import Unlike
from rolandic.deploy.answers import session_threshold
from rolandic.deploy.cues import Cue
from rolandic.deploy.manifest import Manifest
from rolandic.deploy.saved_model import UNLIKE, SavedModel, explain
from rolandic.evaluation.commands.detector import CommandDetector
from rolandic.online.clocks import OTHER_CLOCK, Timing
from rolandic.signal.filters import StreamingFilter, StreamingResampler
from rolandic.signal.timestamps import MAX_GAP, Timed

log = logging.getLogger(__name__)

_MEMORY_SECONDS = 30  # a marker may arrive this long after its trial has ended
_MOST_WAITING_CUES = 256
_STALE_SECONDS = 0.6  # longer than the jitter of time stamps
_REST_IS_OVERDUE = 5.0  # seconds, which is more than any resampler holds back
_REMIND_SECONDS = 30  # between two warnings that decisions are withheld
_PROBLEMS = {FLAT: "flat or railed stretches", MISSING: "runs of NaN"}


@dataclass(frozen=True)
class Decision:
    onset: float  # as in `predict`: of the cue or the decoded moment, from the first sample
    stamp: float  # the same moment on the stream's clock
    answer: Array  # (outputs,) probabilities or coordinates
    cue: Cue | None  # None for a sliding window
    time: float = 0.0  # from the first sample to the window's end
    command: str | None = None  # the command that this sliding window triggers


def require_causal(manifest: Manifest) -> None:
    if manifest.filter.zero_phase:
        raise UserError(
            "this model was trained with zero-phase filters, which need samples from the future, "
            "so it cannot run live.",
            "Train it again with preprocess.zero_phase=false (the same band), or with "
            "preprocess=causal.",
        )


class _History:
    """Holds the last `keep` samples of a signal, addressed by their number since its start."""

    def __init__(self, n_rows: int, keep: int, dtype: DTypeLike, first: int = 0) -> None:
        self._keep = keep
        self._values = np.empty((n_rows, 2 * keep), dtype)
        self.first = self.stop = first

    def append(self, samples: Array) -> None:
        """Add samples of shape (rows, times), at most `keep` at once."""
        if self.stop - self.first + samples.shape[1] > self._values.shape[1]:
            self._values[:, : self._keep] = self.between(self.stop - self._keep, self.stop)
            self.first = self.stop - self._keep
        self.stop += samples.shape[1]
        self.between(self.stop - samples.shape[1], self.stop)[:] = samples

    def between(self, start: int, stop: int) -> Array:
        """Return a view of these samples, which is valid until the next `append`."""
        return self._values[:, start - self.first : stop - self.first]


class _Stretch:
    """An unbroken stretch of a live signal: resampled, filtered and remembered for a while.

    `signal` numbers its samples at the model's rate, from the start of the session.
    """

    def __init__(self, manifest: Manifest, sfreq: float, onset: float) -> None:
        self._manifest, self._sfreq, self._onset = manifest, sfreq, onset
        n_chans = len(manifest.channels)
        self._resampler = StreamingResampler(n_chans, sfreq, manifest.sfreq)
        self._filter = StreamingFilter(manifest.filter.cascade)
        seconds = _MEMORY_SECONDS + manifest.n_times / manifest.sfreq
        first = round(onset * manifest.sfreq)
        self.signal = _History(n_chans, math.ceil(seconds * manifest.sfreq), np.float32, first)
        self._stamps = _History(1, math.ceil(seconds * sfreq), np.float64)

    def push(self, samples: Array, stamps: Array) -> None:
        """Add at most a few seconds of (channels, times) in microvolts, with their steady times."""
        self._stamps.append(stamps[None])
        self.signal.append(self._filter.push(self._resampler.push(samples)))

    def finish(self) -> None:
        self.signal.append(self._filter.push(self._resampler.finish()))

    @property
    def end(self) -> float:
        """Return the seconds from the session's first sample to the sample that would come next."""
        return self._onset + self._stamps.stop / self._sfreq

    @property
    def newest_stamp(self) -> float:
        return float(self._stamps.between(self._stamps.stop - 1, self._stamps.stop)[0, 0])

    @property
    def has_window(self) -> bool:
        return self.signal.stop - self.signal.first >= self._manifest.n_times

    def trial_start(self, stamp: float) -> int:
        """Return the first sample of the window that belongs to a marker."""
        manifest = self._manifest
        cue = round((self.onset_of(stamp) + manifest.cue_delay) * manifest.sfreq)
        return cue + manifest.first_sample

    def onset_of(self, stamp: float) -> float:
        """Return the seconds from the session's first sample to a moment on the stream's clock."""
        stamps = self._stamps.between(self._stamps.first, self._stamps.stop)[0]
        before = max(int(stamps.searchsorted(stamp, "right")) - 1, 0)
        is_within = stamps[0] <= stamp < stamps[-1]
        period = stamps[before + 1] - stamps[before] if is_within else 1 / self._sfreq
        place = self._stamps.first + before + float((stamp - stamps[before]) / period)
        # Without the timestamps' rounding errors, a cue halfway between two samples falls on the
        # same one as in a file.
        return round(self._onset + place / self._sfreq, 9)

    def stamp_of(self, onset: float) -> float:
        """Return the time on the stream's clock of a recent onset, as the inverse of `onset_of`."""
        return self.newest_stamp + onset - (self.end - 1 / self._sfreq)


class LiveDecoder:
    """Decides every `step` seconds, and at each cue on exactly that trial's window.

    A window never spans a gap, a dead signal or a reconnection: each starts a new stretch.
    """

    def __init__(
        self,
        model: SavedModel,
        step: float,
        max_gap: float = MAX_GAP,
        *,
        adapt: bool = False,
        rest: float | None = None,
        threshold: float | None = None,
    ) -> None:
        self._manifest = manifest = model.manifest
        require_causal(manifest)
        self._at_cues = model.adapted() if adapt else model
        self._sliding = model.adapted(step) if adapt else model
        self.threshold = self._detector = None
        if manifest.commands is not None or rest is not None or threshold is not None:
            self.threshold = session_threshold(manifest, step, rest, threshold)
            self._detector = CommandDetector(self.threshold.rule, manifest.layout)
        self._step, self._max_gap, self._adapt = step, max_gap, adapt
        self._is_withholding = self._knows_the_markers = False
        self._gaps: deque[float] = deque(maxlen=_MOST_WAITING_CUES)  # the last stamp before each
        self._last_stamp = math.nan  # of the samples that have been let through
        self._sfreq, self.timing = manifest.sfreq, Timing(manifest, manifest.sfreq, max_gap)
        self._stretch: _Stretch | None = None
        self._ended: deque[_Stretch] = deque()  # for markers that come after a break
        self._next_start = 0
        self._cues: deque[tuple[float, Cue]] = deque()
        self._health = HealthMonitor(self._manifest.channels, self._sfreq)
        self._origin, self._dropped_at = "The stream", math.nan
        self._reported_at: dict[str, float] = {}
        self.seconds = 0.0  # from the first sample to the end of the newest
        self.problems = Counter[str]()

    def connect(self, sfreq: float, origin: str = "The stream") -> None:
        """Expect a stream at this rate. Call `interrupt` when the previous one ends."""
        self._origin, self._health = origin, HealthMonitor(self._manifest.channels, sfreq)
        self._ended.clear()
        if not math.isnan(self.timing.newest):
            self._dropped_at = self.timing.newest
        self._sfreq, self.timing = sfreq, Timing(self._manifest, sfreq, self._max_gap)

    def mark(self, stamp: float, cue: Cue) -> list[Decision]:
        """Take a marker, before or after the samples that it belongs to.

        Once a training marker has arrived, markers that only match a class's name are ignored.
        """
        if not (cue.by_name or self._knows_the_markers):
            self._knows_the_markers = True
            self._cues.clear()
        if cue.by_name and self._knows_the_markers:
            return []
        self._cues.append((stamp, cue))
        if len(self._cues) > _MOST_WAITING_CUES:
            self._skip(*self._cues.popleft())
        return self._decide_trials()

    def push(self, samples: Array, stamps: Array) -> list[Decision]:
        """Take (the model's channels, times) in microvolts, with a timestamp for each sample."""
        return self._take_timed(*self.timing.push(samples, stamps))

    def interrupt(self) -> list[Decision]:
        """End the stream, and return the decisions that its last samples allow."""
        return self._take_timed(*self.timing.finish()) + self._break_signal()

    def close(self) -> list[Decision]:
        decisions = self.interrupt()
        while self._cues:
            self._skip(*self._cues.popleft())
        return decisions

    def report(self, kind: str, what: str) -> None:
        self._warn(kind, f"{what} at {self.seconds:.1f} s; waiting for a whole window.")

    @property
    def deciding(self) -> bool:
        """Return whether the newest window has a decision, and no later samples are in doubt."""
        stretch = self._stretch
        if stretch is None or self.timing.newest - stretch.newest_stamp > _STALE_SECONDS:
            return False
        return stretch.has_window and not self._is_withholding

    def _take_timed(self, samples: Array, timed: Timed) -> list[Decision]:
        stamps, jumps = timed
        decisions = []
        for start, stop in pairwise(sorted({0, *np.flatnonzero(jumps).tolist(), len(stamps)})):
            if jump := float(jumps[start]):
                decisions += self._break_signal()
            if jump > 0:
                n_lost = round(jump * self._sfreq)
                self.report("gaps", f"A gap of {jump:.3g} s ({n_lost:,} samples) in the signal")
                self.seconds += n_lost / self._sfreq
                self._gaps.append(self._last_stamp)
            elif jump < 0:
                self._ended.clear()
                self._gaps.clear()
                self.report("clock jumps", f"The signal's time stamps jumped back by {-jump:.3g} s")
            elif not math.isnan(self._dropped_at):
                n_lost = round((stamps[0] - self._dropped_at) * self._sfreq) - 1
                self.seconds += max(n_lost, 0) / self._sfreq
                self._dropped_at = math.nan
            self._last_stamp = float(stamps[stop - 1])
            decisions += self._take_checked(
                self._health.push(samples[:, start:stop], stamps[start:stop])
            )
        return decisions

    def _take_checked(self, checked: Checked) -> list[Decision]:
        samples, stamps, faults = checked
        for fault in faults:
            warning = fault.warning(self.seconds + fault.sample / self._sfreq)
            self._warn(_PROBLEMS[fault.kind], f"{self._origin}: {warning}")
        while self._ended and self._ended[0].end < self.seconds - _MEMORY_SECONDS:
            self._ended.popleft()
        alive = np.isfinite(samples[0])
        # Pieces of a second at most cannot push an undecided window out of the history.
        edges = {*range(0, len(stamps), math.ceil(self._sfreq)), len(stamps)}
        edges.update((np.flatnonzero(np.diff(alive)) + 1).tolist())
        decisions = []
        for start, stop in pairwise(sorted(edges)):
            if not alive[start]:
                decisions += self._end_stretch()
                self.seconds += (stop - start) / self._sfreq
                continue
            if self._stretch is None:
                self._stretch = _Stretch(self._manifest, self._sfreq, self.seconds)
                self._next_start = self._stretch.signal.first
            self._stretch.push(samples[:, start:stop], stamps[start:stop])
            self.seconds = self._stretch.end
            decisions += self._slide(self._stretch) + self._decide_trials()
        # The opening rest normally ends with a decision, but a dead or withheld signal gives none.
        today = self.threshold
        if today and today.is_resting and self.seconds > today.rest + _REST_IS_OVERDUE:
            today.end_rest()
        return decisions

    def _break_signal(self) -> list[Decision]:
        return self._take_checked(self._health.finish()) + self._end_stretch()

    def _end_stretch(self) -> list[Decision]:
        stretch, self._stretch = self._stretch, None
        if stretch is None:
            return []
        stretch.finish()
        if stretch.has_window:
            self._ended.append(stretch)
        return self._slide(stretch) + self._decide_trials()

    def _slide(self, stretch: _Stretch) -> list[Decision]:
        starts = self._manifest.sliding_starts(self._next_start, stretch.signal.stop, self._step)
        if starts:
            self._next_start = starts[-1] + 1
        return [made for start in starts for made in self._decide(stretch, start, None)]

    def _decide_trials(self) -> list[Decision]:
        decisions = []
        for stamp, cue in list(self._cues):
            for stretch in filter(None, [*self._ended, self._stretch]):
                if stretch is self._stretch and stamp > stretch.newest_stamp:
                    continue
                start = stretch.trial_start(stamp)
                if self.threshold:
                    onset = (start - self._manifest.first_sample) / self._manifest.sfreq
                    self.threshold.require_no_attempt(onset, cue.label)
                if start < stretch.signal.first or self._has_gap_after(stamp):
                    self._skip(stamp, cue)
                elif start + self._manifest.n_times <= stretch.signal.stop:
                    decisions += self._decide(stretch, start, cue)
                else:
                    continue
                self._cues.remove((stamp, cue))
                break
        return decisions

    def _has_gap_after(self, marker: float) -> bool:
        """Return whether a gap lies between a cue and its window."""
        cue = marker + self._manifest.cue_delay
        return any(cue <= before < cue + self._manifest.tmin for before in self._gaps)

    def _decide(self, stretch: _Stretch, start: int, cue: Cue | None) -> list[Decision]:
        """Return the window's decision, unless it is withheld or its answer is not finite.

        Sliding windows must come in the order of time, for adaptation and for commands.
        """
        manifest, end = self._manifest, start + self._manifest.n_times
        window = np.ascontiguousarray(stretch.signal.between(start, end)[None])
        (answer,), unlike = (self._at_cues if cue else self._sliding).decide(window)
        if cue is None:
            self._is_withholding = bool(unlike)
        if unlike:
            self._withhold(unlike[0], cue)
            return []
        if not np.isfinite(answer).all():
            self.problems["windows without a finite answer"] += 1
            return []
        command = self._command(end, answer) if cue is None else None
        onset, time = (start - manifest.first_sample) / manifest.sfreq, end / manifest.sfreq
        return [Decision(onset, stretch.stamp_of(onset), answer, cue, time, command)]

    def _command(self, end: int, answer: Array) -> str | None:
        """Return the command that the next sliding window completes, if any."""
        if self.threshold is None or self._detector is None:
            return None
        evidence = self.threshold.push(end, answer)
        found = None if evidence is None else self._detector.push(end, evidence.tolist())
        return self._manifest.outputs[found.target] if found else None

    def _withhold(self, unlike: Unlike, cue: Cue | None) -> None:
        kind = f"{'trials' if cue else 'windows'} {UNLIKE}"
        self.problems[kind] += 1
        if cue or self.seconds >= self._reported_at.get(kind, -math.inf) + _REMIND_SECONDS:
            self._reported_at[kind] = self.seconds
            cause, remedy = explain([unlike], self._manifest, self._adapt)
            what = f"on a trial of '{cue.marker}'" if cue else f"at {self.seconds:.1f} s"
            advice = "" if cue else f" {remedy}"
            log.warning(f"No decision {what}, since the signal is {UNLIKE}: {cause}.{advice}")

    def _skip(self, stamp: float, cue: Cue) -> None:
        self.problems["skipped trials"] += 1
        cause = "part of its window is missing"
        distance = max(stamp - self.timing.newest, self.timing.newest - self.seconds - stamp)
        if distance > OTHER_CLOCK:
            cause = f"it is stamped {distance:,.0f} s away from the signal's clock"
        log.warning(f"Skipped a trial of '{cue.marker}': {cause}.")

    def _warn(self, kind: str, text: str) -> None:
        self.problems[kind] += 1
        # A failing electrode would otherwise flood the terminal.
        if self.seconds >= self._reported_at.get(kind, -math.inf) + 1:
            self._reported_at[kind] = self.seconds
            log.warning(text)
