"""Draws what the participant sees: the cue, the bar and the running accuracy against chance.

Large letters and thick bars are made of terminal cells, so that they read from a distance.
"""

import logging
import math
from collections.abc import Mapping, Sequence

import numpy as np
from rich.cells import cell_len, set_cell_size
from rich.console import Console, ConsoleOptions, RenderResult
from rich.text import Text
from scipy.special import logit

from rolandic.common.arrays import Array
from rolandic.common.errors import listing
from rolandic.common.text import folded
from rolandic.deploy.cues import Cue, Tally
from rolandic.deploy.manifest import Manifest
from rolandic.evaluation.commands.idle import evidence_of
from rolandic.evaluation.commands.rest import SessionThreshold
from rolandic.online.decoder import Decision

_FULL, _EMPTY, _TRACK_STYLE = "█", "░", "bright_black"
_LETTER_ROWS = 5
_WORDS = {"left": "left", "right": "right", "both": "up"}
# Each key lists its characters. Their shapes stand side by side below it, parted by spaces.
_FONT = {
    "ABCDEFGHIJKLMNOPQRST": """
        ### ##. ### ##. ### ### #### #.# ### ..# #..# #.. #...# #..# ### ### ###. ### ### ###
        #.# #.# #.. #.# #.. #.. #... #.# .#. ..# #.#. #.. ##.## ##.# #.# #.# #.#. #.# #.. .#.
        ### ##. #.. #.# ##. ##. #.## ### .#. ..# ##.. #.. #.#.# #.## #.# ### #.#. ##. ### .#.
        #.# #.# #.. #.# #.. #.. #..# #.# .#. #.# #.#. #.. #...# #..# #.# #.. #.#. #.# ..# .#.
        #.# ##. ### ##. ### #.. #### #.# ### ### #..# ### #...# #..# ### #.. #### #.# ### .#.
    """,
    "UVWXYZ0123456789%-. ": """
        #.# #.# #...# #.# #.# ### ### .#. ### ### #.# ### ### ### ### ### ##..# ... . .
        #.# #.# #...# #.# #.# ..# #.# ##. ..# ..# #.# #.. #.. ..# #.# #.# ##.#. ... . .
        #.# #.# #.#.# .#. .#. .#. #.# .#. ### .## ### ##. ### ..# ### ### ..#.. ### . .
        #.# #.# ##.## #.# .#. #.. #.# .#. #.. ..# ..# ..# #.# ..# #.# ..# .#.## ... . .
        ### .#. #...# #.# .#. ### ### ### ### ### ..# ##. ### ..# ### ### #..## ... # .
    """,
}
_SHAPES = {
    char: shape
    for chars, picture in _FONT.items()
    for char, *shape in zip(chars, *map(str.split, picture.strip().splitlines()), strict=True)
}
_ROWS_FOR_BIG_TEXT = 20
_CUE_LINGERS = 0.5  # seconds after the trial's end
_COMMAND_LINGERS = 1.5  # seconds
_MARK = 0.75  # of a bar's length, where the threshold stands
_LOG_ODDS_TO_THE_MARK = 5.0

log = logging.getLogger(__name__)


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
        """Advance the clock. While there is no decision, the outdated bar is hidden."""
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
        return _level_bars(self._manifest.outputs, shares, figures, width, height, signed=True)

    def _class_lines(self, width: int, height: int) -> list[Text]:
        classes, answer = self._manifest.outputs, self._answer
        leader = None if answer is None else classes[answer.argmax()]
        cue = self._cue_within(self._manifest.layout.tmax + _CUE_LINGERS)
        headline = (cue.label or cue.marker) if cue else "" if self.has_markers else leader or ""
        big = width if height >= _ROWS_FOR_BIG_TEXT else 0
        top = [*big_text(headline, big, "bold"), Text()]
        bottom = self._accuracy_lines(big) if self.has_markers else []
        on_cue = None if cue is None or cue.label is None else cue.label == leader
        colour = {None: "bright_cyan", True: "bright_green", False: "bright_yellow"}[on_cue]
        room = height - len(top) - len(bottom)
        return [*top, *class_bar(classes, answer, width, room, colour), *bottom]

    def _cue_within(self, seconds: float) -> Cue | None:
        return self._cue if 0 <= self._seconds - self._cue_from <= seconds else None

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


