"""The threshold, from training signal that each fit has not seen."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np

from rolandic.common.arrays import Indices
from rolandic.common.errors import UserError
from rolandic.data.folds import subject_folds
from rolandic.data.layout import Layout
from rolandic.data.overlap import Overlap
from rolandic.data.preprocessing.eyes import eye_filter, without_eyes
from rolandic.data.quality.likeness import SignalCheck, TrainingSignal
from rolandic.data.tasks.self_paced_task import (
    CommandOptions,
    RunTimeline,
    SelfPacedTask,
    timelines_of,
)
from rolandic.data.trials import Trials
from rolandic.evaluation.adapted import adapter_of
from rolandic.evaluation.blocks import Block, Fold
from rolandic.evaluation.commands.detector import CommandRule, evidence_of
from rolandic.evaluation.commands.scores import Evidence, chosen_rule
from rolandic.evaluation.estimate import Estimated, EstimateRequest, NothingToTestOn
from rolandic.evaluation.scoring import Scored, cross_validate
from rolandic.models.decoder import Decoder
from rolandic.models.threads import in_batches, one_thread_each
from rolandic.signal.adaptation import TrainingDay
from rolandic.training.fit import FitContext

Parts = Sequence[RunTimeline]


class Thresholded(NamedTuple):
    rule: CommandRule
    scored: Scored  # the labelled windows of the same folds
    method: str


def evidence_on(
    decoder: Decoder,
    timeline: RunTimeline,
    layout: Layout,
    options: CommandOptions,
    day: TrainingDay | None = None,
    signal: TrainingSignal | None = None,
) -> Evidence:
    """Return the decoder's evidence for each movement along a timeline.

    With the training `day`, the decoder adapts. As in use, a window gives no evidence if it is
    unlike the training `signal`, or has no finite answer.
    """
    if signal is not None:
        timeline = _like_training(timeline, signal, adapting=day is not None)
    windows = timeline.windows
    if not len(windows):
        nothing = np.empty((0, layout.n_outputs - 1))
        return Evidence(timeline.ends, nothing, timeline.attempts, layout, options)
    with one_thread_each():
        if day is None:
            answers = in_batches(decoder, windows).double().softmax(dim=1).numpy()
        else:
            adapter = adapter_of(decoder, day, options.step)
            answers = np.concatenate([adapter(windows[at : at + 1]) for at in range(len(windows))])
    values = evidence_of(answers)
    finite = np.isfinite(values).all(axis=1)
    return Evidence(timeline.ends[finite], values[finite], timeline.attempts, layout, options)


def _like_training(timeline: RunTimeline, signal: TrainingSignal, *, adapting: bool) -> RunTimeline:
    # A timeline's windows are cleaned already.
    windows, check = timeline.windows, SignalCheck(signal.changed(cleaning=None), adapting=adapting)
    return replace(
        timeline, windows=replace(windows, starts=np.delete(windows.starts, list(check(windows))))
    )


def find_threshold(
    trials: Trials,
    rows: Indices,
    timelines: Parts,
    context: FitContext,
    options: CommandOptions,
    n_folds: int,
) -> Thresholded:
    """Choose the threshold on the training `timelines`, each part of which is held out in turn."""
    fewest = context.build(trials.layout).min_trials_per_class
    for what, groups in _ways_to_hold_out(timelines, n_folds):
        folds = [_fold(trials, rows, group) for group in groups]
        if len(folds) > 1 and all(_can_be_fitted(trials, fold, fewest) for fold in folds):
            scored = _cross_validate(trials, folds, context)
            parts = [
                evidence_on(fold.fit.decoder, timeline, trials.layout, options)
                for fold, group in zip(scored.folds, groups, strict=True)
                for timeline in group
            ]
            return Thresholded(chosen_rule(parts), scored, f"{len(folds)} folds of held-out {what}")
    raise UserError(
        f"subject {timelines[0].subject} has too few attempts to hold some out for the threshold.",
        "Add recordings.",
    )


def estimate_commands(request: EstimateRequest, n_folds: int) -> Estimated:
    """Return a saved model's rule and its score on single windows, both from held-out signal."""
    try:
        unseen = request.testable_rows()
    except NothingToTestOn as reason:
        raise UserError(f"the model can get no threshold: {reason.cause}", reason.remedy) from None
    rows, options = (
        np.arange(len(request.trials)),
        cast(SelfPacedTask, request.loader.task).commands,
    )
    trials = without_eyes(request.trials, eye_filter(request.trials, rows))
    every = timelines_of(request.loader, trials)
    timelines = [one for one in every if one.rows_touching(trials)[unseen].any()]
    rule, scored, method = find_threshold(
        trials, rows, timelines, request.context, options, n_folds
    )
    auc = scored.metrics(scored.folds)["roc_auc"]
    scores = {"roc_auc": float(auc)} if math.isfinite(auc) else {}
    tested = sum(len(fold.test) for fold in scored.folds)
    return Estimated(method, tested, scores | rule.expected, {"commands": rule})


def _ways_to_hold_out(timelines: Parts, n_folds: int) -> Iterator[tuple[str, list[Parts]]]:
    """Yield the ways to split the timelines, the most like a new recording first."""
    if len(subjects := list(dict.fromkeys(one.subject for one in timelines))) > 1:
        folds = subject_folds(subjects, n_folds)
        yield "subjects", [[one for one in timelines if one.subject in fold] for fold in folds]
        return
    runs = np.array_split(np.arange(len(timelines)), min(n_folds, len(timelines)))
    yield "runs", [[timelines[at] for at in group] for group in runs]
    pieces = zip(*(_pieces(one, n_folds) for one in timelines), strict=True)
    groups: list[Parts] = [[one for one in group if len(one.windows)] for group in pieces]
    yield "parts of each run", [group for group in groups if group]


def _pieces(timeline: RunTimeline, count: int) -> list[RunTimeline]:
    """Cut a timeline just before cues, so that no attempt is cut in two."""
    first, last = timeline.windows.starts[0], timeline.ends[-1]
    edges, cues = np.linspace(first, last, count + 1), timeline.attempts.cues
    if len(cues := cues[(first < cues) & (cues < last)]) >= count:
        edges[1:-1] = cues[np.arange(1, count) * len(cues) // count] - timeline.windows.n_times
    return [timeline.between(start, stop) for start, stop in pairwise(edges)]


def _fold(trials: Trials, rows: Indices, held_out: Parts) -> Fold:
    test = rows[np.any([one.rows_touching(trials) for one in held_out], axis=0)[rows]]
    return Fold(Overlap.of(trials).apart(rows, test), test)


def _can_be_fitted(trials: Trials, fold: Fold, fewest: int) -> bool:
    return bool(len(fold.test) and trials.class_counts(fold.train).min() >= fewest)


def _cross_validate(trials: Trials, folds: list[Fold], context: FitContext) -> Scored:
    if context.pool is None or context.pool.target is not None:
        return cross_validate(Block(trials, folds, "all"), context)
    # These subjects are the pool itself, which must lose those who are held out.
    each = []
    for number, fold in enumerate(folds):
        pool = tuple(trials.meta["subject"].iloc[fold.train].unique())
        each.append(
            cross_validate(Block(trials, [fold], "all", first_number=number, pool=pool), context)
        )
    return replace(each[0], trials=trials, folds=[fold for one in each for fold in one.folds])
