"""Tables in LaTeX that need only booktabs, and fit the page of a plain article.

LaTeX alone neither narrows a table nor breaks it between pages. So the widths of the cells are
estimated here, and a table is wrapped, split into blocks of columns and continued as it needs.
"""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from rolandic.report.tables import Table, cells, one_line

# All in points. The text of the article class is 345 wide and 550 high.
_TEXT_WIDTH, _COLUMN_WIDTH, _TEXT_HEIGHT = 340, 225, 520
_SIZES, _LEADING, _PADDING = (9, 8), 2, 4
_CAPTION_LINE, _CAPTION_CHARACTERS = 14.5, 60
# In ems, the widths to which a column of text may be wrapped, the widest first.
_WRAPS = (math.inf, 28, 22, 17, 13, 11)
_EMS = {
    **dict.fromkeys(" ()[]fIrst", 0.42),
    **dict.fromkeys("ijl.,:;!'|", 0.33),
    **dict.fromkeys('acegoz0123456789*/\\_-"', 0.54),
    **dict.fromkeys("bdhknpquvxy", 0.6),
    **dict.fromkeys("MW—…", 1.1),
}
_OTHER_EMS, _BOLD = 0.89, 1.16
_ESCAPES = {char: f"\\{char}" for char in "&%#_{}"} | {
    "$": r"$\$$",  # in text, it needs a font that many installations have only as a bitmap
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    # At the start of a row, these would be read as arguments of the command before it.
    "[": "{[}",
    "*": "{*}",
    **{"“": "``", "”": "''", "„": ",,", "\u2018": "`", "\u2019": "'"},
    **{"\u2013": "--", "—": "---", "…": r"\dots{}", "\u2212": "$-$", "\u00d7": r"$\times$"},
    **{"†": r"$^\dagger$", "±": r"$\pm$", "°": r"$^\circ$", "·": r"$\cdot$", "→": r"$\to$"},
    **{"≤": r"$\leq$", "≥": r"$\geq$", "≈": r"$\approx$", "«": r"$\ll$", "»": r"$\gg$"},
    **{"ß": r"\ss{}", "æ": r"\ae{}", "Æ": r"\AE{}", "œ": r"\oe{}", "Œ": r"\OE{}"},
    **{"ø": r"\o{}", "Ø": r"\O{}", "ł": r"\l{}", "Ł": r"\L{}", "\u0131": r"\i{}"},
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327\u0328",
        "`'^~=u.\"rHvdcc",
        strict=True,
    )
)
_SMALL_GREEK = (
    r"\alpha \beta \gamma \delta \varepsilon \zeta \eta \theta \iota \kappa \lambda \mu \nu \xi o "
    r"\pi \rho \varsigma \sigma \tau \upsilon \varphi \chi \psi \omega"
)
_CAPITAL_GREEK = (
    r"A B \Gamma \Delta E Z H \Theta I K \Lambda M N \Xi O \Pi P \Sigma \Sigma T \Upsilon \Phi X "
    r"\Psi \Omega"
)
_ESCAPES |= {
    chr(alpha + at): f"${name}$" if name[1:] else name
    for alpha, names in ((0x3B1, _SMALL_GREEK), (0x391, _CAPITAL_GREEK))
    for at, name in enumerate(names.split())
}
_LIGATURE = re.compile(r"(?<=-)(?=-)|(?<=')(?=')|(?<=,)(?=,)")
_OPENING_QUOTE = re.compile(r"(?<![^\s(])'")
_MINUS = re.compile(r"(?:^|(?<= ))-(?=\d)")
# A line may end within a sweep's name, and at any space but those around ± and before %.
_PIECE = re.compile(r".+?(?:(?<!±) (?![±%])|[:,=/](?! )|$)")
_LONGEST_WORD = 14  # ems, in a caption
_MOST_LINES = 8  # of a row, that stay together


class _Layout(NamedTuple):
    size: int
    limits: list[float]  # each column's width in ems
    blocks: list[list[int]]
    width: float  # in points, of the widest block