class CommandFeedback(Feedback):
    """The display of a self-paced model: evidence that rises towards the threshold."""

    def __init__(self, manifest: Manifest, threshold: SessionThreshold) -> None:
        super().__init__(manifest)
        self._threshold, self._rule = threshold, threshold.rule
        self._was_resting: bool | None = None  # at the last decision
        self.n_commands = 0
        self._command, self._command_at = "", -math.inf

    def take(self, decision: Decision) -> None:
        """Show a decision. Cued trials are not scored, since accuracy ignores false commands."""
        if decision.cue is None:
            self._answer = decision.answer
        if self._was_resting != (is_resting := self._threshold.is_resting):
            self._was_resting = is_resting
            rest = f"The person should rest for the first {self._threshold.rest:g} s."
            log.info(rest if is_resting else self._threshold.describe())
        if decision.command is not None:
            self.n_commands += 1
            self._command, self._command_at = decision.command, decision.time
            log.info(f"{decision.time:8.1f} s  command {decision.command}")

    def _class_lines(self, width: int, height: int) -> list[Text]:
        movements, big = self._manifest.outputs[1:], width if height >= _ROWS_FOR_BIG_TEXT else 0
        today, answer = self._threshold, self._answer
        fresh = self._seconds - self._command_at <= _COMMAND_LINGERS
        cue = self._cue_within(self._rule.attempt[1])
        asked = (cue.label or cue.marker) if cue else ""
        thresholds = listing(dict.fromkeys(f"{one:.1%}" for one in today.thresholds))
        status = f"{self.n_commands} command(s); threshold {thresholds}"
        if today.is_resting:
            asked, status = "rest", f"Rest for {max(0, today.rest - self._seconds):.0f} s more"
        top = [*big_text(asked, big, "bold"), Text()]
        bottom = [*big_text(self._command if fresh else "", big, "bold bright_green"), Text(status)]
        evidence, figures = np.zeros(len(movements)), [""] * len(movements)
        if answer is not None and not today.is_resting:
            evidence = today.evidence(answer)
            figures = [f"{one:.0%}" for one in evidence_of(answer)]
        room = height - len(top) - len(bottom)
        bars = _threshold_bars(movements, self._shares(evidence), figures, width, room)
        return [*top, *bars, *bottom]

    def _shares(self, evidence: Array) -> Array:
        """Return the bars' lengths, in log odds so that a threshold of 0.999 leaves room to see."""
        *odds, bar = logit(np.clip([*evidence, self._rule.threshold], 1e-15, 1 - 1e-15))
        return np.asarray(_MARK * (1 + (np.array(odds) - bar) / _LOG_ODDS_TO_THE_MARK))


