"""Time-frequency maps: one channel with its axes, and every channel in its place on the cap."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from rolandic.analysis.physiology import ERSP_KEYS
from rolandic.common.arrays import Array
from rolandic.data.channels import scalp_positions
from rolandic.report.parts import Chart, Folded, Part
from rolandic.report.physiology.conditions import by_condition, colour_limit, steadiest
from rolandic.report.style import DIVERGING, PAGE_WIDTH, new_figure, panels, wrapped

_LONGEST_ROW = 11
_TEMPORAL_ROWS = {"FT": "FC", "T": "C", "TP": "CP"}
_TILE_COLUMNS = 60  # neighbouring moments are averaged down to about so many
_GAP, _NAME_ROOM = 0.08, 0.4  # of a tile's width, and of its height


def ersp_maps(ersp: pd.DataFrame, channel: str | None) -> Iterator[Part]:
    values = ersp.columns.drop(ERSP_KEYS)
    conditions = {
        name: rows.set_index(["channel", "frequency"])[values]
        for name, rows in by_condition(ersp).items()
    }
    close_ups = {
        name: rows.loc[channel] for name, rows in conditions.items() if channel in rows.index
    }
    if close_ups:
        limit = colour_limit(steadiest(ersp[ersp["channel"] == channel])[values])
        yield Chart(_close_up(close_ups, limit), f"ERSP at {channel}. The cue is at 0 s.")
    limit = colour_limit(steadiest(ersp)[values])
    for name, rows in conditions.items():
        frequencies = rows.index.get_level_values("frequency")
        caption = (
            f"ERSP of {name} at each channel, nose up. Each tile runs from {rows.columns[0]:g} to "
            f"{rows.columns[-1]:g} s, with a line at the cue, and from {frequencies.min():g} Hz "
            f"at the bottom to {frequencies.max():g} Hz."
        )
        yield Folded(f"Every channel: {name}", [Chart(_cap(rows, name, limit), caption)])


def _image(axes: Axes, values: Array, extent: Sequence[float], limit: float) -> AxesImage:
    left, right, bottom, top = extent
    return axes.imshow(
        values,
        origin="lower",
        extent=(left, right, bottom, top),
        aspect="auto",
        interpolation="none",
        cmap=DIVERGING,
        vmin=-limit,
        vmax=limit,
    )


def _close_up(conditions: dict[str, pd.DataFrame], limit: float) -> Figure:
    """Draw each condition's table (frequencies, times) in a panel of its own."""
    figure, axes = panels(len(conditions), size=(4.0, 2.4), sharey=True)
    for panel, (name, values) in zip(axes, conditions.items(), strict=True):
        times, frequencies = values.columns, values.index
        extent = (times[0], times[-1], frequencies[0] - 0.5, frequencies[-1] + 0.5)
        image = _image(panel, values.to_numpy(float), extent, limit)
        panel.axvline(0, color="black", linewidth=0.8)
        panel.set(title=wrapped(name, 36), xlabel="seconds from the cue", ylabel="Hz")
    figure.colorbar(image, ax=axes, label="dB from the baseline", shrink=0.8, aspect=10 * len(axes))
    return figure


def _cap(ersp: pd.DataFrame, name: str, limit: float) -> Figure:
    """Draw each channel as a tile of one image, since separate axes would take seconds."""
    rows = _cap_rows(list(ersp.index.unique("channel")))
    longest = max(map(len, rows))
    inches = min(1.15, (PAGE_WIDTH - 1) / longest)
    figure, (axes,) = new_figure(
        size=(inches * longest + 1, max(2, 0.72 * inches * len(rows) + 0.4))
    )
    step = math.ceil(ersp.shape[1] / _TILE_COLUMNS)
    coarse = ersp.T.groupby(np.arange(ersp.shape[1]) // step).mean().T
    frequencies = ersp.index.unique("frequency").sort_values()
    height, width = len(frequencies), coarse.shape[1]
    across, up = math.ceil(width * (1 + _GAP)), math.ceil(height * (1 + _NAME_ROOM))
    mosaic = np.full((up * len(rows), across * longest), np.nan)
    corners = {
        channel: (round((column + (longest - len(row)) / 2) * across), number * up)
        for number, row in enumerate(reversed(rows))
        for column, channel in enumerate(row)
    }
    for channel, (x, y) in corners.items():
        mosaic[y : y + height, x : x + width] = coarse.loc[channel].reindex(frequencies)
        axes.text(x, y + 1.05 * height, wrapped(channel, 12, 1), fontsize=8, in_layout=False)
    image = _image(axes, mosaic, (0, mosaic.shape[1], 0, len(mosaic)), limit)
    if ersp.columns[0] <= 0 <= ersp.columns[-1]:
        xs, ys = np.transpose(list(corners.values()))
        cue = (np.count_nonzero(ersp.columns < 0) + 0.5) / step
        axes.vlines(xs + cue, ys, ys + height, color="black", linewidth=0.5)
    axes.set_title(wrapped(name, 50))
    axes.set_axis_off()
    figure.colorbar(image, ax=axes, label="dB from the baseline", shrink=0.6)
    return figure


def _cap_rows(channels: list[str]) -> list[list[str]]:
    """Sort the channels into the cap's rows, front to back, with the unplaced ones last."""
    positions = scalp_positions()
    named: dict[str, list[str]] = {}
    for name in sorted(positions.keys() & channels, key=lambda one: positions[one][0]):
        letters = re.sub(r"(z|[0-9]+h?)$", "", name)
        named.setdefault(_TEMPORAL_ROWS.get(letters, letters), []).append(name)
    rows = sorted(named.values(), key=lambda row: -np.mean([positions[one][1] for one in row]))
    unplaced = [name for name in channels if name not in positions]
    return rows + [unplaced[at : at + _LONGEST_ROW] for at in range(0, len(unplaced), _LONGEST_ROW)]
