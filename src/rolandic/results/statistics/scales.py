"""Each metric's name and range, and what guessing scores in it."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special

from rolandic.common.arrays import Array
from rolandic.evaluation.protocols import Protocol
from rolandic.results.statistics.differences import ALPHA, UNBOUNDED, Bounds

SHARE, CORRELATION = Bounds(0.0, 1.0), Bounds(-1.0, 1.0)
_SHARES = ("accuracy", "balanced_accuracy", "roc_auc", "sensitivity", "specificity", "f1")
_BOUNDS = dict.fromkeys(_SHARES, SHARE) | {
    "kappa": CORRELATION,
    "r": CORRELATION,
    "r2": Bounds(high=1.0),
    "rmse": Bounds(low=0.0),
}
_NAMES = {"roc_auc": "AUC", "f1": "F1", "r2": "R²", "rmse": "RMSE"}


def bounds_of(metric: str) -> Bounds:
    return _BOUNDS.get(metric, UNBOUNDED)


def metric_name(metric: str) -> str:
    return _NAMES.get(metric, metric.replace("_", " "))


def guessing(metric: str, counts: Array) -> tuple[float, float]:
    """Return the mean score of guessing, and the level that it exceeds 5 % of the time.

    `counts` has each class's number of test trials. The level is NaN for a metric in which always
    predicting one class can beat it.
    """
    n_classes, total = len(counts), counts.sum()
    even, shares = 1 / n_classes, counts / total
    if metric == "accuracy":
        # Always naming the commonest class is the best that guessing can do.
        mean, variance = shares.max(), shares.max() * (1 - shares.max()) / total
    elif metric == "balanced_accuracy":
        mean, variance = even, even**3 * (1 - even) * (1 / counts).sum()
    elif metric == "kappa":
        luck = shares @ shares
        mean, variance = 0.0, (luck + luck**2 - 2 * (shares**3).sum()) / total / (1 - luck) ** 2
    elif metric == "roc_auc":
        # Mann and Whitney's spread for each class against the rest. These AUCs are correlated.
        each = np.sqrt((total + 1) / (12 * counts * (total - counts)))
        alike = 1 / (n_classes - 1) ** 2
        mean, variance = 0.5, (alike * each.sum() ** 2 + (1 - alike) * each @ each) * even**2
    else:
        positives = shares[1:] if n_classes == 2 else shares
        f1 = np.mean(2 * positives * even / (positives + even))
        levels = {"sensitivity": even, "specificity": 1 - even, "f1": f1}
        mean, variance = levels.get(metric, np.nan), np.nan
    return float(mean), float(np.minimum(1, mean + special.ndtri(1 - ALPHA) * np.sqrt(variance)))


def chance_levels(results: pd.DataFrame, predictions: pd.DataFrame) -> pd.DataFrame:
    """Return the two levels of `guessing`, as `chance` and `luck`, in each row's own metric."""
    counted = _class_counts(predictions)

    @cache
    def levels(*row: object) -> tuple[float, float]:
        dataset, subject, session, metric, n_classes, n_trials = row
        if metric in ("r", "r2"):
            return 0.0, np.nan
        if not isinstance(n_classes, float) or not n_classes > 1:
            return np.nan, np.nan
        counts = counted.get((dataset, subject, session), np.empty(0))
        counts = counts if len(counts) == n_classes else np.ones(int(n_classes))
        # Repeated folds and other models predict each trial again, so only the shares count.
        if isinstance(n_trials, float) and n_trials > 0:
            return guessing(str(metric), counts / counts.sum() * n_trials)
        return guessing(str(metric), counts)[0], np.nan

    columns = ["dataset", "subject", "session", "metric", "n_classes", "effective_trials"]
    rows = results[columns].astype({"n_classes": float, "effective_trials": float})
    found = [levels(*row) for row in rows.itertuples(index=False, name=None)]
    table = pd.DataFrame(found, results.index, ["chance", "luck"])
    exact = results["metric"].eq("accuracy") & results["chance_accuracy"].notna()
    luck = table["luck"].mask(exact, results["chance_accuracy"])
    uncued = [name for name in results["protocol"].unique() if not Protocol.named(name).is_cued]
    return pd.DataFrame(
        {
            "chance": table["chance"].mask(results["metric"].eq("rmse"), _spread(results)),
            # Windows that follow no cues overlap, so they are fewer trials than they seem.
            "luck": luck.mask(results["protocol"].isin(uncued)),
        }
    )


def _class_counts(predictions: pd.DataFrame) -> dict[tuple[object, ...], Array]:
    """Count each session's predictions by true class, in the task's order."""
    keys = ["dataset", "subject", "session"]
    if not {*keys, "label"} <= set(predictions):
        return {}
    counts = predictions.groupby([*keys, "label"]).size().unstack(fill_value=0)
    order = [name.removeprefix("p_") for name in predictions if name.startswith("p_")]
    counts = counts[[name for name in dict.fromkeys([*order, *counts]) if name in counts]]
    rows = zip(counts.index, counts.to_numpy(), strict=True)
    return {tuple(map(str, key)): row[row > 0] for key, row in rows}


def _spread(results: pd.DataFrame) -> pd.Series:
    """Return the RMSE of always predicting the mean, which R² is measured against."""
    axes = [name.removeprefix("rmse_") for name in results if name.startswith("rmse_")]
    each = {
        axis: results[f"rmse_{axis}"] / np.sqrt(1 - results[f"r2_{axis}"])
        for axis in axes
        if f"r2_{axis}" in results
    }
    return pd.DataFrame(each, results.index, dtype=float).mean(axis="columns")
