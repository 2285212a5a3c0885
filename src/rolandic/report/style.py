"""Figures that look alike, suit colour-blind readers and treat every label as plain text."""

import io
import math
import re
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.text import Text
from matplotlib.ticker import LogFormatter, NullFormatter, StrMethodFormatter

PAGE_WIDTH = 10.0  # inches; a wider figure is shrunk to fit
# Okabe and Ito's palette without its yellow, which is faint on white.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#333333")
GREY = "#767676"
SEQUENTIAL, DIVERGING = "Blues", "RdBu_r"
_DEFAULT_WIDTH = 0.775  # of a figure, that matplotlib gives its axes
_MARKERS = "os^DvPX<>*h"
_DASHES = ("-", "--", "-.", ":")
_RC: dict[Any, Any] = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.axisbelow": True,
    "axes.prop_cycle": cycler(color=_COLOURS),
    "grid.color": "#e6e6e6",
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "text.parse_math": False,
    "text.usetex": False,
    # The browser sets the text, so it can show scripts that matplotlib's font lacks.
    "svg.fonttype": "none",
    "svg.hashsalt": "rolandic",
    "svg.image_inline": True,
    "pdf.fonttype": 42,  # TrueType, since journals refuse Type 3
    "pdf.use14corefonts": False,
    "savefig.bbox": "standard",
}
# Whether a line ended at a space or within a word cannot be told from a wrapped label.
_BEFORE_WRAPPING: dict[str, str] = {}
_UNNAMED = re.compile(r"(_child\d+|_container\d+|_nolegend_)?")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class PageFigure(Figure):
    """A figure that remembers what depends on its width, so that it can be laid out for print."""

    def __init__(self, size: tuple[float, float]) -> None:
        super().__init__(figsize=size, dpi=130, layout="constrained")
        self.plot_height = size[1]  # inches, without the legends
        self.panels: list[Axes] = []  # that may stand in any number of rows
        self.named_ticks: dict[Axes, list[str]] = {}


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (7.0, 3.4), **options: Any
) -> tuple[PageFigure, list[Axes]]:
    """Return a figure of `size` inches and its axes, row by row. `options` go to `subplots`."""
    with matplotlib.rc_context(_RC):
        figure = PageFigure(size)
        return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def panels(
    count: int, size: tuple[float, float] = (3.2, 2.8), **options: Any
) -> tuple[PageFigure, list[Axes]]:
    """Return a figure with `count` axes of `size` inches, in as many rows as the page needs."""
    rows = math.ceil(count / max(1, int(PAGE_WIDTH // size[0])))
    columns = math.ceil(count / rows)
    figure, axes = new_figure(rows, columns, (size[0] * columns, size[1] * rows), **options)
    for spare in axes[count:]:
        spare.remove()
    figure.panels = axes[:count]
    return figure, axes[:count]


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def points(index: int) -> dict[str, Any]:
    """Return the keywords of `Axes.plot` that give a series its own colour and marker."""
    return {"color": colour(index), "marker": _MARKERS[index % len(_MARKERS)], "linestyle": ""}


def line(index: int) -> dict[str, Any]:
    """Return the keywords of `Axes.plot` that give a series its own colour and dashes."""
    return {"color": colour(index), "linestyle": _DASHES[index % len(_DASHES)]}


class _NameWrapper(textwrap.TextWrapper):
    # A sweep's names have no spaces: `fbcnet:n_filters=8,lr=0.01`.
    wordsep_re = re.compile(r"(\s+|(?<=[:,=]))")


class _LongNameWrapper(textwrap.TextWrapper):
    wordsep_re = re.compile(r"(\s+|(?<=[:,=_]))")


def wrapped(text: object, width: int = 28, lines: int = 3) -> str:
    """Wrap a label on a few lines. A long one loses its middle, as names differ at the ends."""
    label, room = str(text), width * lines
    if len(label) > room:
        label = f"{label[: room // 2 - 1]}…{label[-(room // 2 - 1) :]}"
    fits = max(map(len, _NameWrapper.wordsep_re.split(label))) <= width
    label = "\n".join((_NameWrapper if fits else _LongNameWrapper)(width).wrap(label))
    if "\n" in label:
        _BEFORE_WRAPPING[label] = str(text)
    return label


def rewrapped(label: str, width: int) -> str:
    """Wrap a label to another width. Lines that `wrapped` has not made stay apart."""
    lines = [_BEFORE_WRAPPING[label]] if label in _BEFORE_WRAPPING else label.splitlines()
    return "\n".join(wrapped(line, width, 4) for line in lines)


def legend(figure: Figure, axes: Axes) -> None:
    """Add a legend for the series of `axes` above the figure, where it hides no data."""
    # matplotlib's own list would also drop a user's name that starts with an underscore.
    series: list[Any] = [*axes.lines, *axes.collections, *axes.patches, *axes.containers]
    handles = [one for one in series if not _UNNAMED.fullmatch(str(one.get_label() or ""))]
    if labels := [wrapped(one.get_label(), 44) for one in handles]:
        entry_inches = 0.7 + 0.075 * min(44, max(map(len, labels)))
        columns = max(1, int(figure.get_figwidth() / entry_inches))
        figure.legend(
            handles, labels, loc="outside upper center", ncols=columns, frameon=False, fontsize=9
        )
        figure.set_figheight(figure.get_figheight() + 0.22 * math.ceil(len(labels) / columns))


def name_ticks(axes: Axes, names: Sequence[object]) -> None:
    """Name the x positions 0, 1, ... without overlap."""
    labels = [wrapped(name, 18, 1) for name in names]
    if isinstance(axes.figure, PageFigure):
        axes.figure.named_ticks[axes] = labels
    # The layout has not run yet: take the panel's share of the figure, less room for the y axis.
    width = axes.figure.bbox.width / axes.figure.dpi
    fit_ticks(axes, labels, max(1.0, width * axes.get_position().width / _DEFAULT_WIDTH - 0.8))
    axes.set_xlim(-0.6, len(labels) - 0.4)


def fit_ticks(axes: Axes, labels: Sequence[str], inches: float, font_size: float = 9) -> None:
    """Fit the names of the x positions into `inches`: turned where need be, then thinned."""
    ems = 72 * inches / font_size
    upright = len(labels) * (max(map(len, labels)) + 1) * 0.6 <= ems
    step = 1 if upright else math.ceil(len(labels) * 1.04 / ems)
    axes.set_xticks(range(0, len(labels), step), labels[::step], rotation=0 if upright else 90)


@contextmanager
def drawing(figure: Figure) -> Iterator[None]:
    """Set what a figure needs whenever it is laid out or drawn."""
    with matplotlib.rc_context(_RC), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"(?s)Glyph \d+|Matplotlib currently does not support")
        for artist in figure.findobj():
            _prepare(artist)
        yield


def svg(figure: Figure, dpi: float | None = None) -> str:
    """Draw the figure. `dpi` is that of the pictures within it, such as scalp maps."""
    text, blank = io.StringIO(), dict.fromkeys(("Date", "Creator", "Format", "Type"))
    with drawing(figure):
        canvas = FigureCanvasSVG(figure)
        figure.set_dpi(dpi or figure.dpi)
        canvas.print_svg(text, metadata=blank)
    return _NOT_XML.sub("\ufffd", text.getvalue())


def _prepare(artist: object) -> None:
    if isinstance(artist, Text):
        artist.set_parse_math(False)
        artist.set_usetex(False)
    elif isinstance(artist, Axis) and isinstance(artist.get_major_formatter(), LogFormatter):
        # The default labels of a log axis are mathtext.
        artist.set_major_formatter(StrMethodFormatter("{x:g}"))
        artist.set_minor_formatter(NullFormatter())
