"""Lay out a page's figure again for the width of a journal's column."""

import copy
import io
import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection, PathCollection, QuadMesh
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, get_font
from matplotlib.gridspec import GridSpec
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import FixedLocator

from rolandic.common.arrays import Array
from rolandic.report.style import GREY, PAGE_WIDTH, PageFigure, drawing, fit_ticks, rewrapped, svg

# In inches.
COLUMN, DOUBLE_COLUMN = 3.5, 7.2
_TALLEST_IN_A_COLUMN, _TALLEST_PLOT, _NARROWEST_PLOT, _REMARK_HEIGHT = 7.5, 8.5, 1.0, 0.13
_SMALLEST_TYPE = 7  # points
_SCALE = 0.75  # of type, lines and heights, from the page to print
_CHARACTER = 0.058  # inches, on average, in the smallest type
_NAMES_SHARE = 0.42  # of the width, that the names of rows may take
_LONGEST_ENTRY = 46  # characters in a line of a legend
_DPI, _MOST_CELLS = 400, 5000


def for_print(figure: Figure, remark: str = "") -> Figure:
    """Return a copy that is one column wide, or two if it would not be legible at one.

    `remark` is printed in the corner.
    """
    assert isinstance(figure, PageFigure)
    # A figure that takes a whole page's width needs it, unless its panels can stand elsewhere.
    if figure.get_figwidth() < PAGE_WIDTH or figure.panels[1:]:
        narrow = _laid_out(figure, COLUMN, remark)
        if _is_legible(narrow, figure):
            return narrow
    return _laid_out(figure, DOUBLE_COLUMN, remark)


def vector_files(figure: Figure) -> dict[str, bytes]:
    """Return the figure's files by their suffixes. The same figure gives the same bytes."""
    content, blank = io.BytesIO(), dict.fromkeys(("CreationDate", "Creator", "Producer"))
    with drawing(figure):
        figure.savefig(content, format="pdf", dpi=_DPI, metadata=blank)
    return {".pdf": content.getvalue(), ".svg": svg(figure, _DPI).encode()}


def missing_letters(figure: Figure) -> set[str]:
    """Return the letters that the figure's font lacks, which a PDF file shows as boxes."""
    missing = set()
    for text in figure.findobj(Text):
        font = get_font(findfont(text.get_fontproperties()))
        missing |= {one for one in text.get_text() if not font.get_char_index(ord(one))}
    return missing - {"\n"}


def _laid_out(original: PageFigure, width: float, remark: str) -> PageFigure:
    figure = copy.deepcopy(original)
    FigureCanvasAgg(figure)
    with drawing(figure):
        height = _rearrange(figure, width) if figure.panels else _plot_height(figure, width)
        figure.set_size_inches(width, height)
        _shrink(figure)
        for axes in figure.axes:
            _pictures_as_cells(axes)
            height += _wrap_row_names(axes, width)
        _add_margins(figure, height if figure.panels else min(height, _TALLEST_PLOT), remark)
    with drawing(figure):  # again, for the text that is new
        figure.draw_without_rendering()
        for axes in figure.axes:
            _fit_labels(figure, axes)
        figure.draw_without_rendering()
    figure.set_layout_engine("none")
    return figure


def _plot_height(figure: PageFigure, width: float) -> float:
    """Return the plot's height. Maps keep their shape, so their height shrinks with the width."""
    has_maps = any(axes.get_aspect() != "auto" for axes in figure.axes)
    scale = min(1.0, 0.1 + width / figure.get_figwidth()) if has_maps else _SCALE
    return scale * figure.plot_height


def _rearrange(figure: PageFigure, width: float) -> float:
    """Put the panels into as many rows as the width needs, and return the height of them all."""
    first, count = figure.panels[0], len(figure.panels)
    former = first.get_gridspec()
    assert former is not None
    across, up = figure.get_figwidth() / former.ncols, figure.plot_height / former.nrows
    rows = math.ceil(count / max(1, int(2 * width / across)))
    columns = math.ceil(count / rows)
    grid = GridSpec(rows, columns, figure)
    for index, axes in enumerate(figure.panels):
        axes.set_subplotspec(grid[index])
        if axes.get_shared_y_axes().joined(axes, first) and count > 1:
            axes.tick_params(labelleft=index % columns == 0)
        if axes.get_shared_x_axes().joined(axes, first):
            axes.tick_params(labelbottom=True)
    return rows * up * float(np.clip(width / columns / across, 0.68, 0.9))


def _shrink(figure: Figure) -> None:
    for axes in figure.axes:
        axes.tick_params(labelsize=_SMALLEST_TYPE, width=0.6, pad=2, grid_linewidth=0.5)
        axes.spines[:].set_linewidth(0.6)
        for artist in axes.get_children():
            if isinstance(artist, Line2D):
                artist.set_linewidth(_SCALE * artist.get_linewidth())
                artist.set_markersize(_SCALE * artist.get_markersize())
            elif isinstance(artist, LineCollection):
                artist.set_linewidth(_SCALE * np.asarray(artist.get_linewidth()))
            elif isinstance(artist, PathCollection):
                artist.set_sizes(_SCALE**2 * artist.get_sizes())
            elif isinstance(artist, QuadMesh):
                artist.set(rasterized=False, edgecolor="face", linewidth=0.1)
    for text in figure.findobj(Text):
        text.set_fontsize(max(_SMALLEST_TYPE, _SCALE * float(text.get_fontsize())))


