"""The sections on decoded trajectories: their scores, the arms' states, and stability over days."""

from collections.abc import Iterator
from functools import partial
from itertools import chain

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from rolandic.data.tasks.arm_states import STILL
from rolandic.evaluation.protocols import Protocol
from rolandic.evaluation.variants import FIRST_SESSION
from rolandic.report import style
from rolandic.report.page import Chart, Paragraph, Part, Section, Table, without_constant
from rolandic.report.sections.rows import (
    axis_names,
    by_subject,
    drawn,
    rows_like,
    without_first_session_control,
)
from rolandic.results.run_folder import Run
from rolandic.results.statistics.comparisons import STUDY_ALPHA, axis_tests, trend
from rolandic.results.statistics.controls import without_variant

_SECONDS = 30
_MOST_AXES, _MOST_MODELS = 8, 4
# Colour alone tells the states apart, so these also differ in lightness.
_STATE_COLOURS = {
    STILL: "#e6e6e6",
    "left": style.colour(5),
    "right": style.colour(4),
    "both": style.colour(6),
    "moving": style.colour(5),
}
_OWN, _CHANGE = "r", "change in r"
_TITLES = {_OWN: "Each session's own score", _CHANGE: "The first session's model"}

# A table (sessions, r of each axis and their mean) for each quantity and model.
_Courses = dict[str, dict[str, pd.DataFrame]]


def trajectories_section(run: Run) -> Section | None:
    results = without_first_session_control(run.results)
    if not axis_names(results):
        return None
    subjects = by_subject(results.dropna(subset="rmse"), "protocol")
    return Section("Trajectories", drawn(subjects, partial(_trajectory_parts, run), "results"))


def states_section(run: Run) -> Section | None:
    if (scores := run.table("state_scores")).empty:
        return None
    keys = ["dataset", "subject", "pipeline", "problem"]
    sessions = scores.groupby([*keys, "session"], sort=False).mean(numeric_only=True)
    summary = sessions.groupby(keys, sort=False).agg(
        **{
            "sessions": ("accuracy", "size"),
            "accuracy": ("accuracy", "mean"),
            "accuracy SD": ("accuracy", "std"),
            "commonest state": ("chance_accuracy", "mean"),
            "F1": ("f1", "mean"),
            "F1 SD": ("f1", "std"),
        }
    )
    table = summary.dropna(axis="columns", how="all").reset_index()
    caption = (
        "The state classifier on held-out windows, over sessions. F1 is the mean over states. The "
        "column 'commonest state' is the accuracy of always predicting the most common state"
    )
    table = without_constant(table, "dataset").rename(columns={"pipeline": "model"})
    return Section("Movement states", [Table(table, caption, name="scores")])


def stability_section(run: Run) -> Section | None:
    if not axis_names(run.results):
        return None
    subjects = by_subject(run.results.dropna(subset="rmse"))
    subjects = [(name, rows) for name, rows in subjects if rows["session"].nunique() > 1]
    parts = drawn(subjects, partial(_stability_parts, run), "results")
    return Section("Stability", parts) if subjects else None


def _trajectory_parts(run: Run, name: str, results: pd.DataFrame) -> list[Part]:
    return [*_course(run, results, name), *_scores(results, name)]


def _excerpt(table: pd.DataFrame, session: pd.Series) -> pd.DataFrame:
    """Return every model's rows from the first seconds of one session."""
    keys = ["dataset", "subject", "protocol", "seed", "session"]
    rows = without_first_session_control(rows_like(table, session, keys))
    if rows.empty:
        return rows
    rows = rows[rows["run"] == rows["run"].iloc[0]]
    return rows[rows["onset"] <= rows["onset"].min() + _SECONDS]


def _course(run: Run, results: pd.DataFrame, name: str) -> Iterator[Chart]:
    session = results.iloc[0]
    if (predictions := _excerpt(run.table("predictions"), session)).empty:
        return
    models = list(predictions.groupby("pipeline", sort=False))[:_MOST_MODELS]
    names = axis_names(results)[:_MOST_AXES]
    strips = _state_strips(models[0][1], _excerpt(run.table("states"), session))
    heights = [1.0 if len(names) > 2 else 2.0] * len(names) + [0.3 * len(strips)]
    figure, axes = style.new_figure(
        len(heights), 1, (style.PAGE_WIDTH, sum(heights) + 0.8), sharex=True, height_ratios=heights
    )
    for panel, axis in zip(axes, names, strict=False):
        for index, (model, rows) in enumerate(models):
            course = _with_gaps(rows, f"predicted_{axis}")
            panel.plot(*course, linewidth=0.9, label=model, **style.line(index))
        observed = _with_gaps(models[0][1], f"true_{axis}")
        panel.plot(*observed, color="black", linewidth=1.3, label="observed")
        panel.set_ylabel(style.wrapped(axis, 12, 2), fontsize=9)
    _draw_states(axes[-1], strips)
    style.legend(figure, axes[0])
    yield Chart(
        figure,
        f"Held-out predictions at the start of session {session['session']} of "
        f"{name}, with the movement states beneath.",
        name=f"predictions {name}",
    )


