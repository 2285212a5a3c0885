"""The figures of an analysis: time courses, spectra, time-frequency maps and scalp maps."""

import math
import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from rolandic.analysis.physiology.differences import CONTRAST
from rolandic.analysis.physiology.options import AnalysisOptions
from rolandic.analysis.physiology.tables import CONDITION, ERRORS, ERSP_KEYS
from rolandic.common.arrays import Array
from rolandic.common.errors import listing
from rolandic.data.channels import scalp_positions
from rolandic.report.page import Chart, Folded, Paragraph, Part, Table
from rolandic.report.scalp import can_map, draw_scalp, position_notes
from rolandic.report.style import (
    DIVERGING,
    GREY,
    PAGE_WIDTH,
    colour,
    legend,
    new_figure,
    panels,
    wrapped,
)
from rolandic.results.statistics.verdict import counted

_DENSITY = "dB of 1 µV²/Hz"
_LONGEST_ROW = 11
_TEMPORAL_ROWS = {"FT": "FC", "T": "C", "TP": "CP"}
_TILE_COLUMNS = 60  # neighbouring moments are averaged down to about so many
_GAP, _NAME_ROOM = 0.08, 0.4  # of a tile's width, and of its height
_MAPS_IN_A_ROW = 6
_MOST_COLUMNS = 12
_SMALL_GROUP = 8

_Extent = tuple[float, float, float, float]  # left, right, bottom and top


def group_rows(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["level"] == "group"]


