"""The threshold that a self-paced model carries, and the rates to expect of it."""

import math

import numpy as np

from rolandic.common.errors import UserError
from rolandic.data.tasks.self_paced_task import CommandOptions
from rolandic.data.timeline import timelines_of
from rolandic.evaluation.commands.detector import CommandRule
from rolandic.evaluation.commands.threshold import find_threshold
from rolandic.evaluation.scoring import Pipeline
from rolandic.runtime.manifest import Estimate
from rolandic.workflows.train.estimate import NothingToTestOn, testable_rows
from rolandic.workflows.train.planning import TrainingPlan


def estimate_commands(
    plan: TrainingPlan, pipeline: Pipeline, options: CommandOptions, n_folds: int
) -> tuple[Estimate, CommandRule]:
    """The score of single windows and the rule, both from the same held-out signal."""
    trials, rows = plan.trials, np.arange(len(plan.trials))
    try:
        unseen = testable_rows(plan)
    except NothingToTestOn as reason:
        raise UserError(f"the model can get no threshold: {reason.cause}", reason.remedy) from None
    every = timelines_of(plan.loader, trials)
    timelines = [one for one in every if one.rows_touching(trials)[unseen].any()]
    rule, scored, method = find_threshold(trials, rows, timelines, pipeline, options, n_folds)
    # Accuracy would mostly tell how much of the signal is idle.
    auc = scored.metrics(scored.folds)["roc_auc"]
    scores = {"roc_auc": float(auc)} if math.isfinite(auc) else {}
    tested = sum(len(fold.test) for fold in scored.folds)
    return Estimate(method=method, test_trials=tested, scores=scores | rule.expected), rule
