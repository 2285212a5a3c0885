"""Accuracy and kappa along the trial, and in the period that would drive online feedback."""

import pandas as pd
from matplotlib.axes import Axes

from rolandic.report.decoding import MOST_CURVES, without_controls
from rolandic.report.parts import Chart, Heading, Paragraph, Part, Section, Table
from rolandic.report.style import GREY, colour, legend, line, new_figure
from rolandic.report.tables import without_constant
from rolandic.results.run_folder import Run
from rolandic.results.statistics.controls import SCREEN

_SUBJECT = ["dataset", "task", "pipeline", "subject"]


def time_course_section(run: Run) -> Section | None:
    course = run.table("time_course")
    if course.empty:
        return None
    parts: list[Part] = [
        Paragraph(
            "Each fold's classifier is trained on the one segment with the best kappa, and then "
            "applied to every segment of its test trials. The peak of a curve is itself a choice "
            "made on test trials, so quote the scores above instead."
        ),
    ]
    for dataset, rows in course.groupby("dataset", sort=False):
        parts.append(_time_course_chart(run, str(dataset), rows))
    if not (feedback := without_controls(run, "feedback")).empty:
        parts += [Heading("The online step"), _feedback_table(run, feedback)]
    return Section("Accuracy against time", parts)


def _time_course_chart(run: Run, dataset: str, rows: pd.DataFrame) -> Chart:
    figure, (accuracy, kappa) = new_figure(1, 2, (9.4, 2.8))
    for axes, score in ((accuracy, "accuracy"), (kappa, "kappa")):
        draw_curves(axes, rows, "time", score)
        axes.set_xlabel("seconds from the cue")
    mark_chance(accuracy, run, dataset)
    kappa.axhline(0, color=GREY, linewidth=1)
    legend(figure, accuracy)
    return Chart(
        figure, f"{dataset}: means over subjects. Faint lines are the first model's subjects."
    )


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
        caption += f". A subject goes online above {100 * SCREEN:.0f} % on left against right"
    table = table.drop(columns="task").rename(columns={"pipeline": "model"})
    return Table(without_constant(table, "dataset"), caption)


def draw_curves(axes: Axes, rows: pd.DataFrame, x: str, y: str) -> None:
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


def mark_chance(axes: Axes, run: Run, dataset: str) -> None:
    level = run.results.loc[run.results["dataset"] == dataset, "chance_accuracy"].mean()
    axes.axhline(level, color=GREY, linestyle="--", linewidth=1, label="chance, at p = 0.05")
