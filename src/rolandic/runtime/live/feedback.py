"""What the participant sees: the cue, the bar and the running accuracy against chance."""

import logging
import math
from collections.abc import Mapping

import numpy as np
from rich.console import Console, ConsoleOptions, RenderResult
from rich.text import Text

from rolandic.common.arrays import Array
from rolandic.common.errors import listing
from rolandic.runtime.cues import Cue
from rolandic.runtime.live.decisions import Decision
from rolandic.runtime.live.drawing import big_text, class_bar, level_bars
from rolandic.runtime.manifest import Manifest
from rolandic.runtime.tally import Tally

log = logging.getLogger(__name__)

_CUE_LINGERS = 0.5  # seconds after the trial's end
ROWS_FOR_BIG_TEXT = 20


class Feedback:
    """The state of a session, which rich can draw at any size."""

    def __init__(self, manifest: Manifest) -> None:
        self._manifest = manifest
        self.tally = Tally(manifest.outputs)
        self.source: str | None = None
        self.has_markers = False
        self._answer: Array | None = None
        self._extent = np.full(len(manifest.outputs), np.finfo(np.float32).tiny)
        self._cue: Cue | None = None
        self._cue_from, self._seconds = math.inf, 0.0
        self._problems: Mapping[str, int] = {}

    def show_cue(self, cue: Cue) -> None:
        self._cue, self._cue_from = cue, self._seconds + self._manifest.cue_delay

    def take(self, decision: Decision) -> None:
        self._extent = np.maximum(self._extent, np.abs(decision.answer))
        if decision.cue is None:
            self._answer = decision.answer
            return
        cue, prediction = decision.cue, self._manifest.outputs[decision.answer.argmax()]
        if cue.label is not None:
            self.tally.add(cue.label, prediction)
        log.info(
            f"{decision.onset:8.1f} s  cue {cue.label or cue.marker}, decoded {prediction} "
            f"({decision.answer.max():.2f})" + (f"; {self.tally}" if self.tally.trials else "")
        )

    def advance(self, seconds: float, problems: Mapping[str, int], deciding: bool) -> None:
        """Move the clock on. While nothing is decided, the bar is taken down, since it is stale."""
        self._seconds, self._problems = seconds, problems
        if not deciding:
            self._answer = None

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        width, height = options.max_width, console.height
        if self._manifest.goal == "classes":
            lines = self._class_lines(width, height - 1)
        else:
            lines = self._coordinate_lines(width, height - 1)
        lines += [Text() for _ in range(height - 1 - len(lines))]
        for line in (*lines, self._status()):
            line.no_wrap, line.overflow = True, "crop"
            line.align("center", width)
            yield line

    def _coordinate_lines(self, width: int, height: int) -> list[Text]:
        values = np.zeros(len(self._extent)) if self._answer is None else self._answer
        figures = ["" if self._answer is None else f"{value:+.3g}" for value in values]
        shares = values / self._extent
        return level_bars(self._manifest.outputs, shares, figures, width, height, signed=True)

    def _class_lines(self, width: int, height: int) -> list[Text]:
        classes, answer = self._manifest.outputs, self._answer
        leader = None if answer is None else classes[answer.argmax()]
        elapsed = self._seconds - self._cue_from
        cue = self._cue if 0 <= elapsed <= self._manifest.layout.tmax + _CUE_LINGERS else None
        headline = (cue.label or cue.marker) if cue else "" if self.has_markers else leader or ""
        big = width if height >= ROWS_FOR_BIG_TEXT else 0
        top = [*big_text(headline, big, "bold"), Text()]
        bottom = self._accuracy_lines(big) if self.has_markers else []
        on_cue = None if cue is None or cue.label is None else cue.label == leader
        colour = {None: "bright_cyan", True: "bright_green", False: "bright_yellow"}[on_cue]
        room = height - len(top) - len(bottom)
        return [*top, *class_bar(classes, answer, width, room, colour), *bottom]

    def _accuracy_lines(self, width: int) -> list[Text]:
        tally = self.tally
        if not tally.trials:
            return [Text(), *big_text("", width, ""), Text("no trial has ended yet")]
        style = "bold bright_green" if tally.accuracy > tally.chance else "bold"
        figures = big_text(f"{tally.accuracy:.0%} vs {tally.chance:.0%}", width, style)
        return [Text(), *figures, Text(str(tally))]

    def _status(self) -> Text:
        if self.source is None:
            return Text("Waiting for a stream. Ctrl-C ends.", "bold")
        parts = [self.source, f"{self._seconds:.0f} s"]
        if self._manifest.training.simulated:
            parts.append("SIMULATED training data")
        parts += [listing(f"{kind}: {count}" for kind, count in self._problems.items())]
        if self._answer is None:
            return Text(" | ".join(filter(None, ["NO DECISION", *parts])), "bold reverse red")
        return Text(" | ".join(filter(None, [*parts, "Ctrl-C ends"])), "dim")
