"""Removes eye artefacts from the trials of a fit, if the EOG alone predicts their classes.

Eye movements reach the scalp by one pattern below 8 Hz, and the eye muscles by another above it.
A regression in one band leaves the other, and can even add to it. So the patterns of both bands are
measured, and one spatial filter over the EEG and the EOG nulls them all.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Literal, NamedTuple

import numpy as np
from scipy import fft, special

from rolandic.common.arrays import Array, Indices
from rolandic.data.layout import Layout
from rolandic.data.overlap import Overlap
from rolandic.data.trials import Intake, Trials
from rolandic.data.windows import Windows, mapped_rows
from rolandic.signal.filters import Band

EYES_REMOVED = (
    "The EOG alone predicts the classes of the training trials, so eye activity is removed from "
    "the EEG."
)
_BANDS = ((0.0, 8.0), (8.0, 14.0), (14.0, 45.0))  # Hz: the gaze, and two for the muscles
_ALPHA = 0.002  # the probability of wrongly finding that the EOG predicts the classes
_MOST_TRIALS = 400  # on which the patterns are measured
_WEIGHT_OF_CLASS_MEANS = 10  # blinks are larger than a gaze that follows the class
_CHANNELS_FOR_A_PATTERN = 4  # each pattern beyond the EOG's number costs the EEG one dimension
# On the scalp, the eyes are at most about as large as in the EOG, and the brain many times larger.
_LARGER_ON_THE_SCALP = 3
_NEARLY_ALL = 0.8
_AT_ONCE = 64  # trials


class _Feature(NamedTuple):
    """A way in which the EOG may show the class."""

    band: Band
    kind: Literal["power", "course"]


def eye_filter(trials: Trials, rows: Indices) -> Array | None:
    """Learn the matrix (chans, chans + EOG) that removes the eyes, from these rows alone.

    Return None if the EOG does not predict the classes, or does so only through the brain signal
    that it picks up.
    """
    if trials.eog is None:
        return None
    rows = rows[trials.eog.recorded[rows]]
    if not (bands := _bands_of_the_eyes(trials, rows)):
        return None
    if len(rows) > _MOST_TRIALS:
        rows = np.sort(np.random.default_rng(0).choice(rows, _MOST_TRIALS, replace=False))
    n_chans, n_eog = trials.layout.n_chans, len(trials.eog.channels)
    covariances = {band: _covariance(trials, rows, band) for band in bands}
    # A channel's covariance with the EOG is its share in what the eyes do, largest part first.
    each = [np.linalg.svd(one[:, n_chans:], full_matrices=False)[0] for one in covariances.values()]
    patterns, covariance = np.hstack(each), covariances[max(bands)]
    if trials.eog.recorded.all():
        count = n_eog + n_chans // _CHANNELS_FOR_A_PATTERN
        return _nulling(patterns[:, :count], covariance)[:n_chans]
    # Some trials have no EOG to subtract, so the EEG alone must null the patterns.
    alone = _nulling(patterns[:n_chans, : n_chans // 2], covariance[:n_chans, :n_chans])
    return np.pad(alone, [(0, 0), (0, n_eog)])


def eye_groups(
    trials: Trials, training_sets: Sequence[Indices]
) -> list[tuple[Array | None, list[int]]]:
    """Return each `eye_filter`, or None, with the numbers of the training sets that it serves.

    Sets that are nearly the same, as under leave-one-out, share one from the trials that all have.
    """
    if trials.eog is None:
        return [(None, list(range(len(training_sets))))]
    alike: list[tuple[Indices, list[int]]] = []
    for number, rows in enumerate(training_sets):
        common = np.intersect1d(alike[-1][0], rows) if alike else rows[:0]
        if alike and len(common) >= _NEARLY_ALL * len(rows):
            alike[-1] = common, [*alike[-1][1], number]
        else:
            alike.append((np.sort(rows), [number]))
    found = [(eye_filter(trials, rows), numbers) for rows, numbers in alike]
    untouched = [number for matrix, numbers in found if matrix is None for number in numbers]
    filtered = [one for one in found if one[0] is not None]
    return [(None, untouched), *filtered] if untouched else filtered


def each_without_eyes(trials: Trials, parts: Sequence[tuple[Array | None, Indices]]) -> Trials:
    """Clean each trial with the filter of the last part that holds its row."""
    choices = np.zeros(len(trials), np.int64)
    matrices = [np.eye(trials.layout.n_chans, _with_eog(trials, slice(1)).shape[1])]
    for matrix, rows in parts:
        choices[rows] = 0 if matrix is None else len(matrices)
        if matrix is not None:
            matrices.append(matrix)
    weights = np.array(matrices, np.float32)
    windows = mapped_rows(lambda at: weights[choices[at]] @ _with_eog(trials, at), trials.windows)
    return _cleaned(trials, windows, trials.intake)


def without_eyes(trials: Trials, matrix: Array | None) -> Trials:
    """Apply an `eye_filter` to the trials, and add it to their intake for a saved model."""
    if matrix is None or trials.eog is None:
        return replace(trials, eog=None)
    weights, n_chans = matrix.astype(np.float32), trials.layout.n_chans
    windows = mapped_rows(lambda rows: weights @ _with_eog(trials, rows), trials.windows)
    intake = trials.intake or Intake(trials.layout.channels)
    before = np.eye(n_chans) if intake.cleaning is None else intake.cleaning
    if not matrix[:, n_chans:].any():
        return _cleaned(trials, windows, replace(intake, cleaning=matrix[:, :n_chans] @ before))
    channels = tuple(dict.fromkeys([*intake.channels, *trials.eog.channels]))
    inputs = np.zeros((matrix.shape[1], len(channels)))
    inputs[:n_chans, : before.shape[1]] = before
    inputs[n_chans:] = np.eye(len(channels))[list(map(channels.index, trials.eog.channels))]
    return _cleaned(trials, windows, replace(intake, channels=channels, cleaning=matrix @ inputs))


def without_own_eyes(trials: Trials) -> Trials:
    """Clean the trials with the filter that is learned from all of them."""
    return without_eyes(trials, eye_filter(trials, np.arange(len(trials))))


def _bands_of_the_eyes(trials: Trials, rows: Indices) -> list[Band]:
    """Return the slow band and a fast one, most predictive first, if the eyes predict the class."""
    # The test needs independent trials. One blink in overlapping windows would count many times.
    rows = Overlap.of(trials).disjoint(rows)
    labels = trials.targets[rows]
    if not 1 < len(set(labels)) < len(rows) - 1:
        return []
    features = trials.remember("eye features", lambda: _features(trials))
    p = {sign: _p_of_best(values[rows], labels) for sign, values in features.items()}
    predictive = [sign for sign in p if p[sign] * len(p) < _ALPHA]
    of_the_eyes = {sign.band for sign in predictive if not _is_from_the_brain(trials, rows, sign)}
    if not of_the_eyes:
        return []
    cortical = {sign.band for sign in predictive} - of_the_eyes
    ranked = dict.fromkeys(sign.band for sign in sorted(p, key=p.__getitem__))
    bands = [band for band in ranked if band not in cortical]
    second_fast = [band for band in bands if band != _BANDS[0]][1:]
    return [band for band in bands if band not in second_fast]


def _cleaned(trials: Trials, windows: Windows, intake: Intake | None) -> Trials:
    notes = (*trials.notes, EYES_REMOVED)
    cleaned = replace(trials, windows=windows, intake=intake, notes=notes, eog=None, _memo={})
    return Overlap.of(trials).pass_on(np.arange(len(trials)), cleaned)


def _with_eog(trials: Trials, rows: Indices | slice) -> Array:
    """Return these trials' windows, with the EOG as further channels."""
    assert trials.eog is not None
    return np.concatenate([trials.windows[rows], trials.eog.windows[rows]], axis=1)


