"""A tested fold's commands, as rows of the run's tables."""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from rolandic.analysis.model_tables import Tables
from rolandic.common.arrays import Indices
from rolandic.common.errors import UserError
from rolandic.common.risks import how_to_accept
from rolandic.data.loader import TrialLoader
from rolandic.data.quality.likeness import training_signal
from rolandic.data.tasks.self_paced_task import (
    RunTimeline,
    SelfPacedTask,
    timelines_of,
    trial_starts,
)
from rolandic.data.trials import Trials
from rolandic.evaluation.adapted import training_day
from rolandic.evaluation.commands.detector import CommandRule
from rolandic.evaluation.commands.scores import Evidence, falling_thresholds, random_hit_rate, rates
from rolandic.evaluation.commands.threshold import evidence_on, find_threshold
from rolandic.evaluation.protocols import Extras
from rolandic.evaluation.scoring import Scored, TestedFold
from rolandic.training.fit import FitContext

_POINTS_OF_A_CURVE = 60
_SHOWN_SECONDS = 120  # of the timeline, from the start of the test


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
                self._rules[fold.number] = found.rule

    def tables(self, tables: Tables, fold: TestedFold, *, adapt: bool) -> Tables:
        rule = self._rules[fold.number]
        return _with_commands(tables, self._trials, fold, self._loader, rule, adapt=adapt)

    def manifest_fields(self, fold: TestedFold) -> dict[str, Any]:
        return {"commands": self._rules[fold.number]}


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
    day = training_day(fold.fit.decoder, trials, fold.train) if adapt else None
    signal = None if "signal" in loader.accept else training_signal(trials, fold.train)
    parts = [evidence_on(fold.fit.decoder, one, layout, rule, day, signal) for one in timelines]
    if not any(len(part.ends) for part in parts):
        raise UserError(
            "the test holds no whole window that is like the training signal.",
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
    """The evidence in each window, and the movement that was asked for then."""
    outputs, times = part.layout.outputs, part.ends / part.layout.sfreq
    asked = np.full(len(times), None, object)
    for (start, stop), target in zip(part.spans, part.attempts.targets, strict=True):
        asked[(start <= part.ends) & (part.ends <= stop)] = outputs[target]
    table = pd.DataFrame({"time": times, "attempt": asked})
    table[[f"p_{name}" for name in outputs[1:]]] = part.values
    return table[times <= times.min(initial=math.inf) + _SHOWN_SECONDS]
