"""The trials of a hyper-parameter search."""

import pandas as pd

from rolandic.evaluation.run import Run
from rolandic.report.intervals import shown_of
from rolandic.report.parts import Chart, Paragraph, Part, Section, Table
from rolandic.report.style import name_ticks, panels, points, wrapped
from rolandic.report.tables import is_number

ORDER = 11
_MOST_DRAWN = 9


def section(run: Run) -> Section | None:
    trials = run.table("search")
    if trials.empty:
        return None
    options = [name for name in trials if name not in ("trial", "score", "chosen")]
    chosen = trials["chosen"].eq(True)
    setting = ", ".join(f"{name}={value}" for name in options for value in trials.loc[chosen, name])
    parts: list[Part] = [
        Paragraph(
            "These scores chose the setting, so they are not test scores and the best of them is "
            "too high. Only the scores at the top of the page come from data that the search "
            "never saw.",
            warning=True,
        ),
        Paragraph(f"Chosen of {len(trials)} trials: {setting or 'none'}."),
        _chart(trials, ["trial", *options], chosen),
        Table(trials, "The trials of the search"),
    ]
    return Section("Search", parts)


def _chart(trials: pd.DataFrame, names: list[str], chosen: pd.Series) -> Chart:
    figure, all_axes = panels(min(len(names), _MOST_DRAWN), (3.2, 2.5), sharey=True)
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
        axes.set(xlabel=wrapped(name, 32), ylabel="search score")
    caption = "Each trial's score against its options; the square is the chosen trial."
    return Chart(figure, caption + shown_of(len(names), _MOST_DRAWN))
