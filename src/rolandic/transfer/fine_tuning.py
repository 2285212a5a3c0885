"""Fitting a decoder behind its front end: align to the training trials, then learn from them."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from rolandic.common.arrays import Indices
from rolandic.data.splitting.overlap import Overlap
from rolandic.data.trials import Trials
from rolandic.models.decoder import ClosedFormDecoder, Decoder, Split
from rolandic.models.network import Network
from rolandic.models.registry import rebuilt
from rolandic.models.transfer.alignment import session_references, typical_covariance
from rolandic.models.transfer.front_end import WithFrontEnd
from rolandic.models.transfer.pool_decoder import NO_POOL
from rolandic.training.choices import recipe_of
from rolandic.training.closed_form import fit_closed_form
from rolandic.training.fit import fit_decoders
from rolandic.training.job import Fit, FitJob, Fits
from rolandic.training.recipe.options import Recipe
from rolandic.training.threads import one_thread_each
from rolandic.transfer.windows import Joined, Projected, Windows, covariances_of, held, signals_of

_STEPS_FROM_A_BASE, _STEPS_FROM_NOTHING = (50, 600), (400, 2000)
_SEVERAL_PEOPLE = (
    "a person who gives no training trials is aligned by the others' mean covariance, since test "
    "trials are never used."
)


def fit_behind_front_end(
    template: WithFrontEnd,
    job: FitJob,
    optimistic_on: Sequence[tuple[Indices, Indices]] | None = None,
) -> Fits:
    """A split with no trials leaves the base as it is."""
    fronts, parts = zip(
        *(aligned(template, job.trials, one.train) for one in job.splits), strict=True
    )
    if isinstance(template.decoder, ClosedFormDecoder):
        each = zip(parts, job.splits, strict=True)
        inner = [_solved(template, job, part, split, optimistic_on) for part, split in each]
    else:
        learning = [at for at, split in enumerate(job.splits) if len(split.train)]
        own = replace(job, splits=[job.splits[at] for at in learning])
        fits = iter(_trained(template, own, [parts[at] for at in learning]) if learning else ())
        inner = [
            next(fits) if at in learning else Fit(front.decoder, 0.0)
            for at, front in enumerate(fronts)
        ]
    for front, fit in zip(fronts, inner, strict=True):
        front.decoder, front.selected = fit.decoder, fit.decoder.selected
        front.notes = list(dict.fromkeys([*front.notes, *fit.decoder.notes]))
        if template.uses_pool and not template.has_base:
            front.notes.append(NO_POOL)
    return Fits([replace(fit, decoder=one.eval()) for one, fit in zip(fronts, inner, strict=True)])


def aligned(
    template: WithFrontEnd, trials: Trials, train: Indices
) -> tuple[WithFrontEnd, Projected]:
    """A copy that is aligned to the rows `train`, and all trials as its decoder should see them.

    Each training session has its own alignment. Any other trial gets the typical one.
    """
    front, sessions = copy.deepcopy(template).eval(), np.zeros(len(trials), np.intp)
    with one_thread_each():
        signals, matrices = signals_of(template, trials), front.spatial[None]
        if front.aligns and len(train):
            covariances = covariances_of(template, trials, signals)[train]
            references, numbers = session_references(covariances, trials, train)
            front.align_to(typical_covariance(references))
            matrices = front.spatial_for(references[[0, *range(len(references))]])
            matrices[0], sessions[train] = front.spatial, numbers + 1
            if trials.meta["subject"].iloc[train].nunique() > 1:
                front.notes.append(_SEVERAL_PEOPLE)
    return front, Projected(signals, np.arange(len(trials)), matrices, sessions)


def _seen_by(decoder: Decoder, trials: Trials, windows: Windows, rows: Indices) -> Trials:
    meta = trials.meta.iloc[rows].reset_index(drop=True)
    with one_thread_each():
        seen = Trials(held(windows), trials.targets[rows], meta, decoder.layout)
    return Overlap.of(trials).pass_on(rows, seen)


def _solved(
    template: WithFrontEnd, job: FitJob, part: Projected, split: Split, optimistic_on: Any
) -> Fit:
    decoder = cast(ClosedFormDecoder, copy.deepcopy(template.decoder))
    own = replace(job, trials=_seen_by(decoder, job.trials, part, part.rows), splits=[split])
    return fit_closed_form(decoder, own, optimistic_on).fits[0]


def _trained(template: WithFrontEnd, job: FitJob, parts: Sequence[Projected]) -> list[Fit]:
    job = replace(job, build=partial(_network, template, _length(template, job.splits)))
    if template.changes_nothing:
        return fit_decoders(job).fits
    if not template.aligns:
        trials = _seen_by(template.decoder, job.trials, parts[0], parts[0].rows)
        return fit_decoders(replace(job, trials=trials)).fits
    # Each split is aligned in its own way, so their trials are stacked to train side by side.
    own, splits, start = [], [], 0
    for part, split in zip(parts, job.splits, strict=True):
        rows = np.sort(split.train)
        own.append(replace(part, rows=rows, sessions=part.sessions[rows]))
        watched = None if split.validation is None else start + rows.searchsorted(split.validation)
        splits.append(Split(start + np.arange(len(rows)), split.seed, watched))
        start += len(rows)
    rows = np.concatenate([part.rows for part in own])
    trials = _seen_by(template.decoder, job.trials, Joined(own), rows)
    return fit_decoders(replace(job, trials=trials, splits=splits)).fits


def _network(template: WithFrontEnd, keys: dict[str, int]) -> Decoder:
    start = template if template.pretrained else cast(WithFrontEnd, rebuilt(template))
    network = copy.deepcopy(start.decoder)
    network.config = {**template.config, **keys}
    return network


def _length(template: WithFrontEnd, splits: Sequence[Split]) -> dict[str, int]:
    """The recipe keys for `steps_per_trial`, unless the recipe has a length of its own."""
    chosen, rate = Recipe.of(template.config), template.options.steps_per_trial
    if not rate or chosen.max_steps or chosen.max_epochs:
        return {}
    count = max(len(split.train) for split in splits)
    steps = np.clip(rate * count, *_STEPS_FROM_A_BASE)
    if not template.pretrained:
        steps = np.clip(2 * rate * count, *_STEPS_FROM_NOTHING)
    # With so few steps, a last batch of a few trials would be a large share of them.
    n_batches = max(1, round(count / recipe_of(cast(Network, template.decoder)).batch_size))
    return {"max_steps": round(steps), "batch_size": -(-count // n_batches)}
