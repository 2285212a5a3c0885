"""Adapt a window export to a new session without labels, using only NumPy and onnxruntime.

Put the export into the working directory as model.onnx. Then call `decide` once for each cued
trial, in the order of recording. The answers are those of
`rolandic predict model.onnx RECORDING --adapt`, as long as that command withholds no decision.
This program does not check whether the signal is like the training signal.

The method is described in the manual's reference, under "Adaptation". In this file, a "change" is
the difference between a covariance and the mean training covariance, as a matrix in the tangent
space at that mean. Distances between covariances are affine-invariant and squared.

The manifest's key `adaptation` describes the training trials:

band           The frequency band of the covariances, in Hz.
cleaning       The matrix that the graph applies first (ICA, EOG regression, reference), or null.
covariance     The Riemannian mean covariance of the cleaned training windows.
scatter        The median distance of a training window from that mean.
class_changes  Each class's mean change, times its share of the trials and the number of classes.
class_shares   Each class's share of the trials. Models from earlier releases lack this key.
logit_centre   The mean of the training logits.
logit_reach    The distance from that mean to the farthest mean of a class.
logit_spread   The standard deviation of the logits within a class.
"""

import json
from collections.abc import Callable

import numpy as np
import onnxruntime
from numpy import ndarray

session = onnxruntime.InferenceSession("model.onnx")
manifest = json.loads(session.get_modelmeta().custom_metadata_map["rolandic"])
day = manifest["adaptation"]
past = []  # The session's recent trials. Clear this list when a new session starts.


def of_matrix(function: Callable[[ndarray], ndarray], matrix: ndarray) -> ndarray:
    """Apply a function to the eigenvalues of a symmetric matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(values) @ vectors.T


usual, classes = np.array(day["covariance"]), np.array(day["class_changes"])
root, n_chans = of_matrix(np.sqrt, usual), len(usual)
whitener = np.linalg.inv(root)
cleaning = np.array(day["cleaning"] or np.eye(n_chans))


def change_to(covariance: ndarray) -> ndarray:
    """Return the change that leads from the training covariance to this covariance."""
    return of_matrix(np.log, whitener @ covariance @ whitener)


def after(change: ndarray) -> ndarray:
    """Return the covariance that a change leads to. This is the inverse of `change_to`."""
    return root @ of_matrix(np.exp, change) @ root


def covariance_of(window: ndarray) -> ndarray:
    """Return the regularised covariance of the cleaned window, within the band."""
    n, cleaned = window.shape[1], cleaning @ window
    tapered = (cleaned - cleaned.mean(1, keepdims=True)) * np.sin(np.pi * (np.arange(n) + 0.5) / n)
    low, high = (round(edge * n / manifest["sfreq"]) for edge in day["band"])
    spectrum = np.fft.rfft(tapered)[:, low : high + 1] * 2 / n
    covariance = (spectrum @ spectrum.conj().T).real
    return covariance + 0.003 * covariance.diagonal().mean() * np.eye(n_chans)


def own_levels(change: ndarray) -> ndarray:
    """Return the log power that is unique to each channel, less the mean, and then that mean."""
    levels = -np.log(np.linalg.inv(after(change)).diagonal())
    return np.append(levels - levels.mean(), levels.mean())


def is_alike(first: ndarray, second: ndarray) -> bool:
    """Return whether two windows' changes are similar enough to be averaged."""
    gain = abs(np.trace(first - second)) / n_chans
    return np.sum((first - second) ** 2) <= 10 * day["scatter"] and gain <= 2 * np.log(2.25)


def last_step(levels: ndarray) -> int:
    """Return the index of the first trial after the last sudden change of gain, or 0."""
    shares = [one for one in day.get("class_shares", []) if one] or [1 / len(classes)] * len(
        classes
    )
    of_classes = [
        own_levels(one / len(classes) / p) for one, p in zip(classes, shares, strict=True)
    ]
    least, start = np.maximum(2 * np.log(1.16), np.ptp(of_classes, axis=0)), 0
    while (n := len(levels) - start) >= 8:
        noise = np.median(abs(np.diff(levels, axis=0)), axis=0) / 0.954 * (1 + 3 / len(levels))
        before, since = np.arange(1, n)[:, None], levels[start:]
        variance = 1 / before + 1 / (n - before)
        steps = abs(np.cumsum(since - since.mean(axis=0), axis=0)[:-1]) * variance
        steps *= steps > np.maximum(least, 1.5 * noise)
        scores = (steps / np.sqrt(variance) / (noise + 1e-9)).max(axis=1)
        if scores.max() < 5:
            break
        start += scores.argmax() + 1
    return start


