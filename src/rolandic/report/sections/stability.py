"""Whether the signal and the decoders last: r, its change and the spectrum against days."""

from collections.abc import Iterator
from itertools import chain

import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from rolandic.evaluation.protocols import Protocol
from rolandic.evaluation.variants import FIRST_SESSION
from rolandic.report import style
from rolandic.report.page import Chart, Part, Section, Table
from rolandic.report.sections.rows import axis_names, by_subject, drawn, not_drawn, rows_like
from rolandic.results.run_folder import Run
from rolandic.results.statistics.controls import without_variant
from rolandic.results.statistics.trajectories import trend

_OWN, _CHANGE = "r", "change in r"
_TITLES = {_OWN: "Each session's own score", _CHANGE: "The first session's model"}

# A table (sessions, r of each axis and their mean) for each quantity and model.
Courses = dict[str, dict[str, pd.DataFrame]]


def stability_section(run: Run) -> Section | None:
    if not axis_names(run.results):
        return None
    subjects = by_subject(run.results.dropna(subset="rmse"))
    subjects = [(name, rows) for name, rows in subjects if rows["session"].nunique() > 1]
    parts = chain.from_iterable(_parts(run, rows, name) for name, rows in drawn(subjects))
    return Section("Stability", [*parts, *not_drawn(subjects, "results")]) if subjects else None


def _parts(run: Run, results: pd.DataFrame, name: str) -> Iterator[Part]:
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
        yield Table(trends[overall].drop(columns="axis"), caption)
        yield Table(trends[~overall], "The same for each axis, uncorrected", folded=True)


def _courses(results: pd.DataFrame, days: pd.Series) -> Courses:
    columns = {"r": "mean"} | {f"r_{axis}": axis for axis in axis_names(results)}
    courses: Courses = {_OWN: {}, _CHANGE: {}}
    for (pipeline, protocol), rows in results.groupby(["pipeline", "protocol"], sort=False):
        table = rows.groupby("session", sort=False)[list(columns)].mean().rename(columns=columns)
        table = table.loc[days[table.index].sort_values(kind="stable").index]
        model = without_variant(str(pipeline), FIRST_SESSION.name)
        carried = Protocol.named(protocol).carries_one_model or model != pipeline
        courses[_CHANGE if carried else _OWN][model] = table
    for model, table in courses[_CHANGE].items():
        courses[_CHANGE][model] = table - courses[_OWN].get(model, table).iloc[0]
    return {quantity: models for quantity, models in courses.items() if models}


def _course_chart(courses: Courses, days: pd.Series, unit: str, name: str) -> Chart:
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
    return Chart(figure, f"r over the sessions of {name}, averaged over axes.{change}")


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
    return Chart(figure, f"Each session's spectrum after preprocessing, over {name}'s channels.")
