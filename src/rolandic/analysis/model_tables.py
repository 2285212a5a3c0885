"""Tables that explain a fitted model, made from the numbers that the model hands over."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from rolandic.analysis.patterns import pattern_table
from rolandic.analysis.state_scores import state_scores
from rolandic.common.arrays import Array
from rolandic.data.layout import Layout
from rolandic.signal.filters import Band

Tables = dict[str, pd.DataFrame]  # each name becomes a CSV file of the run


def class_patterns(layout: Layout, by_band: Iterable[tuple[Band | None, Array, Array]]) -> Tables:
    """Return the `patterns` of the filter that each class suppresses most, in each band.

    A band comes with its filters (filters, signals) and covariances (classes, signals, signals).
    Signals beyond the layout's channels, such as delayed copies, are left out of the patterns.
    """
    parts = []
    for band, filters, class_covariances in by_band:
        power = np.sum(class_covariances @ filters.T * filters.T, axis=1)
        shares = power / np.maximum(power.sum(axis=0), np.finfo(power.dtype).tiny)
        weakest = dict(zip(layout.outputs, filters[shares.argmin(axis=1)], strict=True))
        covariance = class_covariances.mean(axis=0)[:, : layout.n_chans]
        parts.append(pattern_table(layout.channels, band, weakest, covariance))
    return {"patterns": pd.concat(parts, ignore_index=True)}


def filter_bank_patterns(
    channels: Sequence[str],
    bands: Sequence[Band],
    filters: Array,
    influence: Array,
    covariances: Array,
) -> Tables:
    """Return the `patterns` of each band's filters, numbered from the most influential.

    `filters` is (bands, filters, chans), `influence` (bands, filters), and `covariances` (bands,
    chans, chans). Without any band there is no table.
    """
    parts = []
    for band, own, weights, covariance in zip(bands, filters, influence, covariances, strict=True):
        ranked = own[np.argsort(-weights, kind="stable")]
        named = {str(rank): one for rank, one in enumerate(ranked, start=1)}
        parts.append(pattern_table(channels, band, named, covariance))
    return {"patterns": pd.concat(parts, ignore_index=True)} if parts else {}


def time_course(times: Array, accuracy: Array, kappa: Array) -> Tables:
    """Return the scores of the segments whose middles lie at these seconds from the cue."""
    return {"time_course": pd.DataFrame({"time": times, "accuracy": accuracy, "kappa": kappa})}


def feedback_accuracy(start: float, stop: float, accuracy: float) -> Tables:
    """Return the accuracy of the classifier's mean output between these seconds from the cue."""
    return {"feedback": pd.DataFrame([{"start": start, "stop": stop, "accuracy": accuracy}])}


def accuracy_by_length(accuracies: Mapping[float, float]) -> Tables:
    """Return the accuracy for each number of seconds that the model may see of a trial."""
    return {"window_length": pd.DataFrame(accuracies.items(), columns=["seconds", "accuracy"])}


def state_tables(meta: pd.DataFrame, observed: Array, decoded: Array) -> Tables:
    """Return the observed and the decoded state of each window in `meta`, and their scores."""
    states = meta[["run", "onset"]].assign(state=observed, decoded=decoded).reset_index(drop=True)
    return {"states": states, "state_scores": state_scores(states["state"], states["decoded"])}
