"""Self-paced commands: attempts caught against false commands, their latency, and a timeline."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from rolandic.common.arrays import Array
from rolandic.evaluation.commands.detector import (
    FALSE,
    HIT,
    REPEAT,
    describe_rates,
    random_hit_rate,
)
from rolandic.report.estimates import shown_of
from rolandic.report.page import Chart, Paragraph, Part, Section, Table
from rolandic.report.sections.rows import MOST_CURVES, rows_like, without_controls
from rolandic.report.style import GREY, PAGE_WIDTH, colour, legend, line, new_figure, points
from rolandic.results.run_folder import Run
from rolandic.results.statistics.cohorts import Cohort, on_cohort

_MOST_HEADLINES = 3
_HEADINGS = {
    "hit_rate": "attempts caught",
    "false_per_minute": "false commands a minute",
    "latency": "latency (s)",
    "random_hit_rate": "caught by random commands",
}
_UNIT = ["dataset", "pipeline", "subject", "session", "seed"]
_MARKS = {HIT: ("v", colour(2)), REPEAT: ("v", GREY), FALSE: ("X", colour(1))}
_METHOD = (
    "The decoder ran over the whole test signal, with a threshold that was set on held-out "
    "training signal. An attempt is caught if the decoder gives the command of the cued class "
    "during it. Any other command is false, and false commands are counted per minute of idle "
    "time. The latency is each subject's median time from the cue to the command. The other "
    "sections of this page score single labelled windows of the same signal."
)


def headlines(cohorts: Sequence[Cohort]) -> Iterator[str]:
    """Yield a sentence for the verdict on how the leading model's commands fare in use."""
    for cohort in cohorts[:_MOST_HEADLINES]:
        if "hit_rate" in cohort.rows and cohort.contenders:
            best = cohort.contenders[0]
            rows = cohort.rows[cohort.rows["label"] == best]
            means = rows.groupby("subject")[list(_HEADINGS)].mean().mean()
            if text := describe_rates({name: float(means[name]) for name in _HEADINGS}):
                yield f"The commands of {best}{on_cohort(cohort, cohorts)}: {text}."


def section(run: Run) -> Section | None:
    if run.table("command_curves").empty:
        return None
    parts: list[Part] = [Paragraph(_METHOD)]
    for dataset, rows in run.results.dropna(subset="threshold").groupby("dataset", sort=False):
        parts += _parts(run, str(dataset), rows)
    return Section("Self-paced commands", parts)


