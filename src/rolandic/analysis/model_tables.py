"""Build the tables that explain fitted models, from their filters and scores."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import signal

from rolandic.common.arrays import Array, Indices
from rolandic.data.layout import Layout
from rolandic.data.tasks.arm_states import STILL
from rolandic.data.trials import Trials
from rolandic.signal.filters import Band

# The study's bands are 10-15, 16-30, 32-60 and 61-110 Hz. The edges here close their gaps.
_BAND_EDGES = (9.5, 15.5, 31.0, 60.5, 110.5)
_BAND_NAMES = ("under 10 Hz", "10-15 Hz", "16-30 Hz", "32-60 Hz", "61-110 Hz", "over 110 Hz")
_WINDOWS = 100
_HIGHEST = 200.0  # Hz

Tables = dict[str, pd.DataFrame]  # each name becomes a CSV file of the run


def band_name(band: Band | str | None) -> str:
    """Return the name of a band. One whose edges are not known is given by its name."""
    if isinstance(band, str):
        return band
    return "all frequencies" if band is None else f"{band[0]:g}-{band[1]:g} Hz"


def pattern_table(
    channels: Sequence[str], band: Band | str | None, filters: dict[str, Array], covariance: Array
) -> pd.DataFrame:
    """Return one band's rows of the `patterns` table: band, component, channel and weight.

    `filters` maps each component's name to its weights (chans,), and `covariance` is the mean
    over the training trials in that band. Each pattern has its largest entry at +1.
    """
    patterns = np.array(list(filters.values()), np.float64) @ np.asarray(covariance, np.float64)
    peaks = np.take_along_axis(patterns, np.abs(patterns).argmax(axis=1)[:, None], axis=1)
    return pd.DataFrame(
        {
            "band": band_name(band),
            "component": np.repeat(list(filters), len(channels)),
            "channel": list(channels) * len(filters),
            "weight": (patterns / np.where(peaks == 0, 1, peaks)).ravel(),
        }
    )


def band_of(frequencies: Array) -> Array:
    return np.asarray(np.array(_BAND_NAMES)[np.digitize(frequencies, _BAND_EDGES)])


def contribution_table(
    weights: Array, states: Sequence[str], lags: Array, channels: Sequence[str], frequencies: Array
) -> pd.DataFrame:
    """Return how the absolute weights are shared among channels, frequencies, bands and lags.

    `weights` is (folds, states, lags, chans, frequencies, outputs). A row has a `state`, a `share`,
    and in `by` the name of the one other column that it fills: `channel`, `frequency`, `band` or
    `lag`. For each state and `by`, the shares add up to 1.
    """
    sizes = np.abs(weights).sum(axis=-1, dtype=np.float64)
    totals = sizes.sum(axis=(2, 3, 4), keepdims=True)
    shares = (sizes / np.maximum(totals, np.finfo(float).tiny)).mean(axis=0)
    parts = []
    for state, cube in zip(states, shares, strict=True):
        spectral = cube.sum(axis=(0, 1))
        bands = pd.Series(spectral).groupby(band_of(frequencies), sort=False).sum()
        margins = {
            "channel": (channels, cube.sum(axis=(0, 2))),
            "frequency": (frequencies.round(3), spectral),
            "band": (bands.index, bands.to_numpy()),
            "lag": (lags.round(4), cube.sum(axis=(1, 2))),
        }
        parts += [
            pd.DataFrame({"state": state, "by": by, by: levels, "share": share})
            for by, (levels, share) in margins.items()
        ]
    return pd.concat(parts, ignore_index=True)[["state", "by", *margins, "share"]]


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
    bands: Sequence[Band | str],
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
    return {"states": states, "state_scores": _state_scores(states["state"], states["decoded"])}


def window_spectrum(trials: Trials, rows: Indices) -> pd.DataFrame:
    """Return the channels' mean spectrum, as `frequency` and `power_db` (re 1 µV²/Hz).

    It is estimated from a hundred of the windows, evenly spread.
    """
    chosen = rows[:: max(1, len(rows) // _WINDOWS)]
    sfreq = trials.layout.sfreq
    frequencies = np.fft.rfftfreq(trials.layout.n_times, 1 / sfreq)
    # One at a time, since a hundred long windows of ECoG take a quarter of a gigabyte here.
    each = (signal.periodogram(trials.windows[row][0], sfreq, "hann")[1] for row in chosen[:, None])
    levels = 10 * np.log10(np.maximum(sum(each) / len(chosen), 1e-30)).mean(axis=0)
    table = pd.DataFrame({"frequency": frequencies, "power_db": levels})
    return table[(frequencies > 0) & (frequencies <= _HIGHEST)]


def _state_scores(observed: pd.Series, decoded: pd.Series) -> pd.DataFrame:
    """Return the accuracy and macro F1 among all states, and for moving against still."""
    from sklearn.metrics import f1_score

    problems = {
        "all states": (observed, decoded),
        "moving against still": (observed != STILL, decoded != STILL),
    }
    return pd.DataFrame(
        {
            "problem": problem,
            "accuracy": (truth == answer).mean(),
            "f1": f1_score(truth, answer, average="macro", zero_division=0),
            "chance_accuracy": truth.value_counts(normalize=True).max(),
        }
        for problem, (truth, answer) in problems.items()
    )
