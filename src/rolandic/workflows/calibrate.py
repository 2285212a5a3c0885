"""What `rolandic train` does for a model that uses other subjects: pretrain it, or calibrate it."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rolandic.common.errors import UserError, listing, override
from rolandic.common.storage import digest
from rolandic.data.loader import TrialLoader
from rolandic.data.trials import Trials
from rolandic.evaluation.metrics import chance_accuracy
from rolandic.evaluation.scoring import Contestant, cross_validate
from rolandic.evaluation.splitters import Block, Fold
from rolandic.models.decoder import Decoder, Pool
from rolandic.runtime.manifest import Estimate
from rolandic.training.options import TrainerOptions
from rolandic.workflows.saved_base import SavedBase
from rolandic.workflows.training_plan import Plan, plain_plan

log = logging.getLogger(__name__)

_ESTIMATE_FOLDS = 3  # each costs a pretraining


def pretraining_plan(plan: Plan, trainer: TrainerOptions, seed: int) -> Plan:
    """Several subjects become the pool of a base. A single one gets their own model."""
    trials = plan.trials
    rows = trials.meta.groupby("subject", sort=False).indices
    if len(rows) == 1:
        return plan
    subjects = tuple(trials.meta["subject"].unique())
    pool = Pool(subjects, None, lambda subject: trials.take(rows[subject]), seed)
    contestant = Contestant(plan.name, plan.model_config, seed, trainer)
    note = (
        f"This is a base, learned from {len(subjects)} subjects and calibrated to none. "
        "`rolandic train init=ITS_FOLDER` calibrates it to a person."
    )
    return replace(plan, pool=pool, estimate=_on_strangers(pool, contestant), notes=(note,))


def _on_strangers(pool: Pool, contestant: Contestant) -> Estimate:
    """The mean score of subjects who are left out of the pool and give no calibration trials."""
    n_folds = min(_ESTIMATE_FOLDS, len(pool.subjects))
    log.info(f"Cross-validating {contestant.name} on {len(pool.subjects)} subjects.")
    scores, truths = [], []
    for fold in range(n_folds):
        strangers = pool.subjects[fold::n_folds]
        others = replace(pool, subjects=tuple(s for s in pool.subjects if s not in strangers))
        for trials in map(pool.load, strangers):
            scores.append(_uncalibrated(trials, replace(contestant, pool=others)))
            truths.append(trials.targets)
    truth = np.concatenate(truths)
    means = pd.DataFrame(scores).mean().dropna().to_dict()
    return Estimate(
        method=f"{n_folds} folds of held-out subjects, before any calibration",
        test_trials=len(truth),
        scores={**means, "chance_accuracy": chance_accuracy(truth)},
    )


def _uncalibrated(trials: Trials, contestant: Contestant) -> dict[str, float]:
    rows = np.arange(len(trials))
    scored = cross_validate(Block(trials, [Fold(rows[:0], rows)], "all"), contestant)
    return scored.metrics(scored.folds)


def calibration_plan(
    folder: Path, loader: TrialLoader, subjects: Sequence[str], chosen: Mapping[str, Any]
) -> Plan:
    """One person's trials, and the base in `folder` carried over to their recording.

    `chosen` is the model config of the command, which gives way to the base's.
    """
    saved = SavedBase.read(folder)
    if len(subjects) > 1:
        raise UserError(
            f"init calibrates to one person, but {len(subjects)} are chosen: {listing(subjects)}.",
            f"Choose one, as in {override('dataset.subjects', [subjects[0]])}.",
        )
    recipe, order = saved.manifest.model, saved.class_order(loader.task)
    if getattr(loader.task, "window", None) is None:
        loader = replace(loader, task=loader.task.changed(window=saved.window))
    recorded = loader.load(subjects[0]).layout
    channels = saved.shared_channels(recorded)
    if channels != recorded.channels:
        loader = replace(loader, preprocess=loader.preprocess.changed(channels=channels))

    plan = plain_plan(loader, subjects, recipe.name, recipe.config)
    base = saved.carried_over(plan.trials.layout, order)

    def build() -> Decoder:
        decoder = plan.build()
        decoder.base = base
        return decoder

    notes = saved.notes(recorded, loader.source.name, subjects[0])
    if chosen.get("family") == recipe.config["family"] and chosen != recipe.config:
        notes.append("With init, the model keeps the base's options; model.* is ignored.")
    start = saved.manifest.digest
    return replace(plan, build=build, key=digest([plan.key, start]), base=start, notes=tuple(notes))
