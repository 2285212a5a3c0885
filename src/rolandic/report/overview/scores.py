"""Scores by model and by subject."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from rolandic.evaluation.variants import Variant
from rolandic.report.estimates import means_figure, shown_of
from rolandic.report.page import Chart, Heading, Paragraph, Part, Table, without_constant
from rolandic.report.style import GREY, PAGE_WIDTH, legend, name_ticks, new_figure, points
from rolandic.results.statistics.cohorts import Cohort
from rolandic.results.statistics.differences import ROUNDING

MOST_DRAWN = 4  # datasets with figures of their own
_MOST_SERIES, _MOST_COLUMNS = 7, 12
_LUCK = "chance limit"
_METRICS = (
    *("accuracy", "balanced_accuracy", "roc_auc", "kappa", "sensitivity", "specificity", "f1"),
    *("r", "r2", "rmse"),
)


def score_parts(cohorts: Sequence[Cohort]) -> Iterator[Part]:
    if not cohorts:
        return
    summary = pd.concat(map(_summary, cohorts), ignore_index=True).dropna(axis=1, how="all")
    caption = "Mean scores, best first; seeds are averaged before anything else."
    if "chance" in summary:
        caption += " Chance is what guessing scores on average, in the same metric."
    if _LUCK in summary:
        caption += f" In one subject, guessing exceeds the '{_LUCK}' 5 % of the time."
    yield Table(without_constant(summary, "dataset", "kind"), caption)
    metrics = without_constant(pd.concat(map(_all_metrics, cohorts)), "dataset")
    yield Table(metrics, "Every metric, and the mean time of one fit", folded=True)
    for cohort in cohorts[:MOST_DRAWN]:
        if len(cohorts) > 1:
            yield Heading(cohort.name)
        yield _by_model(cohort)
        if len(cohort.scores) > 1:
            yield _by_unit(cohort)
        yield Table(_unit_table(cohort), f"{cohort.metric_name} by {cohort.unit}", folded=True)
    if rest := cohorts[MOST_DRAWN:]:
        yield Paragraph(f"{len(rest)} more datasets or tasks are in the tables only.")
        tables = [_long_table(cohort).assign(dataset=cohort.name) for cohort in rest]
        yield Table(pd.concat(tables), "Their scores one by one", folded=True)


def _summary(cohort: Cohort) -> pd.DataFrame:
    scores = cohort.scores[cohort.entries.index]
    means = cohort.means(scores.columns)
    limits = cohort.by_unit("luck", "subject")
    above = (cohort.by_unit("score", "subject") > limits + ROUNDING).sum()
    kinds = cohort.entries["variant"].map(lambda name: Variant.named(name).title)
    columns = {
        "dataset": cohort.name,
        "model": scores.columns,
        "kind": kinds.mask(kinds == "", cohort.entries["kind"].replace("", "model")),
        f"{cohort.unit}s": scores.count(),
        "metric": cohort.metric_name,
        "mean": means["mean"],
        "SD": scores.std().round(12),  # equal scores spread by rounding error
        **means[["95 % low", "95 % high"]],
        "chance": cohort.by_unit("chance").mean(),
        _LUCK: limits.mean(),
        "subjects above it": above.where(limits.notna().any()),
    }
    return pd.DataFrame(columns, index=scores.columns)


def _all_metrics(cohort: Cohort) -> pd.DataFrame:
    names = [name for name in (*_METRICS, "time") if name in cohort.rows]
    means = cohort.rows.groupby(["label", cohort.unit])[names].mean().groupby("label").mean()
    table = means.loc[cohort.entries.index].dropna(axis=1, how="all").reset_index(names="model")
    table.insert(0, "dataset", cohort.name)
    return table.rename(columns={"time": "fit seconds"})


def _chance_note(cohort: Cohort) -> str:
    return "" if np.isnan(cohort.chance) else " The dashed line is chance."


def _by_model(cohort: Cohort) -> Chart:
    scores = cohort.scores[cohort.entries.index]
    return Chart(
        means_figure(scores, cohort.metric_name, cohort.chance, cohort.bounds),
        f"Scores by model: a dot for each {cohort.unit}, and the mean with its 95 % interval."
        + _chance_note(cohort)
        + shown_of(scores.shape[1]),
    )


def _by_unit(cohort: Cohort) -> Chart:
    labels = list(cohort.entries.index[:_MOST_SERIES])
    # The field sorts its subjects by the CSP baseline.
    baseline = next((label for label in labels if label.startswith("csp_")), labels[0])
    scores = cohort.scores[labels].dropna(how="all").sort_values(baseline, kind="stable")
    figure, (axes,) = new_figure(size=(min(PAGE_WIDTH, 6 + 0.15 * len(scores)), 3.2))
    size = float(np.clip(45 / np.sqrt(len(scores)), 1.5, 7))
    # By name, so that a model keeps its colour from one figure to the next.
    labels.sort(key=lambda label: (label not in cohort.contenders, label))
    for index, label in enumerate(labels):
        # Side by side, so that equal scores do not hide each other.
        positions = np.arange(len(scores)) + 0.4 * ((index + 0.5) / len(labels) - 0.5)
        axes.plot(positions, scores[label], label=label, markersize=size, **points(index))
    if np.isfinite(cohort.chance):
        axes.axhline(cohort.chance, color=GREY, linestyle="--", linewidth=1)
    axes.set(xlabel=cohort.unit, ylabel=cohort.metric_name)
    axes.grid()
    name_ticks(axes, list(scores.index))
    legend(figure, axes)
    caption = f"Scores by {cohort.unit}, sorted by {baseline}.{_chance_note(cohort)}"
    return Chart(figure, caption + shown_of(len(cohort.entries), _MOST_SERIES))


def _long_table(cohort: Cohort) -> pd.DataFrame:
    scores = cohort.scores.rename_axis(columns="model").unstack().dropna()
    return scores.reset_index(name="score")


def _unit_table(cohort: Cohort) -> pd.DataFrame:
    if len(cohort.entries) > _MOST_COLUMNS:
        return _long_table(cohort)
    return cohort.scores[cohort.entries.index].reset_index(allow_duplicates=True)
