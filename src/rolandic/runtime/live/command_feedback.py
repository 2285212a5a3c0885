"""What the participant sees of a self-paced model: evidence that rises towards the threshold."""

import logging
import math

import numpy as np
from rich.text import Text
from scipy.special import logit

from rolandic.common.arrays import Array
from rolandic.evaluation.commands.detector import CommandRule, evidence_of
from rolandic.runtime.cues import Cue
from rolandic.runtime.live.decisions import Decision
from rolandic.runtime.live.drawing import big_text, threshold_bars
from rolandic.runtime.live.feedback import ROWS_FOR_BIG_TEXT, Feedback
from rolandic.runtime.manifest import Manifest

log = logging.getLogger(__name__)

_COMMAND_LINGERS = 1.5  # seconds
_MARK = 0.75  # of a bar's length, where the threshold stands
_LOG_ODDS_TO_THE_MARK = 5.0


class CommandFeedback(Feedback):
    """The display of a self-paced model: evidence that rises towards the threshold."""

    def __init__(self, manifest: Manifest, rule: CommandRule) -> None:
        super().__init__(manifest)
        self._rule = rule
        self.n_commands = 0
        self._command, self._command_at = "", -math.inf

    def take(self, decision: Decision) -> None:
        """Show a decision. Trials are not scored, since that says nothing of the time between."""
        if decision.cue is None:
            self._answer = decision.answer
        if decision.command is not None:
            self.n_commands += 1
            self._command, self._command_at = decision.command, decision.time
            log.info(f"{decision.time:8.1f} s  command {decision.command}")

    def _class_lines(self, width: int, height: int) -> list[Text]:
        movements, big = self._manifest.outputs[1:], width if height >= ROWS_FOR_BIG_TEXT else 0
        evidence = np.zeros(len(movements)) if self._answer is None else evidence_of(self._answer)
        fresh = self._seconds - self._command_at <= _COMMAND_LINGERS
        top = [*big_text(self._asked_for(self._cue), big, "bold"), Text()]
        bottom = [
            *big_text(self._command if fresh else "", big, "bold bright_green"),
            Text(f"{self.n_commands} command(s); threshold {self._rule.threshold:.1%}"),
        ]
        figures = ["" if self._answer is None else f"{value:.0%}" for value in evidence]
        room = height - len(top) - len(bottom)
        bars = threshold_bars(movements, self._shares(evidence), _MARK, figures, width, room)
        return [*top, *bars, *bottom]

    def _asked_for(self, cue: Cue | None) -> str:
        lasts = 0 <= self._seconds - self._cue_from <= self._rule.attempt[1]
        return (cue.label or cue.marker) if cue and lasts else ""

    def _shares(self, evidence: Array) -> Array:
        """Return the bars' lengths, in log odds so that a threshold of 0.999 leaves room to see."""
        *odds, bar = logit(np.clip([*evidence, self._rule.threshold], 1e-15, 1 - 1e-15))
        return np.asarray(_MARK * (1 + (np.array(odds) - bar) / _LOG_ODDS_TO_THE_MARK))
