"""Confusion matrices, and each class's true-positive rate."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from rolandic.evaluation.variants import PLAIN, Variant
from rolandic.report.estimates import Family, comparison_tables, shown_of
from rolandic.report.page import Chart, Folded, Part, Section, Table, without_constant
from rolandic.report.style import SEQUENTIAL, panels, wrapped
from rolandic.results.run_folder import Run
from rolandic.results.statistics.cohorts import unit_of
from rolandic.results.statistics.comparisons import compare_conditions
from rolandic.results.statistics.scales import SHARE

_MOST_DRAWN, _MOST_TESTED = 12, 100


def section(run: Run) -> Section | None:
    predictions = run.table("predictions")
    if not {"label", "prediction"} <= set(predictions):
        return None
    trials = predictions.dropna(subset=["label", "prediction"])
    order = [name.removeprefix("p_") for name in trials if name.startswith("p_")]
    groups = list(trials.groupby(["dataset", "pipeline"], sort=False))
    if not groups:
        return None
    # If there are too many to draw, the controls and optimistic variants are left out first.
    groups.sort(key=lambda group: Variant.of_pipeline(group[0][1]) is not PLAIN)
    several = trials["dataset"].nunique() > 1
    matrices, rates, families = {}, [], list[Family]()
    for (dataset, model), rows in groups[:_MOST_TESTED]:
        where = {"dataset": dataset, "model": model}
        counts = _counts(rows, order)
        matrices[model, dataset if several else ""] = counts
        by_unit = _true_positive_rates(rows).reindex(columns=counts.index)
        summary = {"class": counts.index, "mean": by_unit.mean(), "SD": by_unit.std().round(12)}
        rates.append(pd.DataFrame(where | summary).join(counts.add_prefix("predicted ")))
        families.append((where, compare_conditions(by_unit, SHARE)))
    caption = (
        "True-positive rates by class, over subjects (sessions for one subject), and the "
        "counts of the confusion matrices"
    )
    if "seed" in trials and trials["seed"].nunique() > 1:
        caption += ", averaged over seeds"
    if len(groups) > _MOST_TESTED:
        caption += f", for the first {_MOST_TESTED} models"
    tables: list[Part] = [
        Table(without_constant(pd.concat(rates), "dataset"), caption, name="rates"),
        *comparison_tables(families, "True-positive rate of the first class minus the second's"),
    ]
    chart = _confusion_chart(dict(list(matrices.items())[:_MOST_DRAWN]), len(groups))
    return Section("Classes", [chart, Folded("True-positive rates, with tests", tables)])


def _counts(rows: pd.DataFrame, order: list[str]) -> pd.DataFrame:
    """Return the confusion matrix (true, predicted), with the classes in the task's order."""
    # Every seed tests the same trials again, and a subject may lack a seed.
    seeds = rows.reindex(columns=["subject", "seed"]).groupby("subject")["seed"]
    weights = 1 / seeds.transform("nunique").clip(lower=1)
    sums = weights.groupby([rows["label"], rows["prediction"]]).sum().round(9)
    counts = sums.unstack(fill_value=0)
    present = [*counts.index, *counts.columns]
    classes = [name for name in dict.fromkeys([*order, *present]) if name in present]
    return counts.reindex(index=classes, columns=classes, fill_value=0)


def _true_positive_rates(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the share of each class that was recognised, as (units, classes)."""
    hits = rows["label"] == rows["prediction"]
    return hits.groupby([rows[unit_of(rows)], rows["label"]]).mean().unstack()


def _confusion_chart(matrices: Mapping[tuple[str, str], pd.DataFrame], total: int) -> Chart:
    most_classes = max(map(len, matrices.values()))
    side = min(8.0, 1.4 + 0.5 * most_classes)
    figure, all_axes = panels(len(matrices), (side + 0.1, side))
    for axes, (names, counts) in zip(all_axes, matrices.items(), strict=True):
        shares = counts.div(counts.sum(axis=1), axis=0).fillna(0).to_numpy()
        axes.imshow(shares, cmap=SEQUENTIAL, vmin=0, vmax=1, aspect="auto", interpolation="none")
        for (row, column), share in np.ndenumerate(shares):
            ink = "white" if share > 0.6 else "black"
            axes.text(column, row, f"{100 * share:.0f}", ha="center", va="center", color=ink)
        labels = [wrapped(name, 12, 1) for name in counts.index]
        axes.set_xticks(range(len(labels)), labels, rotation=35, ha="right", rotation_mode="anchor")
        axes.set_yticks(range(len(labels)), labels)
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)
        axes.set_title("\n".join(wrapped(name, 22, 2) for name in names if name), fontsize=9)
    return Chart(
        figure,
        "Confusion matrices over all test trials. Each row is a true class, and shows the "
        "percentage of its trials that were predicted as each column's class."
        + shown_of(total, _MOST_DRAWN),
        name="confusion matrices",
    )
