"""From chunks of samples and markers to decisions. It knows nothing of LSL or the screen."""

import logging
import math
from collections import Counter, deque
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.runtime.cues import Cue
from rolandic.runtime.live.gaps import MAX_GAP, GapFinder
from rolandic.runtime.live.stretch import Stretch
from rolandic.runtime.manifest import Manifest
from rolandic.runtime.saved_model import SavedModel

log = logging.getLogger(__name__)

_MOST_WAITING_CUES = 256


@dataclass(frozen=True)
class Decision:
    onset: float  # as in `predict`: of the cue or the decoded moment, from the first sample
    stamp: float  # the same moment on the stream's clock
    answer: Array  # (outputs,) probabilities or coordinates
    cue: Cue | None  # set where the window is a trial's


def require_causal(manifest: Manifest) -> None:
    if manifest.filter.zero_phase:
        raise UserError(
            "this model was trained with zero-phase filters, which need samples from the future, "
            "so it cannot run live.",
            "Train it again with preprocess.zero_phase=false (the same band), or with "
            "preprocess=causal.",
        )


class LiveDecoder:
    """Decides every `step` seconds, and at each cue on exactly that trial's window.

    A window never spans a gap, a NaN or a reconnection: each starts a new stretch.
    """

    def __init__(self, model: SavedModel, step: float, max_gap: float = MAX_GAP) -> None:
        require_causal(model.manifest)
        self._model, self._manifest = model, model.manifest
        self._step, self._max_gap = step, max_gap
        self._sfreq = model.manifest.sfreq
        self._gaps = GapFinder(self._sfreq, max_gap)
        self._stretch: Stretch | None = None
        self._next_start = 0
        self._cues: deque[tuple[float, Cue]] = deque()
        self._last_stamp: float | None = None
        self._in_nan = False
        self._reported_at: dict[str, float] = {}
        self.seconds = 0.0  # from the first sample to the end of the newest
        self.problems = Counter[str]()

    def connect(self, sfreq: float) -> None:
        """Expect a stream at this rate. Call `interrupt` when the previous one ends."""
        self._sfreq, self._gaps = sfreq, GapFinder(sfreq, self._max_gap)

    def mark(self, stamp: float, cue: Cue) -> list[Decision]:
        """Take a marker, before or after the samples that it belongs to."""
        self._cues.append((stamp, cue))
        if len(self._cues) > _MOST_WAITING_CUES:
            self._skip(self._cues.popleft()[1])
        return self._trials()

    def push(self, samples: Array, stamps: Array) -> list[Decision]:
        """Take (the model's channels, times) in microvolts, with a timestamp for each sample."""
        if not len(stamps):
            return []
        lost = self._gaps.lost_before(stamps)
        finite = np.asarray(np.isfinite(samples).all(axis=0))
        # Pieces of a second at most cannot push an undecided window out of the history.
        edges = {*range(0, len(stamps), math.ceil(self._sfreq)), len(stamps)}
        edges.update(np.flatnonzero(lost).tolist(), (np.flatnonzero(np.diff(finite)) + 1).tolist())
        decisions = []
        for start, stop in pairwise(sorted(edges)):
            if lost[start]:
                self.report("gaps", f"A gap of {lost[start]:.3g} s in the signal")
            if not finite[start] and not self._in_nan:
                self.report("runs of NaN", "NaN or infinite samples")
            self._in_nan = not finite[start]
            if lost[start] or self._in_nan:
                decisions += self.interrupt()
            decisions += self._take(samples[:, start:stop], stamps[start:stop])
        return decisions

    def interrupt(self) -> list[Decision]:
        """End the stretch, with the decisions that its last samples allow."""
        if self._stretch is None:
            return []
        self._stretch.finish()
        decisions = self._slide(self._stretch) + self._trials(final=True)
        self._stretch = None
        return decisions

    def close(self) -> list[Decision]:
        decisions = self.interrupt()
        while self._cues:
            self._skip(self._cues.popleft()[1])
        return decisions

    def report(self, kind: str, what: str) -> None:
        self.problems[kind] += 1
        # A failing electrode would otherwise flood the terminal.
        if self.seconds >= self._reported_at.get(kind, -math.inf) + 1:
            self._reported_at[kind] = self.seconds
            log.warning(f"{what} at {self.seconds:.1f} s; waiting for a whole window.")

    @property
    def deciding(self) -> bool:
        """Whether the newest window is whole."""
        if self._stretch is None:
            return False
        return self._stretch.signal.stop - self._stretch.signal.first >= self._manifest.n_times

    def _take(self, samples: Array, stamps: Array) -> list[Decision]:
        if self._stretch is None and self._last_stamp is not None:
            missing = round((stamps[0] - self._last_stamp) * self._sfreq) - 1
            self.seconds += max(missing, 0) / self._sfreq
        self._last_stamp = float(stamps[-1])
        if self._in_nan:
            self.seconds += len(stamps) / self._sfreq
            return []
        if self._stretch is None:
            self._stretch = Stretch(self._manifest, self._sfreq, self.seconds)
            self._next_start = self._stretch.signal.first
        self._stretch.push(samples, stamps)
        self.seconds = self._stretch.end
        return self._slide(self._stretch) + self._trials()

    def _slide(self, stretch: Stretch) -> list[Decision]:
        starts = self._manifest.sliding_starts(self._next_start, stretch.signal.stop, self._step)
        if starts:
            self._next_start = starts[-1] + 1
        return [made for start in starts for made in self._decide(stretch, start, None)]

    def _trials(self, *, final: bool = False) -> list[Decision]:
        stretch, manifest, decisions = self._stretch, self._manifest, []
        if stretch is None:
            return []
        for stamp, cue in list(self._cues):
            if stamp > stretch.newest_stamp and not final:
                continue
            at = round((stretch.onset_of(stamp) + manifest.cue_delay) * manifest.sfreq)
            start = at + manifest.first_sample
            if start < stretch.signal.first:
                self._skip(cue)
            elif start + manifest.n_times <= stretch.signal.stop:
                decisions += self._decide(stretch, start, cue)
            else:
                continue
            self._cues.remove((stamp, cue))
        return decisions

    def _decide(self, stretch: Stretch, start: int, cue: Cue | None) -> list[Decision]:
        manifest = self._manifest
        window = stretch.signal.between(start, start + manifest.n_times)
        answer = self._model.answer(np.ascontiguousarray(window[None]))[0]
        if not np.isfinite(answer).all():
            self.problems["windows without a finite answer"] += 1
            return []
        onset = (start - manifest.first_sample) / manifest.sfreq
        return [Decision(onset, stretch.stamp_of(onset), answer, cue)]

    def _skip(self, cue: Cue) -> None:
        self.problems["skipped trials"] += 1
        log.warning(f"Skipped a trial of '{cue.marker}': its window did not arrive whole.")