def big_text(text: str, width: int, style: str) -> list[Text]:
    """Return five rows, in block letters where the font and the width allow, or one at width 0."""
    text = text.upper().replace("_", " ")
    if not width:
        return [Text(text, style)]
    if all(char in _SHAPES for char in text):
        # A cell is twice as tall as it is wide, so two cells make a square dot.
        for dot, gap in ((2, 2), (2, 1), (1, 1)):
            cells = {ord("#"): _FULL * dot, ord("."): " " * dot}
            rows = [
                (" " * gap).join(_SHAPES[char][row] for char in text).translate(cells)
                for row in range(_LETTER_ROWS)
            ]
            if len(rows[0]) <= width:
                return [Text(row, style) for row in rows]
    return [Text(text if row == _LETTER_ROWS // 2 else "", style) for row in range(_LETTER_ROWS)]


def directions(classes: Sequence[str]) -> dict[str, str]:
    """Return the class that each direction stands for. A class of both hands points up."""
    placed: dict[str, str] = {}
    for name in classes:
        for word, direction in _WORDS.items():
            if word in folded(name) and name not in placed.values():
                placed.setdefault(direction, name)
    free = [direction for direction in _WORDS.values() if direction not in placed]
    return placed | dict(zip(free, [n for n in classes if n not in placed.values()], strict=False))


def class_bar(
    classes: Sequence[str], probabilities: Array | None, width: int, height: int, colour: str
) -> list[Text]:
    """Draw one bar that grows from the centre (chance) towards the leading class."""
    shown = np.zeros(len(classes)) if probabilities is None else probabilities
    if len(classes) > len(_WORDS):
        figures = [f"{share:.0%}" for share in shown]
        return _level_bars(classes, shown, figures, width, height, colour=colour)
    placed, leader = directions(classes), classes[int(shown.argmax())]
    lead = (shown.max() * len(classes) - 1) / (len(classes) - 1)
    share = {side: lead * (name == leader) for side, name in placed.items()}
    hub = width // 8 if "up" in placed else 2
    reach = (width - hub) // 2

    def arm(side: str) -> Text:
        if side not in placed:
            return Text(" " * reach)
        return _arm(reach, share[side], colour, leftwards=side == "left")

    thickness = max(1, height // 4 if "up" in placed else height - 1)
    rows = [Text.assemble(arm("left"), _FULL * hub, arm("right")) for _ in range(thickness)]
    left, right = (placed.get(side, "") for side in ("left", "right"))
    rows.append(Text(left + " " * (2 * reach + hub - cell_len(left + right)) + right, "bold"))
    if "up" not in placed:
        return rows
    tall = max(1, height - len(rows) - 1)
    column = [_arm(hub, row < round(tall * share["up"]), colour) for row in reversed(range(tall))]
    return [Text(placed["up"], "bold"), *column, *rows]


def _arm(length: int, share: float, colour: str, *, leftwards: bool = False) -> Text:
    filled = round(length * float(np.clip(share, 0, 1)))
    pieces = [(_FULL * filled, colour), (_EMPTY * (length - filled), _TRACK_STYLE)]
    return Text.assemble(*(pieces[::-1] if leftwards else pieces))


def _level_bars(
    names: Sequence[str],
    shares: Array,
    figures: Sequence[str],
    width: int,
    height: int,
    *,
    signed: bool = False,
    colour: str | Sequence[str] = "bright_cyan",
) -> list[Text]:
    """Draw a bar for each name. `shares` lie in 0 to 1, or in -1 to 1 if `signed`."""
    margin, length = _margin_and_length(names, width)
    colours = [colour] * len(names) if isinstance(colour, str) else colour
    pitch = max(1, min(height // len(names), 6))
    thickness = max(1, pitch - 1)
    rows = []
    for name, share, figure, ink in zip(names, shares, figures, colours, strict=True):
        bar = _arm(length // 2 if signed else length, share, ink)
        if signed:
            bar = Text.assemble(_arm(length // 2, -share, ink, leftwards=True), "│", bar)
        for row in range(thickness):
            left, right = (name, figure) if row == thickness // 2 else ("", "")
            label = set_cell_size(left, margin)
            rows.append(Text.assemble((label, "bold"), bar, (f"{right:>10}", "bold")))
        rows += [Text() for _ in range(pitch - thickness)]
    return rows


def _threshold_bars(
    names: Sequence[str], shares: Array, figures: Sequence[str], width: int, height: int
) -> list[Text]:
    """Draw `_level_bars` with a line at the threshold. A bar that has passed it turns green."""
    margin, length = _margin_and_length(names, width)
    at, rows = margin + round(length * _MARK), []
    colours = ["bright_green" if share > _MARK else "bright_cyan" for share in shares]
    for row in _level_bars(names, shares, figures, width, height, colour=colours):
        split = at + len(row) - row.cell_len  # a name's wide letters take two cells
        rows.append(Text.assemble(row[:split], ("┃", "bold"), row[split + 1 :]) if row else row)
    return rows


def _margin_and_length(names: Sequence[str], width: int) -> tuple[int, int]:
    margin = min(max(map(cell_len, names)), width // 4) + 1
    return margin, max(2, width - margin - 11)
