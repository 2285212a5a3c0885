"""Draw and tabulate means and differences with their intervals."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rolandic.common.arrays import Array
from rolandic.report.page import Table, without_constant
from rolandic.report.style import GREY, colour, new_figure, wrapped
from rolandic.results.statistics.comparisons import Comparison
from rolandic.results.statistics.differences import Bounds, IntervalEstimate, mean_of

_MOST_ROWS = 24
_MOST_DOTS = 200  # in a row; more would show nothing new

# the columns that name the dataset or model, and the comparisons
Family = tuple[Mapping[str, str], Sequence[Comparison]]


def interval_figure(
    estimates: Mapping[str, IntervalEstimate], quantity: str, reference: float = 0.0
) -> tuple[Figure, Axes]:
    """Draw the first estimates from y = 0 down, with a dashed line at `reference` unless NaN."""
    names = list(estimates)[:_MOST_ROWS]
    values, lows, highs = np.array([estimates[name] for name in names]).T
    labels = [wrapped(name, 48, 3) for name in names]
    row_inches = 0.3 + 0.14 * max(label.count("\n") for label in labels)
    width = 7 + 0.04 * min(48, max(map(len, labels)))
    figure, (axes,) = new_figure(size=(width, 0.8 + row_inches * len(names)))
    axes.set_yticks(range(len(names)), labels)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.grid(axis="x")
    if np.isfinite(reference):
        axes.axvline(reference, color=GREY, linestyle="--", linewidth=1)
    axes.hlines(range(len(names)), lows, highs, color="black", linewidth=1.6, zorder=3)
    axes.plot(values, range(len(names)), "D", color="black", markersize=6, zorder=4)
    axes.set_xlabel(quantity)
    return figure, axes


def means_figure(scores: pd.DataFrame, quantity: str, reference: float, bounds: Bounds) -> Figure:
    """Draw each column of (units, names) as dots, with its mean and the mean's interval."""
    shown = scores.iloc[:, :_MOST_ROWS]
    estimates = {str(name): mean_of(column.to_numpy(), bounds) for name, column in shown.items()}
    figure, axes = interval_figure(estimates, quantity, reference)
    jitter = np.random.default_rng(0)
    for row, (_, column) in enumerate(shown.items()):
        values = np.sort(column.dropna())
        if len(values) > _MOST_DOTS:
            values = np.quantile(values, np.linspace(0, 1, _MOST_DOTS), method="nearest")
        heights = row + jitter.uniform(-0.27, 0.27, len(values))
        size = 6 if len(values) < 12 else 4
        axes.plot(values, heights, "o", color=colour(0), alpha=0.55, markersize=size, mew=0)
    axes.set_xlim(near_scores(axes.get_xlim(), np.append(shown, reference)))
    return figure


def near_scores(limits: tuple[float, float], scores: Array) -> tuple[float, float]:
    """Narrow an axis to the scores, which a wide interval could squeeze to a point."""
    low, high = np.nanmin(scores), np.nanmax(scores)
    room = max(0.25 * (high - low), 0.02)
    return max(limits[0], low - room), min(limits[1], high + room)


def shown_of(total: int, shown: int = _MOST_ROWS) -> str:
    """Return the sentence to add to a caption if the figure leaves something out."""
    return f" The first {shown} of {total} are drawn." if total > shown else ""


def comparison_tables(families: Iterable[Family], caption: str) -> list[Table]:
    """Return a table of the differences and a folded one of every test, if there are any."""
    found = [(where, one) for where, family in families for one in family]
    if not found:
        return []
    names = pd.DataFrame([{**where, "first": c.first, "second": c.second} for where, c in found])
    names = without_constant(names, "dataset")
    summary = pd.DataFrame([_summary(one) for _, one in found])
    if not summary["note"].any():
        del summary["note"]
    tests = pd.DataFrame([_every_test(one) for _, one in found])
    return [
        Table(
            names.join(summary),
            f"{caption}. The p-values and intervals are corrected for multiple comparisons",
            name="tests",
        ),
        Table(
            names.join(tests),
            "Every test, uncorrected: normality (Shapiro-Wilk), t, rank (Wilcoxon or Mann-Whitney) "
            "and permutation",
            folded=True,
        ),
    ]


def _summary(one: Comparison) -> dict[str, Any]:
    difference = one.difference
    return {
        "n": difference.sizes[0] if difference.paired else "{} and {}".format(*difference.sizes),
        **dict(zip(("difference", "95 % low", "95 % high"), difference.estimate, strict=True)),
        "p, Holm": one.corrected_p,
        "test": difference.test,
        "note": one.caveat,
    }


def _every_test(one: Comparison) -> dict[str, float]:
    difference = one.difference
    return {
        "mean difference": difference.mean,
        "Cohen's d": difference.effect,
        "normality p": difference.normality_p,
        "t p": difference.t_p,
        "rank p": difference.rank_p,
        "permutation p": difference.permutation_p,
    }