def latex_text(table: Table, label: str = "") -> str:
    """Return the table as one float or, where it is longer than a page, as several."""
    rows = [[one_line(text) for text in row] for row in cells(table.frame)]
    layout = _layout(table, rows)
    kind = "table" if layout.width <= _COLUMN_WIDTH else "table*"
    caption = rf"\caption{{{_breakable(table.caption)}}}" + (
        rf"\label{{tab:{label}}}" if label else ""
    )
    floats = []
    for tabulars in _pages(table, rows, layout):
        lines = [
            rf"\begin{{{kind}}}",
            r"\centering\sloppy",
            caption,
            rf"\smallskip\fontsize{{{layout.size}}}{{{layout.size + _LEADING}}}\selectfont",
            rf"\setlength{{\tabcolsep}}{{{_PADDING}pt}}",
            "\n\\par\\medskip\n".join(tabulars),
            rf"\end{{{kind}}}",
        ]
        floats.append("\n".join(lines) + "\n")
        caption = r"\addtocounter{table}{-1}\caption[]{Continued.}"
    # LaTeX holds back only a few floats at a time.
    return "% Needs \\usepackage{booktabs}.\n" + "\\clearpage\n".join(floats)


def escaped(text: str) -> str:
    """Escape text as ASCII for pdflatex. A letter that LaTeX lacks is shown as its code point."""
    text = _MINUS.sub("\u2212", unicodedata.normalize("NFC", text))
    text = _OPENING_QUOTE.sub("\u2018", text)
    return "{}".join("".join(map(_character, part)) for part in _LIGATURE.split(text))


@lru_cache(maxsize=1024)
def _character(char: str) -> str:
    if char in _ESCAPES or char.isascii():
        return _ESCAPES.get(char, char)
    plain = unicodedata.normalize("NFKD", char)
    if plain[1:] and plain[-1] in _ACCENTS:
        letter = unicodedata.normalize("NFC", plain[:-1])
        return rf"\{_ACCENTS[plain[-1]]}{{{_character(letter.replace('i', chr(0x131)))}}}"
    if plain == char:
        return f"{{[}}U+{ord(char):04X}]"
    text = "".join(map(_character, plain))
    return rf"\textsuperscript{{{text}}}" if "super" in unicodedata.decomposition(char) else text


def _breakable(caption: str) -> str:
    """Escape a caption, and let its lines end within a long name."""
    words = (_wrapped(word, _LONGEST_WORD) for word in one_line(caption).split())
    return " ".join(r"\allowbreak{}".join(map(escaped, pieces)) for pieces in words)


def _ems(text: str) -> float:
    if text.isascii():
        return sum(_EMS.get(char, _OTHER_EMS) for char in text)
    letters = [one for one in unicodedata.normalize("NFKD", text) if one not in _ACCENTS]
    codes = sum("U+" in _character(char) for char in letters)
    return sum(_EMS.get(char, _OTHER_EMS) for char in letters) + 5 * codes


def _widest_piece(text: str) -> float:
    return max(map(_ems, _PIECE.findall(text)), default=0)


def _wrapped(text: str, limit: float) -> list[str]:
    lines = [""]
    for piece in _PIECE.findall(text):
        for part in _parts(piece, limit):
            if lines[-1] and _ems((lines[-1] + part).rstrip()) > limit:
                lines.append("")
            lines[-1] += part
    return [line.strip() for line in lines]


def _parts(word: str, limit: float) -> list[str]:
    """Split a word that is wider than its column at its underscores, or else anywhere."""
    if _ems(word.rstrip()) <= limit:
        return [word]
    stems = re.findall("[^_]+_?|_", word)
    return [part for stem in stems for part in ([stem] if _ems(stem) <= limit else stem)]


