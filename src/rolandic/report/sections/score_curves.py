"""Scores against the calibration trials, the time in the trial and the length of the window."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rolandic.report.estimates import shown_of
from rolandic.report.page import Chart, Heading, Paragraph, Part, Section, Table, without_constant
from rolandic.report.sections.rows import MOST_CURVES, without_controls
from rolandic.report.style import GREY, colour, legend, line, new_figure, points
from rolandic.results.run_folder import Run
from rolandic.results.statistics.controls import SCREEN
from rolandic.results.statistics.differences import Bounds, mean_of
from rolandic.results.statistics.scales import bounds_of, metric_name

_SUBJECT = ["dataset", "task", "pipeline", "subject"]


def learning_curve_section(run: Run) -> Section | None:
    curves = without_controls(run, "learning_curve")
    if curves.empty:
        return None
    parts: list[Part] = []
    for dataset, rows in curves.groupby("dataset", sort=False):
        parts += _learning_curve_parts(run, str(dataset), rows)
    return Section("Learning curve: how many trials are needed?", parts)


def time_course_section(run: Run) -> Section | None:
    course = run.table("time_course")
    if course.empty:
        return None
    parts: list[Part] = [
        Paragraph(
            "Each fold's classifier is trained on the segment with the best kappa, and then "
            "applied to every segment of its test trials. Picking the peak of a curve would be a "
            "choice made on test trials, so report the main scores instead."
        ),
    ]
    for dataset, rows in course.groupby("dataset", sort=False):
        parts.append(_time_course_chart(run, str(dataset), rows))
    if not (feedback := without_controls(run, "feedback")).empty:
        parts += [Heading("The online step"), _feedback_table(run, feedback)]
    return Section("Accuracy against time", parts)


def window_length_section(run: Run) -> Section | None:
    lengths = run.table("window_length")
    if lengths.empty:
        return None
    charts = []
    for dataset, rows in lengths.groupby("dataset", sort=False):
        figure, (axes,) = new_figure()
        _draw_curves(axes, rows, "seconds", "accuracy")
        _mark_chance(axes, run, str(dataset))
        axes.set_xlabel("length of the correlation window (s)")
        legend(figure, axes)
        caption = (
            f"{dataset}: models that were fitted on whole trials classify only the first seconds "
            "of each test trial. Lines are means over subjects, and faint lines are the first "
            "model's single subjects."
        )
        charts.append(Chart(figure, caption, name=str(dataset)))
    return Section("Accuracy against window length", charts)


def _learning_curve_parts(run: Run, dataset: str, rows: pd.DataFrame) -> Iterator[Part]:
    metric = str(run.results.loc[run.results["dataset"] == dataset, "metric"].iloc[0])
    means = _learning_points(rows, bounds_of(metric))
    caption = (
        f"{dataset}: each fold is fitted on a part of its training trials and scored on the same "
        "test trials. The last point uses all training trials. Values are means over subjects, "
        "with 95 % intervals."
    )
    if (means["trials"] == 0).any():
        caption += " At 0, a model has seen no trial of the subject, labelled or not."
    yield Chart(
        _learning_figure(means, metric_name(metric)),
        caption + shown_of(means["model"].nunique(), MOST_CURVES),
        name=dataset,
    )
    table = means.rename(columns={"value": metric_name(metric)})
    yield Table(
        table, f"{dataset}: the learning curve's values.", folded=True, name=f"{dataset} values"
    )


def _learning_points(rows: pd.DataFrame, bounds: Bounds) -> pd.DataFrame:
    """Return the points of each model's curve: the mean over subjects, with its interval."""
    # Subjects have different numbers of trials, so their last points are merged at the median.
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
    columns = ["model", "trials", "subjects", "value", "95 % low", "95 % high"]
    return pd.DataFrame(found, columns=columns)


def _learning_figure(means: pd.DataFrame, metric: str) -> Figure:
    figure, (axes,) = new_figure()
    for index, (model, curve) in enumerate(list(means.groupby("model", sort=False))[:MOST_CURVES]):
        axes.plot(curve["trials"], curve["value"], label=model, **points(index) | line(index))
        band = curve["trials"], curve["95 % low"], curve["95 % high"]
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


def _time_course_chart(run: Run, dataset: str, rows: pd.DataFrame) -> Chart:
    figure, (accuracy, kappa) = new_figure(1, 2, (9.4, 2.8))
    for axes, score in ((accuracy, "accuracy"), (kappa, "kappa")):
        _draw_curves(axes, rows, "time", score)
        axes.set_xlabel("seconds from the cue")
    _mark_chance(accuracy, run, dataset)
    kappa.axhline(0, color=GREY, linewidth=1)
    legend(figure, accuracy)
    caption = f"{dataset}: means over subjects. Faint lines are the first model's subjects."
    return Chart(figure, caption, name=dataset)


def _feedback_table(run: Run, feedback: pd.DataFrame) -> Table:
    periods = feedback.groupby([*_SUBJECT, "start", "stop"], sort=False)["accuracy"].mean()
    offline = run.results.groupby(_SUBJECT)["accuracy"].mean()
    table = periods.reset_index(name="in the period").join(offline.rename("offline"), on=_SUBJECT)
    caption = (
        "The accuracy of the unchanged classifier, with its output averaged from start to stop "
        "seconds after the cue. These are the same held-out trials, not a later session"
    )
    if not (screened := table[table["task"] == "left_right"]).empty:
        passed = screened.groupby(["pipeline", "subject"])["offline"].max() > SCREEN
        table = table.join(passed.rename("goes online"), on=["pipeline", "subject"])
        caption += (
            f". The column 'goes online' says whether a subject scores above {100 * SCREEN:.0f} % "
            "on left against right"
        )
    table = table.drop(columns="task").rename(columns={"pipeline": "model"})
    return Table(without_constant(table, "dataset"), caption, name="accuracy")


def _draw_curves(axes: Axes, rows: pd.DataFrame, x: str, y: str) -> None:
    """Draw each model's mean over subjects, and the first model's subjects as faint lines."""
    for index, (model, own) in enumerate(list(rows.groupby("pipeline", sort=False))[:MOST_CURVES]):
        # Subjects at other sampling rates have slightly other times.
        by_subject = own.groupby([own[x].round(3), "subject"])[y].mean().unstack()
        by_subject = by_subject.interpolate("index", limit_area="inside")
        if index == 0 and by_subject.shape[1] > 1:
            axes.plot(by_subject, color=colour(0), alpha=0.25, linewidth=0.7)
        axes.plot(by_subject.mean(axis=1), label=str(model), linewidth=1.8, **line(index))
    axes.set_ylabel(y)
    axes.grid()


def _mark_chance(axes: Axes, run: Run, dataset: str) -> None:
    level = run.results.loc[run.results["dataset"] == dataset, "chance_accuracy"].mean()
    axes.axhline(level, color=GREY, linestyle="--", linewidth=1, label="chance, at p = 0.05")
