"""Estimates with their intervals, one to a row."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rolandic.common.arrays import Array
from rolandic.report.style import GREY, colour, new_figure, wrapped
from rolandic.results.statistics.differences import Bounds, IntervalEstimate, mean_of

MOST_ROWS = 24
_MOST_DOTS = 200  # in a row; more would show nothing new


def _rows_figure(names: list[str]) -> tuple[Figure, Axes]:
    """Return a figure with a row for each name, the first at the top, at y = 0."""
    labels = [wrapped(name, 48, 3) for name in names]
    row_inches = 0.3 + 0.14 * max(label.count("\n") for label in labels)
    width = 7 + 0.04 * min(48, max(map(len, labels)))
    figure, (axes,) = new_figure(size=(width, 0.8 + row_inches * len(names)))
    axes.set_yticks(range(len(names)), labels)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.grid(axis="x")
    return figure, axes


def interval_figure(
    estimates: Mapping[str, IntervalEstimate], quantity: str, reference: float = 0.0
) -> tuple[Figure, Axes]:
    """Draw the first estimates, with a dashed line at `reference` unless it is NaN."""
    names = list(estimates)[:MOST_ROWS]
    values, lows, highs = np.array([estimates[name] for name in names]).T
    figure, axes = _rows_figure(names)
    if np.isfinite(reference):
        axes.axvline(reference, color=GREY, linestyle="--", linewidth=1)
    axes.hlines(range(len(names)), lows, highs, color="black", linewidth=1.6, zorder=3)
    axes.plot(values, range(len(names)), "D", color="black", markersize=6, zorder=4)
    axes.set_xlabel(quantity)
    return figure, axes


def means_figure(scores: pd.DataFrame, quantity: str, reference: float, bounds: Bounds) -> Figure:
    """Draw each column of (units, names) as dots, with its mean and the mean's interval."""
    shown = scores.iloc[:, :MOST_ROWS]
    estimates = {str(name): mean_of(column.to_numpy(), bounds) for name, column in shown.items()}
    figure, axes = interval_figure(estimates, quantity, reference)
    jitter = np.random.default_rng(0)
    for row, (_, column) in enumerate(shown.items()):
        values = np.sort(column.dropna())
        if len(values) > _MOST_DOTS:
            values = np.quantile(values, np.linspace(0, 1, _MOST_DOTS), method="nearest")
        heights = row + jitter.uniform(-0.27, 0.27, len(values))
        size = 6 if len(values) < 12 else 4
        axes.plot(values, heights, "o", color=colour(0), alpha=0.55, markersize=size, mew=0)
    axes.set_xlim(near_scores(axes.get_xlim(), np.append(shown, reference)))
    return figure


def near_scores(limits: tuple[float, float], scores: Array) -> tuple[float, float]:
    """Narrow an axis to the scores, which a wide interval could squeeze to a point."""
    low, high = np.nanmin(scores), np.nanmax(scores)
    room = max(0.25 * (high - low), 0.02)
    return max(limits[0], low - room), min(limits[1], high + room)


def shown_of(total: int, shown: int = MOST_ROWS) -> str:
    """Return the sentence to add to a caption if the figure leaves something out."""
    return f" The first {shown} of {total} are drawn." if total > shown else ""
