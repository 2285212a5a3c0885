"""Chooses the threshold on held-out training signal, and scores the resulting commands."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from torch import nn

from rolandic.analysis.model_tables import Tables
from rolandic.common.arrays import Indices
from rolandic.common.errors import UserError
from rolandic.common.risks import how_to_accept
from rolandic.data.cohort import PERSON
from rolandic.data.folds import subject_folds
from rolandic.data.layout import Layout
from rolandic.data.loader import TrialLoader
from rolandic.data.overlap import Overlap
from rolandic.data.preprocessing.eyes import eye_filter, without_eyes
from rolandic.data.quality.likeness import SignalCheck, TrainingSignal, training_signal
from rolandic.data.tasks.self_paced_task import (
    CommandOptions,
    RunTimeline,
    SelfPacedTask,
    timelines_of,
    trial_starts,
)
from rolandic.data.trials import Trials
from rolandic.evaluation.adapted import adapter_of, reference_statistics
from rolandic.evaluation.commands.detector import (
    CommandRule,
    Evidence,
    chosen_rule,
    falling_thresholds,
    random_hit_rate,
    rates,
)
from rolandic.evaluation.commands.idle import IdleScores, carried_evidence, evidence_of
from rolandic.evaluation.estimate import Estimated, EstimateRequest, NothingToTestOn
from rolandic.evaluation.protocols import Block, Extras, Fold
from rolandic.evaluation.scoring import Scored, TestedFold, cross_validate
from rolandic.models.decoder import Decoder, predict_rows
from rolandic.models.threads import in_batches, one_thread_each
from rolandic.signal.adaptation import ReferenceStatistics
from rolandic.training.fit import FitContext

log = logging.getLogger(__name__)

Parts = Sequence[RunTimeline]

_MOST_IDLE = 1000  # windows that give a fit's level and spread
_POINTS_OF_A_CURVE = 60
_SHOWN_SECONDS = 120  # of the timeline, from the start of the test


class Thresholded(NamedTuple):
    rule: CommandRule  # for the mean of the folds' fits, until it is carried to another
    scored: Scored  # the labelled windows of the same folds
    method: str


def evidence_on(
    fold: TestedFold,
    timeline: RunTimeline,
    layout: Layout,
    options: CommandOptions,
    day: ReferenceStatistics | None = None,
    signal: TrainingSignal | None = None,
) -> Evidence:
    """Return a fit's evidence for each movement along a timeline.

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
            answers = in_batches(fold.scorer(), windows).double().softmax(dim=1).numpy()
        else:
            adapter = adapter_of(fold.fit.decoder, day, options.step)
            answers = np.concatenate([adapter(windows[at : at + 1]) for at in range(len(windows))])
    values = evidence_of(answers)
    finite = np.isfinite(values).all(axis=1)
    return Evidence(timeline.ends[finite], values[finite], timeline.attempts, layout, options)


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
    for what, groups in _hold_out_schemes(timelines, n_folds):
        folds = [_fold(trials, rows, group) for group in groups]
        if len(folds) > 1 and all(_can_be_fitted(trials, fold, fewest) for fold in folds):
            scored = _cross_validate(trials, folds, context)
            rule = _rule_of_folds(scored, groups, options)
            return Thresholded(rule, scored, f"{len(folds)} folds of held-out {what}")
    raise UserError(
        f"subject {timelines[0].subject} has too few attempts to hold some out for choosing the "
        "threshold.",
        "Add recordings.",
    )


def estimate_commands(request: EstimateRequest, n_folds: int) -> Estimated:
    """Return a saved model's rule and its score on single windows, both from held-out signal."""
    try:
        unseen = request.testable_rows()
    except NothingToTestOn as reason:
        raise UserError(
            f"no threshold can be chosen for the model: {reason.cause}", reason.remedy
        ) from None
    rows = np.arange(len(request.trials))
    options = cast(SelfPacedTask, request.loader.task).commands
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