def by_condition(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return each condition's rows under its name, with a class's movements side by side."""
    classes = list(table["label"].unique())
    groups = sorted(table.groupby(CONDITION, sort=False), key=lambda one: classes.index(one[0][1]))
    mixed = table["movement"].nunique() > 1
    return {
        (f"{label}, {movement}" if mixed else label) + _fewer_subjects(rows, table): rows
        for (movement, label), rows in groups
    }


def course_curves(
    course: pd.DataFrame, opposite: pd.DataFrame, options: AnalysisOptions
) -> Iterator[Part]:
    """Draw band power over time. A movement with fewer subjects is noisier, and is folded away."""
    sides = [_first_channel(table) for table in (course, opposite) if len(table)]
    main = [rows[rows["movement"].isin(_steadiest(sides[0])["movement"])] for rows in sides]
    yield _course_chart(main, options)
    if len(main[0]) < len(sides[0]):
        yield Folded(
            "Including the movement type that has fewer subjects", [_course_chart(sides, options)]
        )


def spectrum_curves(spectrum: pd.DataFrame) -> Iterator[Part]:
    rows = _first_channel(spectrum)
    figure, (axes,) = new_figure(size=(7.0, 2.6))
    _curves(axes, rows, "frequency", "power_db")
    axes.set(xlabel="Hz", ylabel=_DENSITY)
    legend(figure, axes)
    yield Chart(figure, f"The trials' mean spectrum at {rows['channel'].iloc[0]}.")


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
        limit = _colour_limit(_steadiest(ersp[ersp["channel"] == channel])[values])
        yield Chart(_close_up(close_ups, limit), f"ERSP at {channel}. The cue is at 0 s.")
    limit = _colour_limit(_steadiest(ersp)[values])
    for name, rows in conditions.items():
        frequencies = rows.index.get_level_values("frequency")
        caption = (
            f"ERSP of {name} at each channel, nose up. Each tile runs from {rows.columns[0]:g} to "
            f"{rows.columns[-1]:g} s, with a line at the cue, and from {frequencies.min():g} Hz "
            f"at the bottom to {frequencies.max():g} Hz."
        )
        yield Folded(f"Every channel: {name}", [Chart(_cap(rows, name, limit), caption)])


def band_maps(bands: pd.DataFrame, options: AnalysisOptions, window: str) -> Iterator[Part]:
    rows = group_rows(bands)
    columns = by_condition(rows)
    yield from position_notes(_channels(rows))
    caption = f"Band power {window}, in dB from the baseline. Blue is desynchronisation."
    yield from _map_grids(columns, "ersp_db", options, caption)
    numbers = pd.DataFrame(
        {
            f"{band}: {name}": cells.set_index("channel")["ersp_db"]
            for name, part in columns.items()
            for band, cells in part.groupby("band", sort=False)
        }
    )
    yield Table(numbers.reset_index(), "Band power in dB at each channel", folded=True)


def difference_maps(table: pd.DataFrame, options: AnalysisOptions, window: str) -> Iterator[Part]:
    yield Paragraph(
        f"The maps show band power {window} in one condition minus another. A white dot marks a "
        f"channel where the difference is significant in a test with {options.n_bootstraps:,} "
        f"bootstrap samples. The false discovery rate is at most {options.alpha:g} over all "
        "channels and bands of a comparison. A subject's test resamples trials, and the group's "
        "test resamples subjects. Classes from the same recording runs share one baseline. Other "
        "conditions each use their own baseline."
    )
    yield from position_notes(_channels(table))
    group, subjects = group_rows(table), table[table["level"] == "subject"]
    if len(group):
        if group["n_subjects"].min() < _SMALL_GROUP:
            yield Paragraph(
                f"With fewer than about {_SMALL_GROUP} subjects, even a large effect is seldom "
                "significant in the group's test. Look at each subject's own test as well.",
                warning=True,
            )
        columns = {name + _fewer_subjects(rows, group): rows for name, rows in _contrasts(group)}
        caption = f"The mean differences of {counted(int(group['n_subjects'].max()), 'subject')}."
        yield from _map_grids(columns, "difference_db", options, caption)
    first = subjects["subject"].iloc[0]
    own = dict(_contrasts(subjects[subjects["subject"] == first]))
    caption = f"The differences of subject {first}. Use dataset.subjects to show another subject."
    yield from _map_grids(own, "difference_db", options, caption)
    yield _significant_channels(table)


def component_maps(components: pd.DataFrame) -> Iterator[Part]:
    first = components["subject"].iloc[0]
    own = components[components["subject"] == first]
    if not can_map(_channels(own)):
        yield from position_notes(_channels(own))
        return
    figure, axes = panels(own["component"].nunique(), size=(1.4, 1.5))
    for panel, (number, rows) in zip(axes, own.groupby("component"), strict=True):
        draw_scalp(panel, rows["pattern"].to_numpy(), list(rows["channel"]))
        why = rows["removed"].iloc[0]
        panel.set_title(f"{number} {why}", fontsize=9, fontweight="bold" if why else None)
    yield Chart(
        figure,
        f"The ICA patterns of subject {first}, with the removed components in bold. To choose the "
        "components yourself, give their numbers to preprocess.ica.exclude. Use dataset.subjects "
        "to show another subject.",
    )


def _fewer_subjects(rows: pd.DataFrame, table: pd.DataFrame) -> str:
    """Return a remark for the name of `rows` if other rows of `table` have more subjects."""
    if "n_subjects" not in table or rows["n_subjects"].max() == table["n_subjects"].max():
        return ""
    return f" ({counted(int(rows['n_subjects'].max()), 'subject')})"


def _steadiest(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows with the most subjects. The noisier rest should not set a colour scale."""
    return table[table["n_subjects"] == table["n_subjects"].max()]


def _colour_limit(values: pd.DataFrame | pd.Series) -> float:
    """Return a bound for a symmetric colour scale that a few outliers do not stretch."""
    return max(0.1, float(np.nanpercentile(np.abs(values.to_numpy(float)), 99.5)))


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


def _image(axes: Axes, values: Array, extent: _Extent, limit: float) -> AxesImage:
    image = axes.imshow(values, origin="lower", extent=extent, aspect="auto", interpolation="none")
    image.set(cmap=DIVERGING, clim=(-limit, limit))
    return image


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


def _channels(rows: pd.DataFrame) -> list[str]:
    return list(rows["channel"].unique())


def _contrasts(table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """Return each contrast's name and rows: first between classes, then between movements."""
    mixed = len({*table["movement"], *table["minus_movement"]}) > 1
    within, across = [], []
    for (movement, label, other_movement, other), rows in table.groupby(CONTRAST, sort=False):
        if movement == other_movement:
            name = f"{label} - {other}"
            within.append((f"{name}, {movement}" if mixed else name, rows))
        else:
            across.append((f"{label}, {movement} - {other_movement}", rows))
    return within + across


def _map_grids(
    columns: Mapping[str, pd.DataFrame], value: str, options: AnalysisOptions, caption: str
) -> Iterator[Chart]:
    """Draw a row of maps for each band, on one colour scale, and a column for each table."""
    drawn = list(columns.items())[:_MOST_COLUMNS]
    everything = pd.concat(rows for _, rows in drawn)
    if not can_map(_channels(everything)):
        return
    if len(drawn) < len(columns):
        caption += f" The first {len(drawn)} of {len(columns)} are drawn; the CSV file has all."
    bands = everything.groupby("band", sort=False)
    limits = {band: _colour_limit(_steadiest(rows)[value]) for band, rows in bands}
    for first in range(0, len(drawn), _MAPS_IN_A_ROW):
        some = drawn[first : first + _MAPS_IN_A_ROW]
        size = (min(1.5 * len(some) + 1.7, 10), 1.45 * len(limits) + 0.7)
        figure, axes = new_figure(len(limits), len(some), size)
        for number, (band, limit) in enumerate(limits.items()):
            row = axes[number * len(some) : (number + 1) * len(some)]
            for panel, (name, rows) in zip(row, some, strict=True):
                cells = rows[rows["band"] == band]
                marked = cells.get("significant")
                draw_scalp(panel, cells[value].to_numpy(), list(cells["channel"]), limit, marked)
                if number == 0:
                    panel.set_title(wrapped(name, 17, 4), fontsize=9)
            low, high = options.bands[band]
            row[0].set_ylabel(f"{wrapped(band, 16, 1)}\n{low:g}-{high:g} Hz", fontsize=9)
            scale = ScalarMappable(CenteredNorm(0, limit), DIVERGING)
            figure.colorbar(scale, ax=row, label="dB", shrink=0.8, aspect=12, extend="both")
        yield Chart(figure, caption)


def _significant_channels(table: pd.DataFrame) -> Table:
    rows = [
        {
            "subject": subject or "(group)",
            "comparison": name,
            **{
                f"{band} band": listing(cells.loc[cells["significant"], "channel"], 8) or "none"
                for band, cells in contrast.groupby("band", sort=False)
            },
        }
        for subject, own in table.groupby("subject", sort=False)
        for name, contrast in _contrasts(own)
    ]
    return Table(pd.DataFrame(rows), "Channels that differ", folded=len(rows) > 12)
