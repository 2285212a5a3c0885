"""The course of each band over both hemispheres, and the spectrum at the chosen channel."""

from collections.abc import Iterator

import pandas as pd
from matplotlib.axes import Axes

from rolandic.analysis.physiology import ERRORS
from rolandic.analysis.physiology_options import AnalysisOptions
from rolandic.data.channels import scalp_positions
from rolandic.report.parts import Chart, Folded, Part
from rolandic.report.physiology.conditions import by_condition, group_rows, steadiest
from rolandic.report.style import GREY, colour, legend, new_figure, wrapped

_DENSITY = "dB of 1 µV²/Hz"


def course_curves(
    course: pd.DataFrame, opposite: pd.DataFrame, options: AnalysisOptions
) -> Iterator[Part]:
    """Draw band power over time. A noisier movement, made by fewer subjects, is folded away."""
    sides = [_first_channel(table) for table in (course, opposite) if len(table)]
    main = [rows[rows["movement"].isin(steadiest(sides[0])["movement"])] for rows in sides]
    yield _course_chart(main, options)
    if len(main[0]) < len(sides[0]):
        yield Folded("With the movement of fewer subjects", [_course_chart(sides, options)])


def _course_chart(sides: list[pd.DataFrame], options: AnalysisOptions) -> Chart:
    """Draw a row for each band, with the left hemisphere on the left."""
    titles = [str(rows["channel"].iloc[0]) for rows in sides]
    if len(sides) == 2:
        if scalp_positions()[titles[0]][0] > 0:
            sides, titles = sides[::-1], titles[::-1]
        titles = [f"{titles[0]}, left hemisphere", f"{titles[1]}, right hemisphere"]
    relative = sides[0]["ersp_db"].notna().any()
    value, bands = "ersp_db" if relative else "power_db", list(sides[0]["band"].unique())
    size = (1 + 4.2 * len(sides), 0.7 + 1.7 * len(bands))
    figure, axes = new_figure(len(bands), len(sides), size, sharex=True, sharey="row")
    for number, band in enumerate(bands):
        row = axes[number * len(sides) : (number + 1) * len(sides)]
        for panel, rows in zip(row, sides, strict=True):
            _curves(panel, rows[rows["band"] == band], "time", value)
            panel.axvline(0, color=GREY, linewidth=0.8)
            if relative:
                panel.axhline(0, color=GREY, linewidth=0.8)
        low, high = options.bands[band]
        row[0].set_ylabel(f"{wrapped(band, 16, 1)}, {low:g}-{high:g} Hz\n(dB)")
    for top, bottom, title in zip(axes, axes[-len(sides) :], titles, strict=False):
        top.set_title(wrapped(title, 40, 1), fontsize=10)
        bottom.set_xlabel("seconds from the cue")
    legend(figure, axes[0])
    return Chart(
        figure,
        f"Band power by class, in {'dB from the baseline' if relative else _DENSITY}. A shaded "
        f"band is one standard error on either side of the mean, {_error_source(sides[0])}.",
    )


def spectrum_curves(spectrum: pd.DataFrame) -> Iterator[Part]:
    rows = _first_channel(spectrum)
    figure, (axes,) = new_figure(size=(7.0, 2.6))
    _curves(axes, rows, "frequency", "power_db")
    axes.set(xlabel="Hz", ylabel=_DENSITY)
    legend(figure, axes)
    yield Chart(figure, f"The trials' mean spectrum at {rows['channel'].iloc[0]}.")


def _first_channel(table: pd.DataFrame) -> pd.DataFrame:
    """Return the group's rows at the first channel, since other montages may bring others."""
    return group_rows(table[table["channel"] == table["channel"].iloc[0]])


def _error_source(rows: pd.DataFrame) -> str:
    if rows["n_subjects"].max() == 1:
        return "over trials"
    if rows["n_subjects"].min() == 1:
        return "over subjects (over trials for one subject)"
    return "over subjects"


def _curves(axes: Axes, table: pd.DataFrame, x: str, y: str) -> None:
    """Draw each class in its own colour, with the second movement dashed."""
    classes, movements = (list(table[name].unique()) for name in ("label", "movement"))
    for name, rows in by_condition(table).items():
        rows = rows.sort_values(x)
        ink = colour(classes.index(rows["label"].iloc[0]))
        main = rows["movement"].iloc[0] == movements[0]
        # Matplotlib hides a label that starts with an underscore.
        axes.plot(rows[x], rows[y], "-" if main else "--", label=f" {name}", color=ink, lw=1.2)
        if ERRORS[y] in rows:
            low, high = (rows[y] + sign * rows[ERRORS[y]] for sign in (-1, 1))
            axes.fill_between(rows[x], low, high, color=ink, alpha=0.2 if main else 0.07, lw=0)