def _with_gaps(rows: pd.DataFrame, column: str) -> tuple[np.ndarray, np.ndarray]:
    """Return times and values, with NaN to break the line wherever windows were left out."""
    times, values = rows["onset"].to_numpy(), rows[column].to_numpy()
    gaps = np.flatnonzero(np.diff(times) > 1.5 * rows["onset"].diff().median()) + 1
    return np.insert(times, gaps, np.nan), np.insert(values, gaps, np.nan)


def _state_strips(predictions: pd.DataFrame, states: pd.DataFrame) -> dict[str, pd.Series]:
    """Return the state at each onset, as observed and as each classifier decoded it."""
    if states.empty:
        return {"observed": predictions.set_index("onset")["state"]}
    models = list(states.set_index("onset").groupby("pipeline", sort=False))[:_MOST_MODELS]
    return {"observed": models[0][1]["state"]} | {str(m): rows["decoded"] for m, rows in models}


def _draw_states(axes: Axes, strips: dict[str, pd.Series]) -> None:
    handles = {}
    for row, states in enumerate(strips.values()):
        times = states.index.to_series()
        step = times.diff().median()
        spells = ((states != states.shift()) | (times.diff() > 1.5 * step)).cumsum()
        for state, ink in _STATE_COLOURS.items():
            spans = times[states == state].groupby(spells[states == state]).agg(["min", "max"])
            if len(spans):
                bars = [(start - step / 2, stop - start + step) for start, stop in spans.to_numpy()]
                handles[state] = axes.broken_barh(bars, (row - 0.4, 0.8), facecolor=ink)
    axes.set_yticks(range(len(strips)), [style.wrapped(name, 20, 1) for name in strips])
    axes.set_ylim(len(strips) - 0.5, -0.5)
    axes.set_xlabel("time (s)")
    axes.figure.legend(
        handles.values(), handles, loc="outside lower center", ncols=4, frameon=False, fontsize=9
    )


def _scores(results: pd.DataFrame, name: str) -> Iterator[Part]:
    names = axis_names(results)
    sessions = results.groupby(["pipeline", "session"], sort=False)
    metrics = {
        label: sessions[[f"{metric}_{axis}" for axis in names]].mean().set_axis(names, axis=1)
        for metric, label in (("r", "r"), ("r2", "R²"), ("rmse", "RMSE"))
    }
    tests = axis_tests(metrics["r"])
    yield _axis_chart(metrics["r"], tests, name)
    means = {k: v.groupby("pipeline", sort=False).mean().stack() for k, v in metrics.items()}
    table = pd.DataFrame(means).rename_axis(["model", "axis"]).reset_index()
    caption = f"Scores by axis for {name}; RMSE is in the targets' units"
    yield Table(table, caption, folded=True, name=f"scores by axis {name}")
    if len(tests):
        yield Table(
            tests.rename(columns={"low": "95 % low", "high": "95 % high"}),
            f"The first model's r minus the second's for {name}: paired t-tests over sessions",
            name=f"tests by axis {name}",
        )
    elif results["pipeline"].nunique() > 1:
        yield Paragraph(f"The tests by axis need several sessions, and {name} has only one.")


def _axis_chart(r: pd.DataFrame, tests: pd.DataFrame, name: str) -> Chart:
    figure, (axes,) = style.new_figure()
    models = r.groupby("pipeline", sort=False)
    places, width = np.arange(r.shape[1]), 0.6 / len(models)
    for index, (model, rows) in enumerate(models):
        shift = (index - (len(models) - 1) / 2) * width
        mean, error = rows.mean(), rows.sem()
        axes.vlines(places + shift, mean - error, mean + error, style.colour(index))
        axes.plot(places + shift, mean, label=model, **style.points(index))
    for axis in tests.loc[tests["Bonferroni p"] < STUDY_ALPHA, "axis"].unique():
        place = r.columns.get_loc(axis)
        axes.text(place, 0.93, "*", ha="center", fontsize=14, transform=axes.get_xaxis_transform())
    axes.axhline(0, color=style.GREY, linewidth=0.8)
    axes.set_ylim(top=1.1)
    axes.set_ylabel("Pearson r")
    axes.grid(axis="y")
    style.name_ticks(axes, list(r.columns))
    style.legend(figure, axes)
    return Chart(
        figure,
        f"r by axis for {name}: the mean over sessions and its standard error. A star marks a "
        f"difference between models at a Bonferroni-corrected p < {STUDY_ALPHA}.",
        name=f"r by axis {name}",
    )


