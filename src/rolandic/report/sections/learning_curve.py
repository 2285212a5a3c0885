"""Score against the number of calibration trials."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rolandic.report.decoding import MOST_CURVES, without_controls
from rolandic.report.intervals import shown_of
from rolandic.report.parts import Chart, Part, Section, Table
from rolandic.report.style import colour, legend, line, new_figure, points
from rolandic.results.run_folder import Run
from rolandic.results.statistics.differences import Bounds, mean_of
from rolandic.results.statistics.scales import bounds_of, metric_name


def learning_curve_section(run: Run) -> Section | None:
    curves = without_controls(run, "learning_curve")
    if curves.empty:
        return None
    by_dataset = curves.groupby("dataset", sort=False)
    parts = [
        part for name, rows in by_dataset for part in _learning_curve_parts(run, str(name), rows)
    ]
    return Section("Learning curve: how many trials are needed?", parts)


def _learning_curve_parts(run: Run, dataset: str, rows: pd.DataFrame) -> Iterator[Part]:
    metric = str(run.results.loc[run.results["dataset"] == dataset, "metric"].iloc[0])
    means = _learning_points(rows, bounds_of(metric))
    caption = (
        f"{dataset}: each fold is fitted on a part of its training trials and scored on the same "
        "test trials; the last point uses them all. Means over subjects, with 95 % intervals."
    )
    if (means["trials"] == 0).any():
        caption += " At 0, a model has seen no trial of the subject, labelled or not."
    yield Chart(
        _learning_figure(means, metric_name(metric)),
        caption + shown_of(means["model"].nunique(), MOST_CURVES),
    )
    table = means.rename(
        columns={"value": metric_name(metric), "low": "95 % low", "high": "95 % high"}
    )
    yield Table(table, f"{dataset}: the learning curve's values.", folded=True)


def _learning_points(rows: pd.DataFrame, bounds: Bounds) -> pd.DataFrame:
    """Return the points of each model's curve: the mean over subjects, with its interval."""
    # People have different numbers of trials in all. Their last points make one, at the median.
    units = [name for name in ("pipeline", "subject", "session", "seed") if name in rows]
    sizes = rows["calibration_trials"]
    whole = sizes == rows.groupby(units, dropna=False)["calibration_trials"].transform("max")
    typical = sizes.where(whole).groupby(rows["pipeline"]).transform("median").round()
    rows = rows.assign(trials=sizes.mask(whole, typical).astype(int))
    found = []
    for model, curve in rows.dropna(subset="score").groupby("pipeline", sort=False):
        for trials, point in curve.groupby("trials"):
            scores = point.groupby("subject")["score"].mean().to_numpy()
            found.append((model, trials, len(scores), *mean_of(scores, bounds)))
    return pd.DataFrame(found, columns=["model", "trials", "subjects", "value", "low", "high"])


def _learning_figure(means: pd.DataFrame, metric: str) -> Figure:
    figure, (axes,) = new_figure()
    for index, (model, curve) in enumerate(list(means.groupby("model", sort=False))[:MOST_CURVES]):
        axes.plot(curve["trials"], curve["value"], label=model, **points(index) | line(index))
        band = curve["trials"], curve["low"], curve["high"]
        axes.fill_between(*band, color=colour(index), alpha=0.12, linewidth=0)
    # The interval of two or three subjects can be so wide that it would flatten the curves.
    low, high = means["value"].min(), means["value"].max()
    room = max(0.5 * (high - low), 0.1)
    axes.set_ylim(*np.clip(axes.get_ylim(), low - room, high + room))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="calibration trials", ylabel=metric)
    axes.grid()
    legend(figure, axes)
    return figure