def _layout(table: Table, rows: Sequence[Sequence[str]]) -> _Layout:
    """Return the largest type and the least wrapping that give the fewest blocks."""
    header = [one_line(name) for name in table.header]
    bold = {column for _, column in table.bold}
    stretch = [_BOLD if column in bold else 1 for column in range(len(header))]
    bodies = [max(map(_ems, {row[at] for row in rows}), default=0) for at in range(len(header))]
    words = list(map(_widest_piece, header))
    whole = [max(body, _ems(name)) for body, name in zip(bodies, header, strict=True)]
    narrow = [[min(max(one), most) for one in zip(bodies, words, strict=True)] for most in _WRAPS]

    def layout(size: int, limits: list[float]) -> _Layout:
        widths = [size * a * b + 2 * _PADDING for a, b in zip(limits, stretch, strict=True)]
        room = _TEXT_WIDTH + 2 * _PADDING  # the outer columns have none
        blocks = table.blocks(widths, room)
        widest = max(sum(widths[column] for column in block) for block in blocks)
        return _Layout(size, limits, blocks, widest - 2 * _PADDING)

    if table.numbers is not None:  # its cells hold several numbers, which can stand on two lines
        _, *columns = zip(header, *rows, strict=True)
        pieces = [min(max(map(_widest_piece, one)), _WRAPS[-1]) for one in columns]
        narrow.append([narrow[-1][0], *pieces])
    layouts = [layout(size, limits) for limits in [whole, *narrow] for size in _SIZES]
    return min(layouts, key=lambda one: (one.width > _TEXT_WIDTH, len(one.blocks)))


def _pages(table: Table, rows: Sequence[Sequence[str]], layout: _Layout) -> Iterator[list[str]]:
    """Yield the tabulars of each page. `room` counts the lines that are left on it."""
    line = layout.size + _LEADING
    whole = (_TEXT_HEIGHT - 2 * _CAPTION_LINE) / line
    room = whole - _CAPTION_LINE * (len(table.caption) // _CAPTION_CHARACTERS) / line
    page: list[str] = []
    for block in layout.blocks:
        numeric = [table.numeric[at] for at in block]
        header = _lines(table, [one_line(name) for name in table.header], block, layout, None)
        around = len(header) + 3  # with the rules, and the space below
        each = [_lines(table, row, block, layout, at) for at, row in enumerate(rows)]
        if page and room < around + sum(map(len, each)):
            yield page
            room, page = whole, []
        body: list[str] = []
        for lines in each:
            # A row stays on one page, unless it is very long.
            for start in range(0, len(lines), _MOST_LINES):
                piece = lines[start : start + _MOST_LINES]
                if body and around + len(body) + len(piece) > room:
                    yield [*page, _tabular(numeric, header, body)]
                    room, page, body = whole, [], []
                body += piece
            if len(lines) > 1:
                body[-1] += r" \addlinespace"
                room -= 0.5
        page.append(_tabular(numeric, header, body))
        room -= around + len(body)
    yield page


def _lines(
    table: Table, texts: Sequence[str], block: Sequence[int], layout: _Layout, row: int | None
) -> list[str]:
    """Return the lines of a row, or of the header if there is no `row`."""
    columns = []
    for at in block:
        lines = [escaped(line) for line in _wrapped(texts[at], layout.limits[at] + 1e-6)]
        columns.append(
            [rf"\textbf{{{one}}}" for one in lines] if (row, at) in table.bold else lines
        )
    height = max(map(len, columns), default=0)
    for lines in columns:
        blanks = [""] * (height - len(lines))
        lines[:] = blanks + lines if row is None else lines + blanks
    return [" & ".join(line) + r" \\" for line in zip(*columns, strict=True)]


def _tabular(numeric: Sequence[bool], header: Sequence[str], body: Sequence[str]) -> str:
    alignment = "".join("r" if one else "l" for one in numeric) or "l"
    body = [*body[:-1], *(line.removesuffix(r" \addlinespace") for line in body[-1:])]
    lines = [rf"\begin{{tabular}}{{@{{}}{alignment}@{{}}}}", r"\toprule", *header, r"\midrule"]
    return "\n".join([*lines, *body, r"\bottomrule", r"\end{tabular}"])