def _in_band(windows: Array, band: Band, sfreq: float) -> Array:
    """Return the cosine coefficients (..., frequencies) of the windows within a band."""
    frequencies = np.arange(windows.shape[-1]) * sfreq / (2 * windows.shape[-1])
    inside = (band[0] <= frequencies) & (frequencies < band[1])
    return np.asarray(fft.dct(windows, norm="ortho")[..., inside], np.float64)


def _features(trials: Trials) -> dict[_Feature, Array]:
    """Measure each trial's EOG: its power in each band, and its slow course."""
    assert trials.eog is not None
    eog, layout = trials.eog.windows, trials.layout
    bipolar = [eog[:, one] - eog[:, other] for one, other in combinations(range(eog.shape[1]), 2)]
    signals = np.stack([*eog.swapaxes(0, 1), *bipolar], axis=1)
    low, high = layout.passband[0] or 0.0, layout.passband[1] or np.inf
    features = {}
    for band in (band for band in _BANDS if low < band[1] and band[0] < high):
        if (parts := _in_band(signals, band, layout.sfreq)).size:
            features[_Feature(band, "power")] = np.log(np.mean(parts**2, axis=-1) + 1e-12)
            if band == _BANDS[0]:
                features[_Feature(band, "course")] = _course(parts, layout).reshape(len(eog), -1)
    return features


