"""Compute the metrics. Class metrics share one confusion matrix, since folds are numerous."""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy import stats

from rolandic.common.arrays import Array
from rolandic.common.errors import unknown
from rolandic.data.layout import Layout

METRICS = {
    "classes": (
        "accuracy",
        "balanced_accuracy",
        "roc_auc",
        "kappa",
        "sensitivity",
        "specificity",
        "f1",
    ),
    "coordinates": ("r", "r2", "rmse"),
}


def headline_metric(wanted: str | None, layout: Layout) -> str:
    """Return the metric in the `score` column."""
    if wanted is None:
        for_classes = "roc_auc" if layout.n_outputs == 2 else "accuracy"
        return for_classes if layout.goal == "classes" else "r"
    if wanted not in METRICS[layout.goal]:
        raise unknown(f"metric for {layout.goal}", wanted, METRICS[layout.goal])
    return wanted


def measure(truth: Array, predictions: Array, layout: Layout) -> dict[str, float]:
    """Return every metric of the goal; NaN for one that these trials cannot define."""
    with np.errstate(invalid="ignore", divide="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Mean of empty slice")
        if layout.goal == "classes":
            return _class_metrics(truth, predictions)
        return _coordinate_metrics(truth.astype(np.float64), predictions, layout.outputs)


def chance_accuracy(truth: Array, n_effective: int | None = None) -> float:
    """Return the accuracy that guessing exceeds at most 5 % of the time."""
    share, count = np.bincount(truth).max() / len(truth), n_effective or len(truth)
    return float(stats.binom.ppf(0.95, count, share) / count)


def _roc_auc(positive: Array, scores: Array) -> float:
    n_positive, n_negative = positive.sum(), (~positive).sum()
    if not n_positive or not n_negative:
        return np.nan
    wins = stats.rankdata(scores)[positive].sum() - n_positive * (n_positive + 1) / 2
    return float(wins / (n_positive * n_negative))


def _class_metrics(truth: Array, probabilities: Array) -> dict[str, float]:
    """Return the metrics. Of two classes, the second is positive; more are averaged in turn."""
    n_classes = probabilities.shape[1]
    confusion = np.zeros((n_classes, n_classes))
    np.add.at(confusion, (truth, probabilities.argmax(axis=1)), 1)
    hits, actual, predicted = np.diag(confusion), confusion.sum(axis=1), confusion.sum(axis=0)
    total = confusion.sum()
    accuracy, by_luck = hits.sum() / total, actual @ predicted / total**2
    positives = [1] if n_classes == 2 else list(range(n_classes))
    # The ratio keeps two confident trials apart where both probabilities would round to 1.
    ranked = probabilities / probabilities[:, :1] if n_classes == 2 else probabilities
    by_class = {
        "roc_auc": np.array([_roc_auc(truth == k, ranked[:, k]) for k in positives]),
        "sensitivity": (hits / actual)[positives],
        "specificity": ((total - actual - predicted + hits) / (total - actual))[positives],
        "f1": (2 * hits / (actual + predicted))[positives],
    }
    found = {name: np.nanmean(values) for name, values in by_class.items()} | {
        "accuracy": accuracy,
        "balanced_accuracy": np.nanmean(hits / actual),
        "kappa": (accuracy - by_luck) / (1 - by_luck),
    }
    return {name: float(found[name]) for name in METRICS["classes"]}


def _coordinate_metrics(truth: Array, predictions: Array, axes: Sequence[str]) -> dict[str, float]:
    observed, predicted = truth - truth.mean(axis=0), predictions - predictions.mean(axis=0)
    variance = np.where(np.ptp(truth, axis=0) > 0, np.mean(observed**2, axis=0), np.nan)
    error = np.mean((truth - predictions) ** 2, axis=0)
    # A constant prediction gets an r of 0 rather than an undefined one.
    spread = np.where(np.ptp(predictions, axis=0) > 0, predicted.std(axis=0), np.inf)
    by_axis = {
        "r": np.mean(observed * predicted, axis=0) / (np.sqrt(variance) * spread),
        "r2": 1 - error / variance,
        "rmse": np.sqrt(error),
    }
    return {name: float(np.nanmean(values)) for name, values in by_axis.items()} | {
        f"{name}_{axis}": float(value)
        for name, values in by_axis.items()
        for axis, value in zip(axes, values, strict=True)
    }
