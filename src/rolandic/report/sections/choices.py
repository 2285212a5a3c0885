"""The bands, delays and segments that models chose for each subject."""

import pandas as pd

from rolandic.common.text import natural_key
from rolandic.evaluation.variants import Variant
from rolandic.report.decoding import without_controls
from rolandic.report.intervals import shown_of
from rolandic.report.parts import Chart, Paragraph, Part, Section, Table
from rolandic.report.style import SEQUENTIAL, name_ticks, panels, wrapped
from rolandic.report.tables import without_constant
from rolandic.results.run_folder import Run

_CHOICES = {
    "selected_band": "band",
    "selected_delay": "delay (s)",
    "selected_segment": "segment (s)",
}
_MOST_BAND_CHARTS = 6


def choices_section(run: Run) -> Section | None:
    folds = without_controls(run, "folds")
    choices = [name for name in _CHOICES if name in folds]
    if not choices:
        return None
    folds = folds.dropna(subset=choices, how="all")
    parts: list[Part] = [
        Paragraph(
            "Each fold chooses from its own training trials, so agreement between folds shows how "
            "firm a choice is. An optimistic variant chooses once, from the test trials' scores. "
            "For FBCSP the band is that of the most informative feature."
        ),
        Table(
            without_constant(_most_common(folds, choices), "dataset"),
            "The most common choice for each subject, and the share of folds that made it. A "
            "segment is named by its middle, in seconds from the cue",
        ),
    ]
    if "selected_band" in choices:
        parts += _band_chart(folds.dropna(subset="selected_band"))
    return Section("Chosen bands, delays and times", parts)


def _most_common(folds: pd.DataFrame, choices: list[str]) -> pd.DataFrame:
    rows = []
    for (dataset, model), own in folds.groupby(["dataset", "pipeline"], sort=False):
        for subject, fits in own.groupby("subject", sort=False):
            row = {"dataset": dataset, "model": model, "subject": subject}
            for name in choices:
                for choice, share in fits[name].value_counts(normalize=True).head(1).items():
                    row[_CHOICES[name]] = choice
                    row[f"{name.removeprefix('selected_')}: share"] = share
            rows.append(row)
    return pd.DataFrame(rows)


def _band_chart(folds: pd.DataFrame) -> list[Chart]:
    nested = folds[[not Variant.of_pipeline(name).chooses_on_test for name in folds["pipeline"]]]
    groups = list(nested.groupby(["dataset", "pipeline"], sort=False))
    if not groups:
        return []
    drawn, several = groups[:_MOST_BAND_CHARTS], folds["dataset"].nunique() > 1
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
    return [Chart(figure, caption + shown_of(len(groups), _MOST_BAND_CHARTS))]
