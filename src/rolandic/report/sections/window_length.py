"""Accuracy against the length of the window in which plane regression correlates."""

import pandas as pd

from rolandic.report.parts import Chart, Section
from rolandic.report.sections.time_course import draw_curves, mark_chance
from rolandic.report.style import legend, new_figure
from rolandic.results.run_folder import Run


def window_length_section(run: Run) -> Section | None:
    lengths = run.table("window_length")
    if lengths.empty:
        return None
    by_dataset = lengths.groupby("dataset", sort=False)
    charts = [_window_length_chart(run, str(name), rows) for name, rows in by_dataset]
    return Section("Accuracy against window length", charts)


def _window_length_chart(run: Run, dataset: str, rows: pd.DataFrame) -> Chart:
    figure, (axes,) = new_figure()
    draw_curves(axes, rows, "seconds", "accuracy")
    mark_chance(axes, run, dataset)
    axes.set_xlabel("length of the correlation window (s)")
    legend(figure, axes)
    return Chart(
        figure,
        f"{dataset}: models fitted on whole trials decide on the first seconds of each test trial. "
        "Means over subjects; faint lines are the first model's subjects.",
    )