def doubt(n: int) -> float:
    """Return a weight from 0 to 1 for the risk that `n` trials are mostly of one class."""
    return min(1, 20 / n)


def beyond(change: ndarray, chance: float) -> float:
    """Return the share of a change that exceeds the size that chance could explain."""
    return max(0, 1 - chance / max(np.sum(change**2), 1e-12))


def gains_for(today: ndarray) -> ndarray:
    """Return the channel gains that bring today's covariance closest to the training covariance."""
    # If today's signal has an average reference and training's had none, keep the gains.
    if today.sum() / today.trace() < 0.1 * usual.sum() / usual.trace():
        return np.ones(n_chans)
    gains = np.sqrt(usual.diagonal() / today.diagonal())
    for _ in range(4):
        scaled = whitener @ whitener * today * np.outer(gains, gains)
        gains *= np.exp(np.linalg.solve(scaled + np.eye(n_chans), 1 - scaled.sum(1)).clip(-1, 1))
    return gains


def aligned(window: ndarray, changes: list[ndarray]) -> ndarray:
    """Return the window, corrected for the mean of these changes."""
    n, change = len(changes), np.mean(changes, axis=0)
    sizes, overlaps = (classes**2).sum(axis=(1, 2)), (classes * change).sum(axis=(1, 2))
    k = np.argmax(overlaps / np.sqrt(sizes))
    chance = day["scatter"] / n + 4 * doubt(n) ** 2 * sizes.mean()
    share = max(0, 2 * doubt(n) - 1) * np.clip(overlaps[k] / sizes[k], 0, 1)
    gains = gains_for(after(change))
    share *= 1 - beyond(change_to(after(change) * np.outer(gains, gains)), chance)
    today = after(change - share * classes[k])
    gains = gains_for(today)
    gains **= beyond(change_to(usual / np.outer(gains, gains)), chance * min(1, 4 / (n_chans + 1)))
    rest = change_to(today * np.outer(gains, gains))
    today = after(beyond(rest, chance) * rest)
    transform = root @ of_matrix(lambda values: values**-0.5, root @ today @ root) @ root * gains
    return np.linalg.pinv(cleaning, 1e-5) @ transform @ cleaning @ window


def shift(logits: ndarray) -> ndarray:
    """Return the offset to subtract from today's logits, given those of the recent trials."""
    apart = np.linalg.norm(logits - np.median(logits, axis=0), axis=1)
    logits = logits[apart <= 3 * np.sort(apart)[3 * (len(apart) - 1) // 4]] - day["logit_centre"]
    n, within = len(logits), day["logit_spread"]
    mean = np.average(logits, 0, np.arange(1, n + 1))
    size = np.linalg.norm(mean)
    along = logits @ mean / size
    sure = np.clip(
        max(size, np.sort(along)[4 * (n - 1) // 5] - 0.84 * within) - day["logit_reach"], 0, size
    )
    spread = np.sqrt((n * along.var() + 2 * within**2) / (n + 1))
    mixed = 1 / (1 + ((size - sure) * doubt(n) / (0.7 * spread)) ** 4)
    real = size**2 / (size**2 + spread**2 / n)
    return (sure * n / (n + 2) + mixed * real * (size - sure) * n / (n + 4)) * mean / size


def decide(window: ndarray) -> ndarray:
    """Return the class probabilities for one filtered window (channels, times) in microvolts."""
    change = change_to(covariance_of(window))
    alike = [one for one in past if is_alike(one[0], change)]
    levels = np.array([*(one[1] for one in alike), own_levels(change)])
    alike = alike[last_step(levels) :]
    window = aligned(window, [change, *(one[0] for one in alike)])
    (answers,) = session.run(None, {"windows": window[None].astype(np.float32)})
    logits = np.log(np.maximum(answers[0], 1e-30, dtype=float))
    logits -= logits.mean()
    past[:] = [*past[-99:], (change, levels[-1], logits)]
    odds = np.exp(logits - (shift(np.array([one[2] for one in alike])) if alike else 0))
    return odds / odds.sum()
