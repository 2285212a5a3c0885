"""What the models found in each subject: their bands, delays, segments and scalp patterns."""

import re

import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from rolandic.common.text import natural_key
from rolandic.evaluation.variants import Variant
from rolandic.report.estimates import shown_of
from rolandic.report.page import Chart, Paragraph, Part, Section, Table, without_constant
from rolandic.report.sections.rows import without_controls
from rolandic.report.style import DIVERGING, SEQUENTIAL, name_ticks, new_figure, panels, wrapped
from rolandic.results.run_folder import Run

_CHOICE = re.compile(r"selected_(?!weight_(?!decay$))")  # an ensemble's weights are no choices
_UNITS = {"delay": "delay (s)", "segment": "segment (s)"}
_MOST_CHARTS, _MOST_SUBJECTS, _MOST_BANDS, _MOST_COMPONENTS = 6, 8, 12, 4
_MOST_VALUES = 4
_CHOSEN_BANDS = 2  # a model with more is a filter bank
_INTRODUCTION = (
    "A pattern shows where a spatial filter's output appears on the scalp, so it points to the "
    "source. (The filter's own weights mostly cancel noise, and are not shown.) Each map comes "
    "from one fold's training trials, and is scaled so that its peak is red. A row that is named "
    "after a class shows the source whose power falls most in that class. For two classes, these "
    "are CSP's first and last patterns. A hand movement should appear over the opposite "
    "hemisphere. A peak at the rim suggests eye or muscle activity. patterns.csv has the patterns "
    "of every subject."
)


def choices_section(run: Run) -> Section | None:
    folds = without_controls(run, "folds")
    choices = [name for name in folds if _CHOICE.match(name)]
    if not choices:
        return None
    folds = folds.dropna(subset=choices, how="all")
    parts: list[Part] = [
        Paragraph(
            "Each fold chooses these values from its own training trials, so agreement between "
            "folds shows how stable a choice is. An optimistic variant chooses once, from the test "
            "trials' scores. For FBCSP, the band is that of the most informative feature. A "
            "segment is named by its midpoint, in seconds from the cue. folds.csv has every fold's "
            "choice."
        ),
        Table(
            without_constant(_most_common(folds, choices), "dataset"),
            "The most common choices of each model, with the share of all folds that made them",
            name="most common",
        ),
    ]
    if "selected_band" in choices:
        parts += _band_chart(folds.dropna(subset="selected_band"))
    return Section("What the models chose", parts)


def _most_common(folds: pd.DataFrame, choices: list[str]) -> pd.DataFrame:
    rows = []
    for (dataset, model), own in folds.groupby(["dataset", "pipeline"], sort=False):
        for column in (name for name in choices if own[name].notna().any()):
            shares = own[column].dropna().map(_shown).value_counts(normalize=True)
            common = [
                f"{value} ({share:.0%})" for value, share in shares.head(_MOST_VALUES).items()
            ]
            option = _UNITS.get(name := column.removeprefix("selected_"), name)
            rows.append((dataset, model, option, "; ".join(common)))
    return pd.DataFrame(rows, columns=["dataset", "model", "option", "chosen"])


def _shown(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _band_chart(folds: pd.DataFrame) -> list[Chart]:
    nested = folds[[not Variant.of_pipeline(name).chooses_on_test for name in folds["pipeline"]]]
    groups = list(nested.groupby(["dataset", "pipeline"], sort=False))
    if not groups:
        return []
    drawn, several = groups[:_MOST_CHARTS], folds["dataset"].nunique() > 1
    most_bands = max(own["selected_band"].nunique() for _, own in drawn)
    figure, all_axes = panels(len(drawn), (3.3 if len(drawn) > 2 else 5, 1.3 + 0.17 * most_bands))
    for axes, ((dataset, model), own) in zip(all_axes, drawn, strict=True):
        shares = pd.crosstab(own["selected_band"], own["subject"], normalize="columns")
        shares = shares.loc[sorted(shares.index, key=natural_key), sorted(shares, key=natural_key)]
        axes.imshow(shares, cmap=SEQUENTIAL, vmin=0, vmax=1, aspect="auto", origin="lower")
        axes.set_yticks(range(len(shares)), list(shares.index))
        name_ticks(axes, list(shares))
        axes.set_xlabel("subject")
        title = f"{wrapped(model)}\n{wrapped(dataset, 30)}" if several else wrapped(model)
        axes.set_title(title, fontsize=9)
    caption = "The share of folds that chose each band, from none (white) to all (dark blue)."
    return [Chart(figure, caption + shown_of(len(groups), _MOST_CHARTS), name="bands")]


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
        what = "the subjects in order of score, best first"
        if len(fits) > _MOST_SUBJECTS:
            what += f", the first {_MOST_SUBJECTS} of {len(fits)}"
    caption = (
        f"Scalp patterns of {model} on {dataset}: where the output of each spatial filter (rows) "
        f"appears on the scalp, nose up. The columns show {what}. Each map comes from one fold's "
        "training trials, and is scaled so that its peak is 1."
    )
    return Chart(_maps(columns), caption, name=f"{model} {dataset}")


def _best_fits(run: Run, rows: pd.DataFrame) -> list[pd.DataFrame]:
    """Return each subject's rows from its best session and seed, the best subject first."""
    key = ["dataset", "pipeline", "subject", "session", "seed"]
    scored = rows.merge(run.results[[*key, "score"]].drop_duplicates(key), on=key)
    ranked = scored.sort_values("score", ascending=False, kind="stable")
    fits: dict[str, pd.DataFrame] = {}
    for (subject, *_), fit in ranked.groupby(key[2:], sort=False):
        fits.setdefault(subject, fit)
    return list(fits.values())


def _maps(columns: list[tuple[str, pd.DataFrame]]) -> Figure:
    from rolandic.report.scalp import draw_scalp

    components = list(columns[0][1]["component"].unique())[:_MOST_COMPONENTS]
    side = 1.05 if len(columns) > 4 else 1.5
    size = (1.1 + side * len(columns), 0.4 + side * len(components))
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
    scale = ScalarMappable(Normalize(-1, 1), DIVERGING)
    figure.colorbar(scale, ax=all_axes, label="weight", ticks=[-1, 0, 1], shrink=0.7, pad=0.02)
    return figure
