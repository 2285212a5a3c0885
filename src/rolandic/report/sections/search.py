"""The trials of a hyper-parameter search."""

import pandas as pd

from rolandic.report.intervals import shown_of
from rolandic.report.parts import Chart, Paragraph, Part, Section, Table
from rolandic.report.style import name_ticks, panels, points, wrapped
from rolandic.report.tables import is_number
from rolandic.results.run_folder import Run

_MOST_PANELS = 9
_NO_OPTIONS = ("trial", "score", "chosen", "failed_subjects", "failure")


def search_section(run: Run) -> Section | None:
    trials = run.table("search")
    if trials.empty:
        return None
    options = [name for name in trials if name not in _NO_OPTIONS]
    chosen = trials["chosen"].eq(True)
    setting = ", ".join(
        f"{name}={value:.4g}" if isinstance(value, float) else f"{name}={value}"
        for name in options
        for value in trials.loc[chosen, name]
    )
    parts: list[Part] = [
        Paragraph(f"Chosen of {len(trials)} trials: {setting or 'none'}."),
        _search_chart(trials, ["trial", *options], chosen),
        Paragraph(
            "These scores chose the setting, so they are not test scores and the best of them is "
            "too high. The verdict and the other sections use data that the search never saw.",
            warning=True,
        ),
        Table(trials.dropna(axis="columns", how="all"), "The trials of the search", folded=True),
    ]
    return Section("Search", parts, opens_page=True)


def _search_chart(trials: pd.DataFrame, names: list[str], chosen: pd.Series) -> Chart:
    figure, all_axes = panels(min(len(names), _MOST_PANELS), (3.2, 2.5), sharey=True)
    for axes, name in zip(all_axes, names, strict=False):
        values = trials[name]
        if not is_number(values):
            values, levels = pd.factorize(values.map(str), sort=True)
            name_ticks(axes, list(levels))
        elif values.min() > 0 and values.max() > 50 * values.min():
            axes.set_xscale("log")
        else:
            axes.locator_params(axis="x", nbins=5, integer=values.dtype.kind == "i")
        axes.plot(values[~chosen], trials["score"][~chosen], markersize=4, **points(0))
        axes.plot(values[chosen], trials["score"][chosen], markersize=9, **points(1))
        axes.set_xlabel(wrapped(name, 32))
        axes.grid(axis="y")
    all_axes[0].set_ylabel("search score")
    caption = "Each trial's score against its options; the square is the chosen trial."
    return Chart(figure, caption + shown_of(len(names), _MOST_PANELS))
