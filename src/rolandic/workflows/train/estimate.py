"""The cross-validated score that a saved model carries."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from rolandic.common.arrays import Indices
from rolandic.common.errors import UserError
from rolandic.common.risks import how_to_accept
from rolandic.data.loader import TrialLoader
from rolandic.data.splitting.folds import subject_folds
from rolandic.data.splitting.overlap import effective_trials
from rolandic.data.trials import Trials
from rolandic.evaluation.blocks import BLOCKS_KEPT_WHOLE, Block, Fold, Request, hold_out
from rolandic.evaluation.idle_options import idle_protocol_options
from rolandic.evaluation.metrics import chance_accuracy
from rolandic.evaluation.protocols import Protocol
from rolandic.evaluation.scoring import Pipeline, check_training_sets, cross_validate
from rolandic.evaluation.splitters import SPLITTERS, blocks
from rolandic.models.decoder import Pool
from rolandic.runtime.manifest import Estimate
from rolandic.workflows.train.planning import TrainingPlan

log = logging.getLogger(__name__)
_POOL_FOLDS = 3  # each costs a pretraining
_ALL_SEEN = "its starting weights have learned from these recordings, or from too many of them."
_ADD_NEW_ONES = "Add a new recording to test on."


class NothingToTestOn(UserError):
    """The starting weights may know every trial that an estimate could be tested on."""


def testable_rows(plan: TrainingPlan) -> Indices:
    """The rows that the starting weights have not learned from. It raises if there are none."""
    if not (plan.start_is_known or "weights" in plan.loader.accept):
        raise NothingToTestOn(
            "its starting weights are of unknown origin, and may have learned from these trials.",
            how_to_accept("weights", plan.loader.accept),
        )
    if plan.unseen is not None and not len(plan.unseen):
        raise NothingToTestOn(_ALL_SEEN, _ADD_NEW_ONES)
    return np.arange(len(plan.trials)) if plan.unseen is None else plan.unseen


def estimate_score(plan: TrainingPlan, pipeline: Pipeline, protocol: Protocol) -> Estimate:
    """Several subjects are held out in turn; one subject's trials are split by the protocol."""
    rows = testable_rows(plan)
    if plan.unseen is None:
        return _on_trials(plan.trials, pipeline, protocol, plan.loader)
    try:
        found = _on_trials(plan.trials.take(rows), pipeline, protocol, plan.loader)
    except UserError:  # too few are left for any split
        raise NothingToTestOn(_ALL_SEEN, _ADD_NEW_ONES) from None
    return found.changed(method=f"{found.method}, on what the starting weights had not seen")


def _on_trials(
    trials: Trials, pipeline: Pipeline, protocol: Protocol, loader: TrialLoader
) -> Estimate:
    if pipeline.pool is not None:
        return _before_calibration(trials, pipeline, pipeline.pool)
    if trials.meta["subject"].nunique() > 1:
        parts, method, notes = _across_subjects(trials, protocol, pipeline.seed)
    else:
        parts, method, notes = _within_subject(trials, protocol, pipeline, loader)
    if protocol.selection != "nested":
        notes.append("protocol.selection has no effect on the estimate of a saved model.")
    if protocol.adapt:
        notes.append("protocol.adapt has no effect in training: any saved model takes --adapt.")
    if protocol.calibration_trials:
        notes.append("protocol.calibration_trials has no effect on the estimate of a saved model.")
    for note in dict.fromkeys([*notes, *(note for block in parts for note in block.notes)]):
        log.warning(note)
    each, truths, n_effective = [], [], 0
    for block in parts:
        check_training_sets(block, pipeline.build(trials.layout), pipeline.name)
        scored = cross_validate(block, pipeline)
        each.append(scored.metrics(scored.folds))
        tested = np.unique(np.concatenate([fold.test for fold in scored.folds]))
        truths.append(block.trials.targets[tested])
        n_effective += effective_trials(block.trials, tested)
    scores, truth = pd.DataFrame(each).mean().to_dict(), np.concatenate(truths)
    if trials.layout.goal == "classes":
        scores["chance_accuracy"] = chance_accuracy(truth, n_effective)
    defined = {str(name): float(score) for name, score in scores.items() if math.isfinite(score)}
    return Estimate(method=method, test_trials=len(truth), scores=defined)