def saved_rule(rule: CommandRule, decoder: Decoder, trials: Trials) -> CommandRule:
    """Return the folds' rule, converted to the scale of the model trained on all trials."""
    rule = rule.carried_to(_learned_idle(decoder, trials, np.arange(len(trials))))
    answers = evidence_of(predict_rows(decoder, trials, np.arange(len(trials))))
    if rule.threshold >= 1 or not np.ptp(answers, axis=0).any():
        raise UserError(
            "no usable threshold exists, because the model is as confident of a movement during "
            "rest as it ever is. Nothing was saved.",
            "Add recordings, choose another model, or allow more false commands with "
            "commands.false_per_minute.",
        )
    if {"hit_rate", "false_per_minute"} <= set(found := rule.expected):
        luck = random_hit_rate(found["false_per_minute"], np.ptp(rule.attempt), answers.shape[1])
        if found["hit_rate"] <= luck + 2 * math.sqrt(luck * (1 - luck) / found["attempts"]):
            log.warning(
                f"The commands catch {found['hit_rate']:.0%} of the attempts, which is not clearly "
                f"more than the {luck:.0%} that random commands would."
            )
    return rule


class CommandExtras(Extras):
    """The rule that each fold's own training signal gives, and the commands that follow from it."""

    def __init__(
        self, scored: Scored, loader: TrialLoader, context: FitContext, n_folds: int
    ) -> None:
        self._trials = trials = scored.trials
        self._loader = loader
        options = cast(SelfPacedTask, loader.task).commands
        self.step = options.window / 2
        self._rules: dict[int, CommandRule] = {}
        for fold in scored.folds:
            if fold.number not in self._rules:
                timelines = _timelines(loader, trials, fold.train, fold.test)
                found = find_threshold(trials, fold.train, timelines, context, options, n_folds)
                learned = _learned_idle(fold.scorer(), trials, fold.train)
                self._rules[fold.number] = found.rule.carried_to(learned)

    def tables(self, tables: Tables, fold: TestedFold, *, adapt: bool) -> Tables:
        rule = self._rules[fold.number]
        return _with_commands(tables, self._trials, fold, self._loader, rule, adapt=adapt)

    def manifest_fields(self, fold: TestedFold) -> dict[str, Any]:
        return {"commands": self._rules[fold.number]}


def _learned_idle(decoder: nn.Module, trials: Trials, rows: Indices) -> IdleScores:
    """Return a fit's scores on the idle windows among the `rows` that it has learned from."""
    idle = rows[trials.targets[rows] == 0]
    return IdleScores.of(predict_rows(decoder, trials, idle[:: math.ceil(len(idle) / _MOST_IDLE)]))


def _rule_of_folds(
    scored: Scored, held_out: Sequence[Parts], options: CommandOptions
) -> CommandRule:
    """Choose one rule on all folds' held-out signal, once their scores are on one scale.

    Each fit has its own scale and offset. The final fit has no held-out signal, so the fits are
    compared by something that it has too: the scores on their idle training windows.
    """
    trials, subjects = scored.trials, scored.trials.meta["subject"].to_numpy()
    learned = [_learned_idle(fold.scorer(), trials, fold.train) for fold in scored.folds]
    common, parts, idle = IdleScores.mean(learned), [], []
    for fold, own, timelines in zip(scored.folds, learned, held_out, strict=True):
        for timeline in timelines:
            part = evidence_on(fold, timeline, trials.layout, options)
            parts.append(replace(part, values=carried_evidence(part.values, own, common)))
        is_idle, whose = trials.targets[fold.test] == 0, subjects[fold.test]
        for subject in np.unique(whose[is_idle]):  # a rest shows the spread of one person
            scores = IdleScores.of(fold.predictions[is_idle & (whose == subject)])
            idle.append(scores.carried(own, common))
    return chosen_rule(parts, IdleScores.mean(idle or learned)).changed(learned_idle=common)


def _like_training(timeline: RunTimeline, signal: TrainingSignal, *, adapting: bool) -> RunTimeline:
    # A timeline's windows are cleaned already.
    windows, check = timeline.windows, SignalCheck(signal.changed(cleaning=None), adapting=adapting)
    return replace(
        timeline, windows=replace(windows, starts=np.delete(windows.starts, list(check(windows))))
    )


