"""The cross-validated score that a saved model carries."""

import math
from dataclasses import replace

import numpy as np

from rolandic.data.trials import Trials
from rolandic.evaluation.metrics import chance_accuracy
from rolandic.evaluation.protocols import Protocol
from rolandic.evaluation.scoring import Contestant, check_training_sets, cross_validate
from rolandic.evaluation.splitters import Block, Fold, blocks
from rolandic.runtime.manifest import Estimate

_BY_SESSION = ("cross_session", "first_session", "chronological")


def estimate_score(trials: Trials, contestant: Contestant, protocol: Protocol) -> Estimate:
    """Several subjects are held out in turn; one subject's trials are split by the protocol."""
    if trials.meta["subject"].nunique() > 1:
        block, method = _across_subjects(trials, protocol.n_folds)
    else:
        block, method = _within_subject(trials, protocol, contestant.seed)
    check_training_sets(block, contestant.build(trials.layout), contestant.name)
    scored = cross_validate(block, contestant)
    scores = scored.metrics(scored.folds)
    tested = np.unique(np.concatenate([fold.test for fold in scored.folds]))
    if trials.layout.goal == "classes":
        scores["chance_accuracy"] = chance_accuracy(trials.targets[tested])
    defined = {name: float(score) for name, score in scores.items() if math.isfinite(score)}
    return Estimate(method=method, test_trials=len(tested), scores=defined)


def _across_subjects(trials: Trials, n_folds: int) -> tuple[Block, str]:
    numbers, subjects = trials.meta["subject"].factorize()
    n_folds = min(n_folds, len(subjects))
    held_out = [numbers % n_folds == fold for fold in range(n_folds)]
    folds = [Fold(np.flatnonzero(~test), np.flatnonzero(test)) for test in held_out]
    return Block(trials, folds, "all"), f"{n_folds} folds of held-out subjects"


def _within_subject(trials: Trials, protocol: Protocol, seed: int) -> tuple[Block, str]:
    classes = trials.layout.goal == "classes"
    if protocol.needs_other_subjects or protocol.name == "within_session":
        protocol = protocol.changed(name="within_session" if classes else "blocked_kfold")
    if classes:
        rarest = int(np.bincount(trials.targets).min())
        protocol = protocol.changed(n_folds=min(protocol.n_folds, max(2, rarest)))
    if protocol.name not in _BY_SESSION:
        # The model learns from all sessions at once, and so must the fits that stand in for it.
        meta = trials.meta
        runs = meta.groupby(["session", "run"], sort=False).ngroup().astype(str)
        trials = replace(trials, meta=meta.assign(session="all", run=runs))
    (block,) = blocks(protocol, trials, str(trials.meta["subject"].iloc[0]), seed)
    name = "stratified and shuffled" if protocol.name == "within_session" else protocol.name
    return block, f"{len(block.folds)} folds, {name}"
