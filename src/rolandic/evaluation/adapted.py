"""Adaptation without labels: the training statistics that it needs, and adapted scores."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from rolandic.common.arrays import Array, Indices
from rolandic.data.trials import Trials
from rolandic.evaluation.scoring import Scored
from rolandic.models.decoder import Decoder, predict_rows
from rolandic.models.threads import one_thread_each
from rolandic.signal.adaptation import (
    RHYTHMS,
    Adapter,
    ReferenceStatistics,
    describe_day,
    sampled_covariances,
)


def reference_statistics(
    decoder: Decoder, trials: Trials, rows: Indices | None = None, shared: Any = None
) -> ReferenceStatistics | None:
    """Return the covariance and logit statistics of the training trials, if there are any."""
    layout, band = trials.layout, _band(decoder)
    rows = np.arange(len(trials)) if rows is None else np.sort(rows)
    if layout.goal != "classes":
        return None
    rows, covariances = sampled_covariances(
        lambda row: trials.windows[row][0], rows, band, layout.sfreq
    )
    if len(rows) < 2:
        return None
    probabilities = predict_rows(decoder, trials, rows, shared)
    if not np.isfinite(probabilities).all():
        return None
    found = describe_day(covariances, probabilities, trials.targets[rows], band, trials.cleaning)
    return decoder.day_after(found)


def adapter_of(
    decoder: Decoder, day: ReferenceStatistics | None, step: float | None = None
) -> Adapter:
    """Return an adapter for the windows of trials, which are cleaned already."""

    @torch.no_grad()
    def answer(windows: Array) -> Array:
        return decoder(torch.tensor(windows)).softmax(dim=1).float().numpy()

    return Adapter(answer, day and day.changed(cleaning=None), decoder.layout.sfreq, step)


def with_adaptation(scored: Scored, step: float | None = None) -> Scored:
    """Score the same fits again, while each adapts to its test trials in recording order.

    `step` is the time in seconds between windows that follow no cue, whose classes need not be
    balanced.
    """
    folds, days = [], dict[int, ReferenceStatistics | None]()
    for fold in scored.folds:
        trials, shared = scored.seen_by(fold)
        if fold.number not in days:
            days[fold.number] = reference_statistics(fold.fit.decoder, trials, fold.train, shared)
        adapter = adapter_of(fold.fit.decoder, days[fold.number], step)
        predictions = np.empty_like(fold.predictions)
        with one_thread_each():
            for at in np.argsort(fold.test):
                predictions[at] = adapter(trials.windows[fold.test[at : at + 1]])[0]
        folds.append(replace(fold, predictions=predictions))
    return replace(scored, folds=folds)


def _band(decoder: Decoder) -> tuple[float, float]:
    """Return the part of the mu and beta range that the model reads, or else the model's band."""
    layout = decoder.layout
    low, high = layout.passband[0] or 0.0, min(layout.passband[1] or np.inf, layout.sfreq / 2)
    match decoder.config.options.get("band"):
        case [int() | float() as start, int() | float() as stop] if start < high and stop > low:
            low, high = max(low, start), min(high, stop)
    rhythms = max(low, RHYTHMS[0]), min(high, RHYTHMS[1])
    return rhythms if rhythms[1] - rhythms[0] >= 4 else (low, high)