def _course(slow: Array, layout: Layout) -> Array:
    """Keep those of the slow band's coefficients that lie below 1 Hz."""
    return slow[..., : round(2 * layout.n_times / layout.sfreq) + 1]


def _p_of_best(features: Array, labels: Indices) -> float:
    """Return the lowest p-value of the features' F-tests, with Bonferroni's correction."""
    groups = [features[labels == label] for label in np.unique(labels)]
    within = np.sum([len(one) * one.var(axis=0) for one in groups], axis=0)
    between = len(labels) * features.var(axis=0) - within
    freedom = len(groups) - 1, len(labels) - len(groups)
    ratios = (between / freedom[0]) / (within / freedom[1] + 1e-12)
    return float(special.fdtrc(*freedom, max(ratios.max(), 0))) * features.shape[1]


def _is_from_the_brain(trials: Trials, rows: Indices, sign: _Feature) -> bool:
    """Return whether the class difference that the EOG shows is far larger on the scalp."""
    layout, n_chans = trials.layout, trials.layout.n_chans

    def measured(start: int) -> Array:
        parts = _in_band(_with_eog(trials, slice(start, start + _AT_ONCE)), sign.band, layout.sfreq)
        return _course(parts, layout).copy() if sign.kind == "course" else by_eog(parts)

    def by_eog(parts: Array) -> Array:
        return np.asarray(parts @ parts[:, n_chans:].swapaxes(1, 2))

    starts = range(0, len(trials), _AT_ONCE)
    own = trials.remember(sign, lambda: np.vstack(list(map(measured, starts))))[rows]
    labels = trials.targets[rows]
    changes = np.array([own[labels == one].mean(axis=0) for one in set(labels)]) - own.mean(axis=0)
    sizes = np.abs(by_eog(changes) if sign.kind == "course" else changes)
    return bool(sizes[:, :n_chans].max() > _LARGER_ON_THE_SCALP * sizes[:, n_chans:].max())


def _covariance(trials: Trials, rows: Indices, band: Band) -> Array:
    """Return the covariance of the EEG and the EOG together, within a band."""
    sfreq, labels, total = trials.layout.sfreq, trials.targets[rows], 0.0
    sums: dict[int, Array] = {}
    for start in range(0, len(rows), _AT_ONCE):
        parts = _in_band(_with_eog(trials, rows[start : start + _AT_ONCE]), band, sfreq)
        total += np.tensordot(parts, parts, axes=([0, 2], [0, 2]))
        for label, part in zip(labels[start:], parts, strict=False):
            sums[label] = sums.get(label, 0) + part
    if band[0]:
        return np.asarray(total)
    mean = np.sum(list(sums.values()), axis=0) / len(rows)
    for label, own in sums.items():
        count = np.count_nonzero(labels == label)
        total += _WEIGHT_OF_CLASS_MEANS * count * (own / count - mean) @ (own / count - mean).T
    return np.asarray(total)


def _nulling(patterns: Array, covariance: Array) -> Array:
    """Return the matrix that subtracts these patterns' sources, estimated by minimum variance."""
    ridge = 1e-6 * np.trace(covariance) / len(covariance) * np.eye(len(covariance))
    weighted = np.linalg.solve(covariance + ridge, patterns)
    filters = np.linalg.pinv(patterns.T @ weighted, hermitian=True) @ weighted.T
    return np.asarray(np.eye(len(covariance)) - patterns @ filters)
