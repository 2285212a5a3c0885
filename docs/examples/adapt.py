"""Adaptation at cues with only NumPy and onnxruntime. Call `decide` on each trial, in order.

It answers as `rolandic predict model.onnx RECORDING --adapt` does, where no window is withheld.
The manifest's `adaptation` holds these keys, whose distances are squared and affine-invariant:

band           the covariance's band in Hz
cleaning       the matrix that the graph applies first (reference, EOG, ICA), or null
covariance     the Riemannian mean over the cleaned training windows
scatter        the median distance of a window from that mean
class_changes  each class's mean in the tangent space there, times its share and the class count
logit_centre   the mean of the training logits
logit_reach    its distance to the farthest class's mean
logit_spread   the logits' standard deviation within a class
"""

import json
from collections.abc import Callable

import numpy as np
import onnxruntime
from numpy import ndarray

session = onnxruntime.InferenceSession("model.onnx")
manifest = json.loads(session.get_modelmeta().custom_metadata_map["rolandic"])
day = manifest["adaptation"]
past = []  # empty it for each session


def of_matrix(function: Callable[[ndarray], ndarray], matrix: ndarray) -> ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(values) @ vectors.T


root = of_matrix(np.sqrt, np.array(day["covariance"]))
whitener = np.linalg.inv(root)
cleaning = np.array(day["cleaning"] or np.eye(len(root)))


def tangent_of(window: ndarray) -> ndarray:
    n, cleaned = window.shape[1], cleaning @ window
    tapered = (cleaned - cleaned.mean(1, keepdims=True)) * np.sin(np.pi * (np.arange(n) + 0.5) / n)
    low, high = (round(edge * n / manifest["sfreq"]) for edge in day["band"])
    spectrum = np.fft.rfft(tapered)[:, low : high + 1] * 2 / n
    covariance = (spectrum @ spectrum.conj().T).real
    covariance += 0.003 * covariance.diagonal().mean() * np.eye(len(root))
    return of_matrix(np.log, whitener @ covariance @ whitener)


def doubt(n: int) -> float:
    return np.clip(20 / n, 0.5, 1)


def new_gain(change: ndarray) -> float:
    gain = change.diagonal().mean()
    return gain if abs(gain) > 2 * np.log(2.25) else 0


def aligned(window: ndarray, tangents: list[ndarray]) -> ndarray:
    n, change = len(tangents), np.mean(tangents, axis=0)
    gain = new_gain(change) * np.eye(len(root))
    change -= gain
    classes = np.array(day["class_changes"])
    sizes, overlaps = (classes**2).sum(axis=(1, 2)), (classes * change).sum(axis=(1, 2))
    k = np.argmax(overlaps / np.sqrt(sizes))
    change -= (2 * doubt(n) - 1) * np.clip(overlaps[k] / sizes[k], 0, 1) * classes[k]
    chance = day["scatter"] / n + 4 * doubt(n) ** 2 * sizes.mean()
    weight = max(0, 1 - chance / np.sum(change**2)) * n / (n + 1)
    today = root @ of_matrix(np.exp, gain + weight * change) @ root
    transform = root @ of_matrix(lambda values: values**-0.5, root @ today @ root) @ root
    return np.linalg.pinv(cleaning, 1e-5) @ transform @ cleaning @ window


def shift(logits: ndarray) -> ndarray:
    apart = np.linalg.norm(logits - np.median(logits, axis=0), axis=1)
    logits = logits[apart <= 3 * np.sort(apart)[3 * (len(apart) - 1) // 4]] - day["logit_centre"]
    n, mean, within = len(logits), logits.mean(axis=0), day["logit_spread"]
    size = np.linalg.norm(mean)
    along = logits @ mean / size
    sure = np.clip(
        max(size, np.sort(along)[4 * (n - 1) // 5] - 0.84 * within) - day["logit_reach"], 0, size
    )
    spread = np.sqrt((n * along.var() + 2 * within**2) / (n + 1))
    mixed = 1 / (1 + ((size - sure) * doubt(n) / (0.7 * spread)) ** 4)
    return (sure * n / (n + 2) + mixed * (size - sure) * n / (n + 8)) * mean / size


def decide(window: ndarray) -> ndarray:
    """Filtered microvolts (channels, times) -> probabilities."""
    tangent = tangent_of(window)
    alike = [one for one in past if np.sum((one[0] - tangent) ** 2) <= 10 * day["scatter"]]
    alike = [one for one in alike if not new_gain(one[0] - tangent)]
    window = aligned(window, [tangent, *(one[0] for one in alike)])
    (answers,) = session.run(None, {"windows": window[None].astype(np.float32)})
    logits = np.log(np.maximum(answers[0], 1e-30, dtype=float))
    logits -= logits.mean()
    past[:] = [*past[-99:], (tangent, logits)]
    odds = np.exp(logits - (shift(np.array([one[1] for one in alike])) if alike else 0))
    return odds / odds.sum()