def _hold_out_schemes(timelines: Parts, n_folds: int) -> Iterator[tuple[str, list[Parts]]]:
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
    subjects = trials.meta["subject"]
    people = trials.meta.get(PERSON, subjects)
    twins = people.isin(people.iloc[test]) & ~subjects.isin(subjects.iloc[test])
    return Fold(Overlap.of(trials).apart(rows[~twins.to_numpy()[rows]], test), test)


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


def _timelines(
    loader: TrialLoader, trials: Trials, rows: Indices, others: Indices
) -> list[RunTimeline]:
    """Return the recordings of `rows`. One that `others` share is cut to the span of `rows`."""
    starts, found = trial_starts(trials), []
    for timeline in trials.remember("timelines", lambda: timelines_of(loader, trials)):
        touching = timeline.rows_touching(trials)
        own = starts[rows[touching[rows]]]
        if len(own) and touching[others].any():
            timeline = timeline.between(own.min(), own.max() + trials.layout.n_times)
        if len(own) and len(timeline.windows):
            found.append(timeline)
    return found


def _with_commands(
    tables: Tables,
    trials: Trials,
    fold: TestedFold,
    loader: TrialLoader,
    rule: CommandRule,
    *,
    adapt: bool,
) -> Tables:
    """Add the rates of a session's one fold to its tables, and the tables behind those rates."""
    timelines, layout = _timelines(loader, trials, fold.test, fold.train), trials.layout
    day = reference_statistics(fold.fit.decoder, trials, fold.train) if adapt else None
    signal = None if "signal" in loader.accept else training_signal(trials, fold.train)
    parts = [evidence_on(fold, one, layout, rule, day, signal) for one in timelines]
    if not any(len(part.ends) for part in parts):
        raise UserError(
            "the test signal has no whole window that is like the training signal.",
            f"Add recordings. {how_to_accept('signal', loader.accept)}",
        )
    found = rates(parts, rule.threshold) | {"threshold": rule.threshold}
    luck = found["false_per_minute"], np.ptp(rule.attempt), layout.n_outputs - 1
    found["random_hit_rate"] = float(random_hit_rate(*luck))
    curve = [
        {"threshold": level, **rates(parts, level)}
        for level in falling_thresholds(parts, _POINTS_OF_A_CURVE)
    ]
    seconds = {"attempt_seconds": np.ptp(rule.attempt), "movements": layout.n_outputs - 1}
    return tables | {
        **{name: tables[name].assign(**found) for name in ("results", "folds")},
        "commands": _commands(timelines, parts, rule),
        "command_curves": pd.DataFrame(curve).assign(**seconds),
        "command_timeline": _stretch(parts[0]).assign(run=timelines[0].run),
    }


def _commands(
    timelines: Sequence[RunTimeline], parts: Sequence[Evidence], rule: CommandRule
) -> pd.DataFrame:
    rows = [
        (timeline.run, end / part.layout.sfreq, part.layout.outputs[target], kind, latency)
        for timeline, part in zip(timelines, parts, strict=True)
        for (end, target), kind, latency in part.outcomes(rule.threshold)
    ]
    return pd.DataFrame(rows, columns=["run", "time", "prediction", "outcome", "latency"])


def _stretch(part: Evidence) -> pd.DataFrame:
    """Return the evidence in each window, and the movement that was asked for then."""
    outputs, times = part.layout.outputs, part.ends / part.layout.sfreq
    asked = np.full(len(times), None, object)
    for (start, stop), target in zip(part.spans, part.attempts.targets, strict=True):
        asked[(start <= part.ends) & (part.ends <= stop)] = outputs[target]
    table = pd.DataFrame({"time": times, "attempt": asked})
    table[[f"p_{name}" for name in outputs[1:]]] = part.values
    return table[times <= times.min(initial=math.inf) + _SHOWN_SECONDS]