def _pictures_as_cells(axes: Axes) -> None:
    """Draw a small matrix as vector cells, since some viewers blur its pixels."""
    for image in axes.get_images():
        values: Array = np.ma.asarray(image.get_array())
        if values.ndim == 2 and values.size <= _MOST_CELLS and axes.get_aspect() == "auto":
            left, right, bottom, top = image.get_extent()
            xs = np.linspace(left, right, values.shape[1] + 1)
            ys = np.linspace(bottom, top, values.shape[0] + 1)
            axes.set_autoscale_on(False)
            axes.pcolormesh(
                xs,
                ys[::-1] if image.origin == "upper" else ys,
                values,
                cmap=image.get_cmap(),
                clim=image.get_clim(),
                edgecolor="face",
                linewidth=0.1,
            )
            image.set_visible(False)


def _wrap_row_names(axes: Axes, width: float) -> float:
    """Keep the names of rows to their share of the width, and return the height that this adds."""
    names = [label.get_text() for label in axes.get_yticklabels()]
    most = int(_NAMES_SHARE * width / _CHARACTER)
    is_named = isinstance(axes.yaxis.get_major_locator(), FixedLocator)
    if not is_named or all(len(line) <= most for name in names for line in name.splitlines()):
        return 0.0
    labels = [rewrapped(name, most) for name in names]
    axes.set_yticks(axes.get_yticks(), labels)
    before, after = (max(one.count("\n") for one in each) for each in (names, labels))
    return 0.105 * (after - before) * len(labels)


def _legend(figure: Figure, former: Legend) -> Legend:
    """Return the legend anew, in the fewest rows that the figure's width allows."""
    labels = [rewrapped(text.get_text(), _LONGEST_ENTRY) for text in former.get_texts()]
    for columns in dict.fromkeys(math.ceil(len(labels) / n) for n in range(1, len(labels) + 1)):
        legend = Legend(
            figure,
            [handle for handle in former.legend_handles if handle is not None],
            labels,
            loc="upper center",
            ncols=columns,
            fontsize=_SMALLEST_TYPE,
            markerscale=_SCALE,
            frameon=False,
            columnspacing=1,
            handletextpad=0.4,
            labelspacing=0.3,
            borderaxespad=0,
        )
        if legend.get_window_extent().width <= figure.bbox.width:
            break
    return legend


def _add_margins(figure: Figure, height: float, remark: str) -> None:
    """Put the legends above plots of this height, and the remark below them."""
    figure.legends = [_legend(figure, former) for former in figure.legends]
    boxes = [(one, one.get_window_extent().height / figure.dpi) for one in figure.legends]
    below = _REMARK_HEIGHT if remark else 0
    total = below + height + sum(inches for _, inches in boxes)
    figure.set_figheight(total)
    top = 1.0
    for legend, inches in boxes:
        legend.set_bbox_to_anchor((0.5, top))
        top -= inches / total
    if remark:
        place = 1 - 0.04 / figure.get_figwidth(), 0.04 / total
        figure.text(*place, remark, ha="right", fontsize=_SMALLEST_TYPE, color=GREY)
    figure.set_layout_engine("constrained", rect=(0, below / total, 1, height / total))


def _fit_labels(figure: PageFigure, axes: Axes) -> None:
    """Wrap the labels to the size that the layout has given the axes."""
    across, up = axes.bbox.width / figure.dpi, axes.bbox.height / figure.dpi
    if axes in figure.named_ticks:
        fit_ticks(axes, figure.named_ticks[axes], across, _SMALLEST_TYPE)
    for label, side, inches in (
        (axes.title, 0, across),
        (axes.xaxis.label, 0, across),
        (axes.yaxis.label, 1, up),
    ):
        taken = label.get_window_extent().size[side] / figure.dpi
        if taken > inches + 0.1:
            lines = label.get_text().splitlines()
            most = max(8, int(max(map(len, lines)) * inches / taken))
            label.set_text(rewrapped(label.get_text(), most))


def _is_legible(figure: PageFigure, original: PageFigure) -> bool:
    """Return whether the plots keep a useful size, and no text overlaps or leaves the figure."""
    for axes, former in zip(figure.axes, original.axes, strict=True):
        had = former.get_position().width * original.get_figwidth()
        is_plot = axes.get_subplotspec() is not None  # and no colour bar
        if is_plot and axes.bbox.width / figure.dpi < min(_NARROWEST_PLOT, 0.55 * had):
            return False
    with drawing(figure):
        boxes = [text.get_window_extent().padded(-1) for text in _labels(figure)]
    inside = all(figure.bbox.contains(*corner) for box in boxes for corner in (box.min, box.max))
    apart = not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    return inside and apart and figure.get_figheight() <= _TALLEST_IN_A_COLUMN


def _labels(figure: Figure) -> Iterator[Text]:
    """Yield the visible text, except slanted labels, whose boxes overlap harmlessly."""
    texts = [text for legend in figure.legends for text in legend.get_texts()]
    for axes in (one for one in figure.axes if one.get_visible()):
        texts += [axes.title, *axes.texts]
        for axis in (axes.xaxis, axes.yaxis) if axes.axison else ():
            low, high = sorted(axis.get_view_interval())
            ticks = axis.get_major_ticks(len(axis.get_majorticklocs()))
            texts += [axis.label, *(one.label1 for one in ticks if low <= one.get_loc() <= high)]
    for text in texts:
        if text.get_visible() and text.get_text() and text.get_rotation() % 90 == 0:
            yield text