def _before_calibration(everyone: Trials, pipeline: Pipeline, pool: Pool) -> Estimate:
    """The mean score of subjects who are left out of the pool and give no calibration trials."""
    own_rows = everyone.meta.groupby("subject", sort=False).indices
    folds, scores = subject_folds(list(everyone.meta["subject"].unique()), _POOL_FOLDS), []
    for held_out in folds:
        others = replace(pool, subjects=tuple(s for s in pool.subjects if s not in held_out))
        for trials in (everyone.take(own_rows[subject]) for subject in held_out):
            rows = np.arange(len(trials))
            block = Block(trials, [Fold(rows[:0], rows)], "all")
            scored = cross_validate(block, replace(pipeline, pool=others, checkpoint=None))
            scores.append(scored.metrics(scored.folds))
    means = pd.DataFrame(scores).mean().dropna().to_dict()
    n_effective = effective_trials(everyone, np.arange(len(everyone)))
    return Estimate(
        method=f"{len(folds)} folds of held-out subjects, before any calibration",
        test_trials=len(everyone),
        scores={**means, "chance_accuracy": chance_accuracy(everyone.targets, n_effective)},
    )


def _across_subjects(
    trials: Trials, protocol: Protocol, seed: int
) -> tuple[list[Block], str, list[str]]:
    subjects = trials.meta["subject"]
    held_out = subject_folds(list(subjects.unique()), protocol.n_folds)
    request = Request(protocol, trials, "", seed, "the chosen subjects")
    block = hold_out(request, [subjects.isin(names).to_numpy() for names in held_out])
    notes = []
    if protocol.name != "within_session" and not SPLITTERS[protocol.name].needs_other_subjects:
        notes.append(f"protocol={protocol.name} has no effect: whole subjects are held out.")
    return [replace(block, session="all")], f"{len(held_out)} folds of held-out subjects", notes


def _within_subject(
    trials: Trials, protocol: Protocol, pipeline: Pipeline, loader: TrialLoader
) -> tuple[list[Block], str, list[str]]:
    classes, notes = trials.layout.goal == "classes", idle_protocol_options(protocol)
    if SPLITTERS[protocol.name].needs_other_subjects:
        notes.append(f"protocol={protocol.name} has no effect on the estimate for one subject.")
    if SPLITTERS[protocol.name].needs_other_subjects or protocol.name == "within_session":
        protocol = protocol.changed(name="within_session" if classes else "blocked_kfold")
    if classes:
        rarest = int(np.bincount(trials.targets).min())
        protocol = protocol.changed(n_folds=min(protocol.n_folds, max(2, rarest)))
    subject, seed = str(trials.meta["subject"].iloc[0]), pipeline.seed
    if SPLITTERS[protocol.name].scope == "session" and trials.meta["session"].nunique() > 1:
        # Folds that mix days would promise more than a new day gives.
        if parts := _held_out_days(trials, subject, pipeline, loader):
            if protocol.name not in ("within_session", "blocked_kfold"):
                notes.append(
                    f"protocol={protocol.name} has no effect: whole sessions are held out."
                )
            return parts, f"{_counted(parts)} of held-out sessions", notes
        # No session can be tested by itself, so all count as one, in which each is a run.
        meta = trials.meta
        runs = meta.groupby(["session", "run"], sort=False).ngroup().astype(str)
        trials = replace(trials, meta=meta.assign(session="all", run=runs))
    parts = list(blocks(protocol, trials, subject, seed, loader))
    name: str = protocol.name
    if name == "within_session":
        name = "stratified, without overlap" if parts[0].notes else "stratified and shuffled"
        name = "of whole runs or blocks" if BLOCKS_KEPT_WHOLE in parts[0].notes else name
    return parts, f"{_counted(parts)}, {name}", notes


def _held_out_days(
    trials: Trials, subject: str, pipeline: Pipeline, loader: TrialLoader
) -> list[Block]:
    """The folds of cross_session that have enough of every class on both sides."""
    fewest = pipeline.build(trials.layout).min_trials_per_class

    def can_be_tested(own: Trials, fold: Fold) -> bool:
        if own.layout.goal != "classes":
            return True
        trained, tested = own.class_counts(fold.train), own.class_counts(fold.test)
        return bool(trained.min() >= fewest and tested.all())

    every = blocks(Protocol(name="cross_session"), trials, subject, pipeline.seed, loader)
    parts = (replace(b, folds=[f for f in b.folds if can_be_tested(b.trials, f)]) for b in every)
    return [block for block in parts if block.folds]


def _counted(parts: Sequence[Block]) -> str:
    n_folds = sum(len(block.folds) for block in parts)
    return f"{n_folds} fold{'s' * (n_folds > 1)}"
