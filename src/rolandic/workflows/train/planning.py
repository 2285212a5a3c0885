"""What `rolandic train` is about to fit, settled before any fitting starts."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rolandic.common.arrays import Indices
from rolandic.common.errors import UserError
from rolandic.common.storage import digest
from rolandic.config.options import TrainingRun, suited_to_model
from rolandic.data.cohort import CohortLoader
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocessing.eyes import without_own_eyes
from rolandic.data.trials import Intake, Trials, concatenate
from rolandic.evaluation.scoring import Pipeline
from rolandic.models.decoder import Pool
from rolandic.models.registry import uses_pool
from rolandic.runtime.manifest import TrainingHistory
from rolandic.workflows.provenance import Start, history_of_trials


@dataclass(frozen=True)
class TrainingPlan:
    pipeline: Pipeline
    trials: Trials
    key: str  # a digest of the data and the model, under which progress is kept
    loader: TrialLoader  # lets the estimate fit a cleaning for each of its folds
    base: str | None = None  # the digest of the saved model that the fit starts from
    notes: tuple[str, ...] = ()
    history: TrainingHistory = field(default_factory=TrainingHistory)  # once it is fitted
    unseen: Indices | None = None  # the rows that the starting weights do not know; None for all
    start_is_known: bool = True


def plan_training(training: TrainingRun) -> TrainingPlan:
    """A new model. If it learns from a pool, several subjects become that pool, and give a base."""
    config = training.models[training.model]
    loader = suited_to_model(training.loader(training.tasks[0]), config)
    subjects = loader.source.chosen_subjects(loader.task)
    pipeline = Pipeline(training.model, config, training.options.seed, training.trainer)
    plan = plan_on_subjects(pipeline, loader, subjects, Start.of(config))
    rows = plan.trials.meta.groupby("subject", sort=False).indices
    if len(rows) == 1 or not uses_pool(config):
        return plan

    def load(subject: str) -> Trials:
        return without_own_eyes(plan.trials.take(rows[subject]))

    names = tuple(plan.trials.meta["subject"].unique())
    pool = Pool(names, None, load, pipeline.seed)
    note = (
        f"This is a base, learned from {len(names)} subjects and calibrated to none. "
        "`rolandic train init=ITS_FOLDER` calibrates it to a person."
    )
    # Each subject's eyes are removed in the pool, so the base itself reads no EOG.
    trials = replace(plan.trials, eog=None)
    return replace(plan, pipeline=replace(pipeline, pool=pool), trials=trials, notes=(note,))


def plan_on_subjects(
    pipeline: Pipeline, loader: TrialLoader, subjects: Sequence[str], start: Start
) -> TrainingPlan:
    """The pipeline on the trials of all the subjects together."""
    cohort = CohortLoader.of(loader, subjects).each_person_once()
    parts = cohort.load_all()
    trials = replace(concatenate(parts), intake=_shared_intake(parts))
    data = [loader.key(subject) for subject in subjects]
    key = digest([data, loader.task.shuffle, loader.accept, pipeline.name, pipeline.config])
    history, known = start.history, []
    for subject, part in zip(cohort.loaders, parts, strict=True):
        history = history.joined(history_of_trials(part, loader.source))
        seen = start.has_seen(loader, subject)
        # One person's estimate is for their new recordings, and that of several for new people.
        recordings = zip(part.meta["session"], part.meta["run"], strict=True)
        known += [one in seen.recordings or (seen.person and len(parts) > 1) for one in recordings]
    return TrainingPlan(
        pipeline,
        trials,
        key,
        loader,
        history=history,
        unseen=np.flatnonzero(~np.array(known)) if any(known) else None,
        start_is_known=start.history.complete,
    )


def _shared_intake(parts: Sequence[Trials]) -> Intake:
    first, *others = (part.intake or Intake(part.layout.channels) for part in parts)
    for other in others:
        same_cleaning = np.array_equal(np.asarray(first.cleaning), np.asarray(other.cleaning))
        if first.channels != other.channels or not same_cleaning:
            raise UserError(
                "ICA and EOG regression are fitted to each subject, but a saved model holds one "
                "cleaning for all.",
                "Choose one subject with dataset.subjects, or add preprocess.ica.enabled=false "
                "preprocess.eog_regression=false.",
            )
    markers = {
        name: sorted({marker for one in (first, *others) for marker in one.markers[name]})
        for name in first.markers
    }
    return replace(first, markers=markers)
