"""Scalp maps: band power by condition, the differences between conditions, and ICA."""

from collections.abc import Iterator, Mapping

import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm

from rolandic.analysis.differences import CONTRAST
from rolandic.analysis.physiology_options import AnalysisOptions
from rolandic.common.errors import listing
from rolandic.report.parts import Chart, Paragraph, Part, Table
from rolandic.report.physiology.conditions import (
    by_condition,
    colour_limit,
    fewer_subjects,
    group_rows,
    steadiest,
)
from rolandic.report.scalp import can_map, draw_scalp, position_notes
from rolandic.report.style import DIVERGING, new_figure, panels, wrapped
from rolandic.results.statistics.verdict import counted

_MAPS_IN_A_ROW = 6
_MOST_COLUMNS = 12
_SMALL_GROUP = 8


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
        f"Band power {window}, one condition minus another. A white dot marks a channel where "
        f"{options.n_bootstraps:,} bootstrap samples give a false discovery rate of at most "
        f"{options.alpha:g}, over all channels and bands of that comparison. A subject's test "
        "resamples trials, and the group's resamples subjects. Classes from the same runs share "
        "one baseline; other conditions are each measured from their own."
    )
    yield from position_notes(_channels(table))
    group, subjects = group_rows(table), table[table["level"] == "subject"]
    if len(group):
        if group["n_subjects"].min() < _SMALL_GROUP:
            yield Paragraph(
                f"With fewer than about {_SMALL_GROUP} subjects, even a large effect seldom "
                "passes the group's test. See each subject's own.",
                warning=True,
            )
        columns = {name + fewer_subjects(rows, group): rows for name, rows in _contrasts(group)}
        caption = f"The mean differences of {counted(int(group['n_subjects'].max()), 'subject')}."
        yield from _map_grids(columns, "difference_db", options, caption)
    first = subjects["subject"].iloc[0]
    own = dict(_contrasts(subjects[subjects["subject"] == first]))
    caption = f"The differences of subject {first}; dataset.subjects chooses another."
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
        f"The ICA patterns of subject {first}, with the removed ones in bold. "
        "preprocess.ica.exclude takes these numbers, and dataset.subjects shows another subject.",
    )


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
    limits = {band: colour_limit(steadiest(rows)[value]) for band, rows in bands}
    for first in range(0, len(drawn), _MAPS_IN_A_ROW):
        some = drawn[first : first + _MAPS_IN_A_ROW]
        size = (min(1.5 * len(some) + 1.2, 10), 1.45 * len(limits) + 0.7)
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