def _parts(run: Run, dataset: str, rows: pd.DataFrame) -> Iterator[Part]:
    rows = rows.astype(dict.fromkeys(_HEADINGS, float))
    by_subject = rows.groupby(["pipeline", "subject"], sort=False)[list(_HEADINGS)].mean()
    means = by_subject.groupby("pipeline", sort=False).mean()
    headings = {"pipeline": "model", **_HEADINGS}
    table = means.reset_index().rename(columns=headings)
    yield Table(table, f"{dataset}: means over subjects", name=f"means {dataset}")
    curves = without_controls(run, "command_curves")
    if len(curves := curves[curves["dataset"] == dataset]):
        yield Chart(
            _trade_off(curves, means),
            f"{dataset}: each marker is a model's result at the thresholds that were set in "
            "training. Each line shows what other thresholds would have given on the test signal, "
            "which could not be known in advance. Values are means over subjects."
            + shown_of(len(means), MOST_CURVES),
            name=f"trade-off {dataset}",
        )
        # A typical subject of the best model, not a flattering one.
        best = means["hit_rate"][curves["pipeline"].unique()].fillna(0).idxmax()
        own = rows[rows["pipeline"] == best].sort_values("hit_rate", kind="stable")
        yield _timeline(run, own.iloc[(len(own) - 1) // 2])
    each = by_subject.reset_index().rename(columns=headings)
    yield Table(
        each, f"{dataset}: each subject's commands", folded=True, name=f"by subject {dataset}"
    )


def _at_rates(curve: pd.DataFrame, rates: Array) -> pd.DataFrame:
    """Read one unit's curve at the lowest threshold that keeps to each false-command rate."""
    curve = curve.sort_values("threshold", ascending=False)
    reached = curve["false_per_minute"].fillna(0).cummax().to_numpy()
    found = curve.iloc[(np.searchsorted(reached, rates, side="right") - 1).clip(0)]
    return found[["hit_rate", "latency"]].astype(float).set_axis(rates)


def _trade_off(curves: pd.DataFrame, means: pd.DataFrame) -> Figure:
    figure, (caught, delay) = new_figure(1, 2, (PAGE_WIDTH, 3.6), sharex=True)
    rates = np.linspace(0, max(3.0, 1.5 * means["false_per_minute"].fillna(0).max()), 61)
    models = list(curves.groupby("pipeline", sort=False))
    for index, (model, own) in enumerate(models[:MOST_CURVES]):
        units = {key: _at_rates(unit, rates) for key, unit in own.groupby(_UNIT[2:], dropna=False)}
        mean = pd.concat(units).groupby(level=[0, -1]).mean().groupby(level=1).mean()
        result = means.loc[str(model)]
        for axes, column in ((caught, "hit_rate"), (delay, "latency")):
            axes.plot(mean[column], label=str(model), **line(index))
            axes.plot(result["false_per_minute"], result[column], markersize=9, **points(index))
    luck = random_hit_rate(rates, curves["attempt_seconds"].max(), curves["movements"].min())
    caught.plot(rates, luck, color=GREY, linestyle=":", label="random commands")
    caught.yaxis.set_major_formatter(PercentFormatter(1))
    caught.set(ylabel=_HEADINGS["hit_rate"], ylim=(0, 1.03))
    delay.set_ylabel("latency from the cue (s)")
    delay.set_ylim(0, 1.25 * delay.get_ylim()[1])
    for axes in (caught, delay):
        axes.set_xlabel(_HEADINGS["false_per_minute"])
        axes.grid()
    legend(figure, caught)
    return figure


def _timeline(run: Run, unit: pd.Series) -> Chart:
    stretch = rows_like(run.table("command_timeline"), unit, _UNIT).dropna(axis=1, how="all")
    figure, (axes,) = new_figure(size=(PAGE_WIDTH, 3.0))
    _draw_evidence(axes, stretch)
    axes.axhline(unit["threshold"], color="black", linestyle="--", linewidth=1, label="threshold")
    if len(commands := rows_like(run.table("commands"), unit, _UNIT)):
        commands = commands[commands["run"] == stretch["run"].iloc[0]]
        for outcome, own in commands[commands["time"] <= stretch["time"].max()].groupby("outcome"):
            marker, ink = _MARKS[str(outcome)]
            heights, label = np.full(len(own), 1.08), f"command: {outcome}"
            axes.plot(own["time"], heights, marker, color=ink, markersize=8, label=label)
    axes.set(xlabel="seconds into the run", ylabel="probability", ylim=(0, 1.15), xmargin=0.005)
    legend(figure, axes)
    return Chart(
        figure,
        f"{unit['dataset']}: the start of the test for {unit['pipeline']} and subject "
        f"{unit['subject']}, whose hit rate is the median. Shaded spans are attempts.",
        name=f"timeline {unit['dataset']}",
    )


def _draw_evidence(axes: Axes, stretch: pd.DataFrame) -> None:
    # A row of NaN breaks the line where windows are missing.
    steps = stretch["time"].diff()
    gaps = stretch.loc[steps > 1.5 * steps.median(), ["time"]] - steps.median()
    stretch = pd.concat([stretch, gaps]).sort_values("time")
    asked = stretch["attempt"] if "attempt" in stretch else pd.Series("", stretch.index)
    for index, column in enumerate(name for name in stretch if name.startswith("p_")):
        movement, ink = column.removeprefix("p_"), colour((0, 3, 4, 5, 6)[index % 5])
        dashes = line(index)["linestyle"]
        axes.plot(stretch["time"], stretch[column], color=ink, ls=dashes, lw=1.1, label=movement)
        during = (asked.astype(str) == movement).to_numpy()
        axes.fill_between(stretch["time"], 0, 1, during, color=ink, alpha=0.15, linewidth=0)
