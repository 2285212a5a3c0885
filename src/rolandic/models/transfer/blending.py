"""Chooses the weights and the bias with which a new fit is combined with a saved model."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, logsumexp, softmax

from rolandic.common.arrays import Array
from rolandic.signal.later_day import LaterDay, class_weights
from rolandic.signal.realignment import beyond_chance

_SHARES = np.linspace(0.01, 0.99, 50)
# Days differ, so no number of earlier trials is worth more than this many of today's.
_MOST_TRIALS = 400
_SPREAD_OF_THE_ODDS = 0.5  # of the new fit's share, as a logarithm
_CHANCE_OF_A_CHANGE = 0.1  # in the person's pattern, after which any share may be right
_USUAL_LOGITS = (0.3, 1.0)  # their standard deviation in a calibrated model
_SPREAD_OF_THE_SCALE = 0.5  # as a logarithm


@dataclass(frozen=True)
class NewTrials:
    """The scores (trials, outputs) of the new trials, and how much evidence each model has."""

    known: Array  # the saved model's
    held_out: Array | None  # from new fits on the other trials, if there were enough
    fitted: Array | None  # from the new fit on all of them
    targets: Array
    worth: float  # in trials that do not overlap
    trials_before: float
    day: LaterDay | None


class Blend(NamedTuple):
    """The answer is `known` times the saved model's, `new` times the new fit's, and `bias`."""

    known: float
    new: float
    bias: Array
    share: float  # of the new fit, once both have the same scale


def blend(today: NewTrials) -> Blend:
    """Return the weights at the mean of the new fit's share under its posterior."""
    return _of_logits(today) if today.targets.ndim == 1 else _of_coordinates(today)


def _of_logits(today: NewTrials) -> Blend:
    known, targets = _centred(today.known), today.targets
    # Without a record of the saved model's day, the classes' means are put around zero.
    weights, centre = class_weights(targets, np.ones(known.shape[1])), np.zeros(known.shape[1])
    if day := today.day:
        weights, centre = day.weights(targets), np.array(day.before.logit_centre)
    classes = [targets == label for label in np.unique(targets)]
    within = sum(rows.mean() * known[rows].var(axis=0).sum() for rows in classes)
    chance = within * (weights @ weights) * len(targets) / today.worth
    shift = _shrunk(weights @ known - centre, chance)
    if today.held_out is None or today.fitted is None:
        return Blend(1.0, 0.0, -shift, 0.0)

    # An overconfident fit would dominate the sum whatever its share, so both get the same scale.
    both = np.stack([known - shift - centre, _centred(today.held_out - weights @ today.held_out)])
    sizes = np.sqrt(both.var(axis=1).mean(axis=1)).clip(min=1e-6)
    sums = np.tensordot(np.c_[1 - _SHARES, _SHARES] / sizes, both, 1) + centre / sizes[0]
    deviations, rows = np.linspace(-3, 3, 13), np.arange(len(targets))
    scales = np.clip(sizes[0], *_USUAL_LOGITS) * np.exp(_SPREAD_OF_THE_SCALE * deviations)
    fits = [log_softmax(scale * sums, axis=2)[:, rows, targets].mean(axis=1) for scale in scales]
    logs = today.worth * np.array(fits) + _log_prior(today) - deviations[:, None] ** 2 / 2
    share = float(softmax(logsumexp(logs, axis=0)) @ _SHARES)
    old, new = softmax(logsumexp(logs, axis=1)) @ scales / sizes
    # A few trials are seldom balanced as usual, so the new fit's mean logit is removed.
    bias = share * (old * centre - new * weights @ today.fitted) - (1 - share) * old * shift
    return Blend(float((1 - share) * old), float(share * new), bias, share)


def _of_coordinates(today: NewTrials) -> Blend:
    """Blend coordinates, assuming normal errors with a separate variance for each."""
    off = today.known - today.targets
    each = zip(off.mean(axis=0), off.var(axis=0) / today.worth, strict=True)
    shift = np.array([_shrunk(*pair) for pair in each])
    if today.held_out is None:
        return Blend(1.0, 0.0, -shift, 0.0)
    both = np.stack([off - shift, today.held_out - today.targets])
    errors = (np.tensordot(np.c_[1 - _SHARES, _SHARES], both, 1) ** 2).mean(axis=1)
    logs = -today.worth / 2 * np.log(errors + 1e-12).mean(axis=1) + _log_prior(today)
    share = float(softmax(logs) @ _SHARES)
    return Blend(1 - share, share, -(1 - share) * shift, share)


def _log_prior(today: NewTrials) -> Array:
    """Return the log prior of each share. Each fit is trusted in proportion to its trials."""
    n_trials = len(today.targets)
    before = 1 / (1 / max(1, today.trials_before) + today.worth / n_trials / _MOST_TRIALS)
    odds = np.log(_SHARES / (1 - _SHARES)) - np.log(n_trials / before)
    usual = softmax(-0.5 * (odds / _SPREAD_OF_THE_ODDS) ** 2 - np.log(_SHARES * (1 - _SHARES)))
    return np.asarray(np.log((1 - _CHANCE_OF_A_CHANGE) * usual + _CHANCE_OF_A_CHANGE / len(usual)))


def _shrunk(change: Array, chance: float) -> Array:
    return change * beyond_chance(change, chance)


def _centred(logits: Array) -> Array:
    return np.asarray(logits - logits.mean(axis=1, keepdims=True))
