"""The course of each band and the spectrum, at the chosen channel."""

from collections.abc import Iterator

import pandas as pd
from matplotlib.axes import Axes

from rolandic.analysis.physiology_options import AnalysisOptions
from rolandic.report.parts import Chart, Part
from rolandic.report.physiology.conditions import by_condition, group_rows
from rolandic.report.style import GREY, colour, legend, panels, wrapped

_DENSITY = "dB of 1 µV²/Hz"


def channel_curves(
    course: pd.DataFrame, spectrum: pd.DataFrame, channel: str, options: AnalysisOptions
) -> Iterator[Part]:
    course, spectrum = (group_rows(one[one["channel"] == channel]) for one in (course, spectrum))
    relative = course["ersp_db"].notna().any()
    bands = list(course["band"].unique())
    figure, axes = panels(len(bands) + 1, size=(4.4, 2.6))
    for panel, band in zip(axes, bands, strict=False):
        _curves(
            panel, course[course["band"] == band], "time", "ersp_db" if relative else "power_db"
        )
        panel.axvline(0, color=GREY, linewidth=0.8)
        low, high = options.bands[band]
        panel.set(
            title=f"{wrapped(band, 24, 1)}, {low:g}-{high:g} Hz",
            xlabel="seconds from the cue",
            ylabel="dB from the baseline" if relative else _DENSITY,
        )
    _curves(axes[-1], spectrum, "frequency", "power_db")
    axes[-1].set(title="spectrum of the trial", xlabel="Hz", ylabel=_DENSITY)
    legend(figure, axes[-1])
    yield Chart(figure, f"Power at {channel} by class, as the mean over subjects.")


def _curves(axes: Axes, table: pd.DataFrame, x: str, y: str) -> None:
    """A colour for each class; the second movement is dashed."""
    classes, movements = (list(table[name].unique()) for name in ("label", "movement"))
    for name, rows in by_condition(table).items():
        rows = rows.sort_values(x)
        axes.plot(
            rows[x],
            rows[y],
            # Matplotlib hides a label that starts with an underscore.
            label=f" {name}",
            color=colour(classes.index(rows["label"].iloc[0])),
            linestyle="-" if rows["movement"].iloc[0] == movements[0] else "--",
            linewidth=1.2,
        )
