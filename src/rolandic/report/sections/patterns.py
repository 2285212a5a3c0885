"""Scalp patterns of spatial filters: by subject, or by band for a filter bank."""

import pandas as pd

from rolandic.report.decoding import without_controls
from rolandic.report.parts import Chart, Paragraph, Part, Section
from rolandic.report.style import new_figure, wrapped
from rolandic.results.run_folder import Run

_MOST_CHARTS, _MOST_SUBJECTS, _MOST_BANDS, _MOST_COMPONENTS = 6, 8, 12, 4
_CHOSEN_BANDS = 2  # a model with more is a filter bank
_INTRODUCTION = (
    "A pattern shows where a spatial filter's output appears on the scalp, so it points to the "
    "source; the filter's own weights mostly cancel noise. Each map comes from one fold's training "
    "trials and is scaled to its peak, in red. A row named after a class shows the source whose "
    "power falls most in that class: for two classes, CSP's first and last patterns. A hand should "
    "show over the opposite hemisphere; a peak at the rim suggests eyes or muscles. patterns.csv "
    "has every subject."
)


def patterns_section(run: Run) -> Section | None:
    patterns = without_controls(run, "patterns")
    if patterns.empty:
        return None
    from rolandic.report.scalp import can_map, position_notes

    channels = list(patterns["channel"].unique())
    if not can_map(channels):
        return Section("Scalp patterns", position_notes(channels))
    shown = patterns[~patterns["pipeline"].isin(_repeats(run.results))]
    groups = [rows for _, rows in shown.groupby(["dataset", "pipeline"], sort=False)]
    parts: list[Part] = [Paragraph(_INTRODUCTION), *position_notes(channels)]
    parts += [_pattern_chart(run, rows) for rows in groups[:_MOST_CHARTS]]
    if len(groups) > _MOST_CHARTS:
        parts.append(Paragraph(f"The first {_MOST_CHARTS} of {len(groups)} models are drawn."))
    return Section("Scalp patterns", parts)


def _repeats(results: pd.DataFrame) -> pd.Series:
    """Return the variants of models that also ran plain, whose maps would be much the same."""
    plain = results["variant"].isna() | (results["variant"] == "")
    return results.loc[~plain & results["model"].isin(results.loc[plain, "model"]), "pipeline"]


def _pattern_chart(run: Run, rows: pd.DataFrame) -> Chart:
    dataset, model = rows.iloc[0][["dataset", "pipeline"]]
    fits = _best_fits(run, rows)
    if fits[0]["band"].nunique() > _CHOSEN_BANDS:
        columns = list(fits[0].groupby("band", sort=False))[:_MOST_BANDS]
        what = f"each band of subject {fits[0]['subject'].iloc[0]}, who scored best"
    else:
        firsts = [fit[fit["band"] == fit["band"].iloc[0]] for fit in fits[:_MOST_SUBJECTS]]
        columns = [
            (f"{wrapped(x['subject'].iloc[0], 12, 1)}\n{x['band'].iloc[0]}", x) for x in firsts
        ]
        what = "subjects from the best score down"
        if len(fits) > _MOST_SUBJECTS:
            what += f", the first {_MOST_SUBJECTS} of {len(fits)}"
    return _maps(columns, f"{model} on {dataset}: {what}.")


def _best_fits(run: Run, rows: pd.DataFrame) -> list[pd.DataFrame]:
    """Return each subject's rows from its best session and seed, the best subject first."""
    key = ["dataset", "pipeline", "subject", "session", "seed"]
    scored = rows.merge(run.results[[*key, "score"]].drop_duplicates(key), on=key)
    ranked = scored.sort_values("score", ascending=False, kind="stable")
    fits: dict[str, pd.DataFrame] = {}
    for (subject, *_), fit in ranked.groupby(key[2:], sort=False):
        fits.setdefault(subject, fit)
    return list(fits.values())


def _maps(columns: list[tuple[str, pd.DataFrame]], caption: str) -> Chart:
    from rolandic.report.scalp import draw_scalp

    components = list(columns[0][1]["component"].unique())[:_MOST_COMPONENTS]
    side = 1.05 if len(columns) > 4 else 1.5
    size = (0.4 + side * len(columns), 0.4 + side * len(components))
    figure, all_axes = new_figure(len(components), len(columns), size)
    for index, axes in enumerate(all_axes):
        row, column = divmod(index, len(columns))
        title, rows = columns[column]
        pattern = rows[rows["component"] == components[row]]
        draw_scalp(axes, pattern["weight"].to_numpy(), list(pattern["channel"]), limit=1)
        if row == 0:
            axes.set_title(title, fontsize=9)
        if column == 0:
            axes.set_ylabel(wrapped(components[row], 12, 2), fontsize=9)
    return Chart(figure, caption)
