"""One whole window of a live signal, turned into an answer and perhaps a command."""

from dataclasses import dataclass

import numpy as np

from rolandic.common.arrays import Array
from rolandic.data.quality.likeness import Unlike
from rolandic.evaluation.commands.detector import CommandDetector, evidence_of
from rolandic.runtime.commands import command_rule
from rolandic.runtime.cues import Cue
from rolandic.runtime.live.stretch import Stretch
from rolandic.runtime.saved_model import SavedModel


@dataclass(frozen=True)
class Decision:
    onset: float  # as in `predict`: of the cue or the decoded moment, from the first sample
    stamp: float  # the same moment on the stream's clock
    answer: Array  # (outputs,) probabilities or coordinates
    cue: Cue | None  # set where the window is a trial's
    time: float = 0.0  # from the first sample to the window's end
    command: str | None = None  # that this sliding window completes


class Decider:
    """Decides on whole windows, and keeps the state of adaptation and of commands between them."""

    def __init__(self, model: SavedModel, step: float, *, adapt: bool = False) -> None:
        self._manifest = model.manifest
        self._at_cues = model.adapted() if adapt else model
        self._sliding = model.adapted(step) if adapt else model
        self._detector = None
        if model.manifest.commands is not None:
            rule = command_rule(model.manifest, step)
            self._detector = CommandDetector(rule, model.manifest.layout)

    def decide(self, stretch: Stretch, start: int, cue: Cue | None) -> Decision | Unlike | None:
        """Return the decision, or why it is withheld, or None if the answer is not finite.

        Sliding windows must come in the order of time.
        """
        manifest, end = self._manifest, start + self._manifest.n_times
        window = np.ascontiguousarray(stretch.signal.between(start, end)[None])
        (answer,), unlike = (self._at_cues if cue else self._sliding).decide(window)
        if unlike:
            return unlike[0]
        if not np.isfinite(answer).all():
            return None
        command = None
        if cue is None and self._detector is not None:
            found = self._detector.push(end, evidence_of(answer).tolist())
            command = manifest.outputs[found.target] if found else None
        onset = (start - manifest.first_sample) / manifest.sfreq
        return Decision(onset, stretch.stamp_of(onset), answer, cue, end / manifest.sfreq, command)
