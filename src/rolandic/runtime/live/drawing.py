"""Large letters and thick bars, made of terminal cells so that they read from a distance."""

from collections.abc import Sequence

import numpy as np
from rich.cells import cell_len, set_cell_size
from rich.text import Text

from rolandic.common.arrays import Array
from rolandic.common.text import folded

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


def _arm(length: int, share: float, colour: str, *, leftwards: bool = False) -> Text:
    filled = round(length * float(np.clip(share, 0, 1)))
    pieces = [(_FULL * filled, colour), (_EMPTY * (length - filled), _TRACK_STYLE)]
    return Text.assemble(*(pieces[::-1] if leftwards else pieces))


def class_bar(
    classes: Sequence[str], probabilities: Array | None, width: int, height: int, colour: str
) -> list[Text]:
    """Draw one bar that grows from the centre (chance) towards the leading class."""
    shown = np.zeros(len(classes)) if probabilities is None else probabilities
    if len(classes) > len(_WORDS):
        figures = [f"{share:.0%}" for share in shown]
        return level_bars(classes, shown, figures, width, height, colour=colour)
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


def level_bars(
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


def threshold_bars(
    names: Sequence[str],
    shares: Array,
    mark: float,
    figures: Sequence[str],
    width: int,
    height: int,
) -> list[Text]:
    """Draw `level_bars` with a line at the share `mark`. A bar that has passed it turns green."""
    margin, length = _margin_and_length(names, width)
    at, rows = margin + round(length * mark), []
    colours = ["bright_green" if share > mark else "bright_cyan" for share in shares]
    for row in level_bars(names, shares, figures, width, height, colour=colours):
        split = at + len(row) - row.cell_len  # a name's wide letters take two cells
        rows.append(Text.assemble(row[:split], ("┃", "bold"), row[split + 1 :]) if row else row)
    return rows


def _margin_and_length(names: Sequence[str], width: int) -> tuple[int, int]:
    margin = min(max(map(cell_len, names)), width // 4) + 1
    return margin, max(2, width - margin - 11)