def _stability_parts(run: Run, name: str, results: pd.DataFrame) -> Iterator[Part]:
    dated = "day" in results and results["day"].notna().all()
    if not dated:
        results = results.assign(day=pd.factorize(results["session"])[0] + 1)
    days, unit = results.groupby("session")["day"].first(), "day" if dated else "session"
    courses = _courses(results, days)
    yield _course_chart(courses, days, unit, name)
    rows = [
        (quantity, model, axis, len(table), *trend(days[table.index].to_numpy(), r.to_numpy()))
        for quantity, models in courses.items()
        for model, table in models.items()
        for axis, r in table.items()
    ]
    if len(spectra := _spectra(run.table("spectra"), results.iloc[0], days)):
        yield _spectrum_chart(spectra, days, unit, name)
        level = trend(days[spectra.index].to_numpy(), spectra.mean(axis="columns").to_numpy())
        rows.append(("mean power in dB", "", "", len(spectra), *level))
    columns = ["quantity", "model", "axis", "sessions", "rho", "p"]
    trends = pd.DataFrame(rows, columns=columns).dropna()
    if len(trends):
        overall = trends["axis"].isin(["mean", ""])
        caption = f"Spearman's test for a trend over sessions, for {name}"
        yield Table(trends[overall].drop(columns="axis"), caption, name=f"trends {name}")
        caption = f"Each axis's trend over sessions for {name}, by Spearman's test, uncorrected"
        yield Table(trends[~overall], caption, folded=True, name=f"trends by axis {name}")


def _courses(results: pd.DataFrame, days: pd.Series) -> _Courses:
    columns = {"r": "mean"} | {f"r_{axis}": axis for axis in axis_names(results)}
    courses: _Courses = {_OWN: {}, _CHANGE: {}}
    for (pipeline, protocol), rows in results.groupby(["pipeline", "protocol"], sort=False):
        table = rows.groupby("session", sort=False)[list(columns)].mean().rename(columns=columns)
        table = table.loc[days[table.index].sort_values(kind="stable").index]
        model = without_variant(str(pipeline), FIRST_SESSION.name)
        carried = Protocol.named(protocol).carries_one_model or model != pipeline
        courses[_CHANGE if carried else _OWN][model] = table
    for model, table in courses[_CHANGE].items():
        courses[_CHANGE][model] = table - courses[_OWN].get(model, table).iloc[0]
    return {quantity: models for quantity, models in courses.items() if models}


def _course_chart(courses: _Courses, days: pd.Series, unit: str, name: str) -> Chart:
    figure, panels = style.panels(len(courses), (4.8, 3.0), sharex=True)
    order = list(dict.fromkeys(chain.from_iterable(courses.values())))
    for axes, (quantity, models) in zip(panels, courses.items(), strict=True):
        for model, table in models.items():
            look = style.points(order.index(model)) | style.line(order.index(model))
            axes.plot(days[table.index], table["mean"], label=model, **look)
        axes.axhline(0, color=style.GREY, linewidth=0.8)
        axes.set(xlabel=unit, ylabel=f"mean {quantity}")
        axes.set_title(_TITLES[quantity], fontsize=10)
        axes.grid(axis="y")
    style.legend(figure, panels[0])
    baseline = "the first session's own r" if _OWN in courses else "the earliest session tested"
    change = f" The change is measured from {baseline}." if _CHANGE in courses else ""
    caption = f"r over the sessions of {name}, averaged over axes.{change}"
    return Chart(figure, caption, name=f"r by session {name}")


def _spectra(table: pd.DataFrame, subject: pd.Series, days: pd.Series) -> pd.DataFrame:
    """Return the subject's power in dB, as (sessions, frequencies)."""
    if (rows := rows_like(table, subject, ["dataset", "subject"])).empty:
        return rows
    return rows[rows["session"].isin(days.index)].pivot_table("power_db", "session", "frequency")


def _spectrum_chart(spectra: pd.DataFrame, days: pd.Series, unit: str, name: str) -> Chart:
    figure, (axes,) = style.new_figure(size=(7.0, 3.0))
    scale = ScalarMappable(Normalize(days.min(), days.max()))
    for session, levels in spectra.iterrows():
        axes.plot(levels.index, levels, color=scale.to_rgba(days[session]), linewidth=1)
    axes.set(xlabel="frequency (Hz)", ylabel="power (dB re 1 µV²/Hz)")
    figure.colorbar(scale, ax=axes, label=unit)
    caption = f"Each session's spectrum after preprocessing, over {name}'s channels."
    return Chart(figure, caption, name=f"spectra {name}")
