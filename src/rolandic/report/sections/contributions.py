"""Where, in which band and how long before the movement a regression finds its signal."""

from collections.abc import Iterator
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
from matplotlib.collections import PatchCollection
from matplotlib.patches import Rectangle

from rolandic.analysis.model_tables import band_of
from rolandic.evaluation.protocols import Protocol
from rolandic.report import style
from rolandic.report.page import Chart, Heading, Paragraph, Part, Section, Table
from rolandic.report.sections.rows import (
    by_subject,
    drawn,
    rows_like,
    without_first_session_control,
)
from rolandic.results.run_folder import Run
from rolandic.results.statistics.comparisons import STUDY_ALPHA, share_tests, signed_rank_test

_MARGINS = {"frequency": "frequency (Hz)", "band": "band (Hz)", "lag": "lag (s)"}
_CHANNELS_IN_A_ROW = 8
_FEWEST_SESSIONS = 8  # with fewer, Wilcoxon's p cannot fall below STUDY_ALPHA
_INTRODUCTION = (
    "A contribution is a share of the summed absolute coefficients on standardised features. Noise "
    "gets coefficients too, so look for contributions that are larger than an even share. Marks "
    f"show a difference from the even share at p < {STUDY_ALPHA} (Wilcoxon's test over sessions, "
    f"uncorrected). This test needs at least {_FEWEST_SESSIONS} sessions, each with its own model."
)


def contributions_section(run: Run) -> Section | None:
    if (table := without_first_session_control(run.table("contributions"))).empty:
        return None
    groups = by_subject(table, "protocol", "pipeline")
    parts = drawn(groups, partial(_parts, run.table("positions")), "contributions")
    return Section("Contributions", [Paragraph(_INTRODUCTION), *parts])


def _parts(positions: pd.DataFrame, name: str, rows: pd.DataFrame) -> Iterator[Part]:
    yield Heading(name[0].upper() + name[1:])
    if not Protocol.named(rows["protocol"].iloc[0]).tests_own_stretches:
        rows = rows.assign(session="all")  # their models share training data: no test
    bins = pd.Series(band_of(rows["frequency"].dropna().unique())).value_counts()
    tests = {
        by: {
            state: share_tests(shares, bins if by == "band" else None)
            for state, shares in _shares(rows, by).items()
        }
        for by in ("channel", *_MARGINS)
    }
    yield _grid_chart(tests["channel"], rows_like(positions, rows.iloc[0], ["dataset", "subject"]))
    yield _margin_chart(tests)
    every = pd.concat({by: pd.concat(found) for by, found in tests.items()})
    table = every.rename_axis(["by", "state", "level"]).reset_index().astype({"level": str})
    yield Table(table.dropna(axis="columns", how="all"), "Every share, with its test", folded=True)
    if rows["session"].nunique() > 1 and len(bins) > 1:
        caption = "Bands against each other, by their share for each frequency bin (Wilcoxon)"
        yield Table(_band_tests(_shares(rows, "band"), bins), caption, folded=True)


def _shares(rows: pd.DataFrame, by: str) -> dict[str, pd.DataFrame]:
    """Return a table of shares (sessions, levels) for each state."""
    return {
        str(state): part.pivot_table("share", "session", by, sort=False)
        for state, part in rows[rows["by"] == by].groupby("state", sort=False)
    }


def _band_tests(shares: dict[str, pd.DataFrame], bins: pd.Series) -> pd.DataFrame:
    rows = []
    for state, bands in shares.items():
        for first, second in combinations(bands, 2):
            one, other = ((bands[band] / bins[band]).to_numpy() for band in (first, second))
            rows.append((state, first, second, *signed_rank_test(one, other)))
    return pd.DataFrame(rows, columns=["state", "first", "second", "difference", "p"])


def _places(channels: pd.Index, positions: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """Return each channel's x and y, and a phrase for the caption that explains them."""
    if len(positions) and set(channels) <= set(positions["channel"]):
        known = positions.drop_duplicates("channel").set_index("channel")
        return known.loc[channels, ["x", "y"]], "on the electrode grid; bad channels are blank"
    rows, columns = np.divmod(np.arange(len(channels)), _CHANNELS_IN_A_ROW)
    places = pd.DataFrame({"x": columns, "y": -rows}, channels)
    return places, "in the order of the channels, as the data has no electrode positions"


def _grid_chart(tests: dict[str, pd.DataFrame], positions: pd.DataFrame) -> Chart:
    places, meaning = _places(next(iter(tests.values())).index, positions)
    points = places.to_numpy(float)
    distances = np.abs(points[:, None] - points).max(axis=-1)
    pitch = distances[distances > 0].min() if distances.any() else 1.0
    low, high = points.min(axis=0) - pitch / 2, points.max(axis=0) + pitch / 2
    inches = np.maximum(3.7 * (high - low) / (high - low).max(), 0.8)
    tile = max(0.92 * pitch, (high - low).max() / 45)
    side = 72 * 3.7 * tile / (high - low).max()  # of a tile, in points
    figure, panels = style.panels(len(tests), (inches[0] + 0.9, inches[1] + 0.5))
    top = 100 * max(found["share"].max() for found in tests.values())
    for axes, (state, found) in zip(panels, tests.items(), strict=True):
        percent = 100 * found["share"][places.index]
        tiles = [Rectangle((x - tile / 2, y - tile / 2), tile, tile) for x, y in points]
        squares = PatchCollection(tiles, array=percent, cmap=style.SEQUENTIAL, clim=(0, top))
        axes.add_collection(squares)
        above = (found["p"] < STUDY_ALPHA) & (found["excess"] > 0)
        for channel, (x, y) in zip(places.index, points, strict=True):
            label = style.wrapped(channel, max(4, int(side / 4)), 2) if side > 16 else ""
            ink = "white" if percent[channel] > 0.6 * top else "black"
            text = f"{label}*" if above[channel] else label
            axes.text(x, y, text, ha="center", va="center", fontsize=6, color=ink)
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        axes.set_title(f"state: {state}", fontsize=10)
        axes.set(xticks=[], yticks=[])
        axes.spines[:].set_visible(True)
    figure.colorbar(squares, ax=panels, label="share (%)", shrink=0.6)
    return Chart(
        figure,
        f"Contributions by channel, {meaning}. A star marks a share that is significantly above an "
        "even share.",
    )


def _margin_chart(tests: dict[str, dict[str, pd.DataFrame]]) -> Chart:
    figure, panels = style.new_figure(1, len(_MARGINS), (style.PAGE_WIDTH, 3.0))
    for axes, (by, label) in zip(panels, _MARGINS.items(), strict=True):
        for index, (state, found) in enumerate(tests[by].items()):
            places = np.arange(len(found)) if by == "band" else found.index.to_numpy()
            percent, marked = 100 * found["share"].to_numpy(), found["p"] < STUDY_ALPHA
            look = style.points(index) | style.line(index)
            axes.plot(places, percent, markerfacecolor="white", markersize=5, label=state, **look)
            axes.plot(places[marked], percent[marked], markersize=5, **style.points(index))
        even = 100 * found["even share"].to_numpy()
        axes.plot(places, even, color=style.GREY, linewidth=1, zorder=1, label="even share")
        if by == "band":
            style.name_ticks(axes, [name.removesuffix(" Hz") for name in found.index])
        axes.set_xlabel(label)
        axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    panels[0].set_ylabel("share (%)")
    style.legend(figure, panels[0])
    return Chart(figure, "Contributions by frequency, band and lag. A filled mark is significant.")
