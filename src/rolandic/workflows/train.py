"""`rolandic train`: estimate a model's score, fit it on all the chosen trials and save it."""

import logging
import re
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rolandic.common.errors import UserError, listing, override
from rolandic.common.storage import digest
from rolandic.config.composer import Config
from rolandic.config.init import Init
from rolandic.config.models import checked
from rolandic.config.options import TrainingRun, review_options
from rolandic.data.cohort import CohortLoader
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocessing.eyes import (
    EYES_REMOVED,
    eye_filter,
    without_eyes,
    without_own_eyes,
)
from rolandic.data.quality.likeness import training_signal
from rolandic.data.trials import Intake, Trials, concatenate
from rolandic.deploy.inference_module import (
    InferenceModule,
    require_exportable,
    require_savable_families,
)
from rolandic.deploy.manifest import Estimate, Manifest, TrainingHistory
from rolandic.deploy.model_folder import check_destination, write_folder
from rolandic.deploy.provenance import Start, helped_to_choose, history_of_trials
from rolandic.evaluation.adapted import reference_statistics
from rolandic.evaluation.estimate import EstimateRequest, NothingToTestOn
from rolandic.evaluation.protocols import Fold, Protocol
from rolandic.evaluation.scoring import fold_seed
from rolandic.evaluation.variants import suited_to_model
from rolandic.models.decoder import Decoder, Split, predict_rows
from rolandic.models.own_config import by_content
from rolandic.models.pool import Pool
from rolandic.training.checkpoints import CheckpointPlan
from rolandic.training.fit import FitContext, OnProgress
from rolandic.training.logs import LOGS
from rolandic.training.progress import Progress
from rolandic.workflows.manifests import describe, describe_checkpoint
from rolandic.workflows.resuming import Resumed, fixed_options
from rolandic.workflows.tracking import following, logs_of_training

log = logging.getLogger(__name__)

PROGRESS = ".progress"  # in `out`; the same command resumes from it
_FOLDS, _FINAL = "folds", "final"  # the stages' folders among the logs


@dataclass(frozen=True)
class TrainingPlan(EstimateRequest):
    """What is about to be fitted, settled before any fitting starts."""

    key: str = ""  # a digest of the data and the model
    history: TrainingHistory = field(default_factory=TrainingHistory)  # once it is fitted
    notes: tuple[str, ...] = ()
    chose_options: bool = False  # these trials chose the options, so an estimate would be biased

    @property
    def subjects(self) -> list[str]:
        return list(self.trials.meta["subject"].unique())

    @property
    def scope(self) -> str:
        """A digest of all that both the estimate and the last fit depend on."""
        return digest([self.key, self.context.seed, self.context.key])


@dataclass(frozen=True)
class SweepContext:
    """Facts about a training that come from its sweep and are not in its config."""

    choosers: tuple[str, ...] = ()  # the subjects whose scores have chosen the options
    chosen_on: tuple[str, ...] = ()  # the fingerprints of their recordings
    title: str | None = None  # for trackers, in the place of the folder's name
    is_interim: bool = False  # a base model for the next training, which needs no estimate


def train(
    config: Config,
    on_progress: OnProgress = lambda status: None,
    sweep: SweepContext | None = None,
) -> tuple[Path, Manifest]:
    """Return the folder of the saved model, and its manifest."""
    training, sweep = TrainingRun.parse(config), sweep or SweepContext()
    options, model, out = training.options, training.model, destination(training)
    require_savable_families(model)
    checked(model)
    if options.ckpt_path and model.selects:
        raise UserError(
            "ckpt_path cannot resume a model that uses select, which may now choose another "
            "setting.",
            "Start from the checkpoint's weights with init=FILE. An interrupted `train` resumes by "
            "itself.",
        )
    require_free_destination(out, overwrite=options.overwrite)

    on_progress("loading")
    plan = _calibration(training, training.init) if training.init else _new_model(training)
    resumed = Resumed.find(options.ckpt_path, out / LOGS / _FINAL, training.trainer)
    plan = _with_choosers(plan, sweep.choosers, (*sweep.chosen_on, *resumed.chosen_on))
    logs = logs_of_training(training, out, plan.subjects, sweep.title)
    context = replace(
        plan.context,
        logs=logs,
        progress=Progress(out / PROGRESS, plan.scope),
        checkpoints=CheckpointPlan(
            partial(describe_checkpoint, plan.context, plan.loader, plan.history)
        ),
        on_progress=on_progress,
    )
    plan = replace(
        plan, context=context, folds_are_chosen="protocol.n_folds" in config.origins.typed
    )
    untrained = context.build(plan.trials.layout)
    everything = Split(np.arange(len(plan.trials)), context.seed)
    fit_notes = context.check_fit(untrained, plan.trials, everything)
    _review_options(training, plan, untrained)
    if not sweep.is_interim:
        for note in plan.trials.notes:
            log.info("note: %s", note)
        for note in plan.notes:
            log.warning(note)
    for note in fit_notes:
        log.info(f"note: {model.name}: {note}")
    # Each fold of the estimate decides on eye removal from its own training trials.
    trials = _without_eyes(plan.trials)
    manifest = describe(untrained, context, trials, plan.loader, plan.history, plan.notes)
    fixed = fixed_options(manifest, untrained)
    resumed.require_same(fixed)
    require_exportable(untrained, manifest)
    if manifest.filter.zero_phase:
        log.warning("These filters are zero-phase, so the model will not run live.")

    key = _estimate_key(manifest, plan, training.protocol)
    with following(logs) as tracker:
        if sweep.is_interim or plan.chose_options:
            manifest = manifest.changed(**training.protocol.without_estimate(plan))
        else:
            known = resumed.estimated(key)
            manifest = known or _with_estimate(manifest, plan, training.protocol, key)
        last = resumed.plan(
            context.checkpoints,
            options=fixed,
            estimates={key: manifest.model_dump_json()},
            chosen_on=plan.history.chosen_on,
        )
        plan = replace(plan, context=replace(context, checkpoints=last))
        decoder = _fit_on_all_trials(plan, trials, training.protocol)
    for note in decoder.notes:
        if note not in fit_notes:
            log.warning(f"{model.name}: {note}")
    if training.trainer.launched_rank:
        raise SystemExit(0)  # the first of the processes that trained together saves the model
    if training.trainer.more_keywords.get("fast_dev_run"):
        log.warning(
            "trainer.fast_dev_run took only a few steps, so the model is practically untrained."
        )

    # Another training may have finished in the same folder meanwhile.
    require_free_destination(out, overwrite=options.overwrite)
    selected = {name: str(value) for name, value in decoder.selected.items()}
    manifest = _with_training(manifest, [*resumed.notes, *decoder.notes], selected=selected)
    manifest = manifest.changed(
        # Under `select`, only the fit has settled which model this is.
        model=describe(decoder, context, trials, plan.loader, plan.history, ()).model,
        adaptation=reference_statistics(decoder, trials),
        signal=training_signal(trials),
        **training.protocol.after_last_fit(dict(manifest), decoder, trials),
    )
    manifest = write_folder(out, manifest, InferenceModule(decoder, trials.cleaning))
    shutil.rmtree(out / PROGRESS, ignore_errors=True)
    if tracker is not None:
        estimate = manifest.training.estimate
        tracker.finish(out, estimate.scores if estimate else {})
    return out, manifest


def _new_model(training: TrainingRun) -> TrainingPlan:
    """Plan a new model. If it uses a pool and has several subjects, it becomes a base model."""
    model = training.model
    loader = training.met(suited_to_model(training.loader(training.tasks[0]), model))
    context = FitContext(model, training.options.seed, training.trainer)
    plan = _on_subjects(
        context, loader, loader.source.chosen_subjects(loader.task), Start.of(model)
    )
    rows = plan.trials.meta.groupby("subject", sort=False).indices
    if len(rows) == 1 or not model.uses_pool:
        return plan
    if model.selects:
        raise UserError(
            f"select chooses on one person's own trials, but a base model of {len(rows)} subjects "
            "is calibrated to none of them.",
            "Choose the options with `rolandic benchmark -m` and `train --from`, or use select "
            "when you calibrate with init=BASE.",
        )

    def load(subject: str) -> Trials:
        return without_own_eyes(plan.trials.take(rows[subject]))

    names = tuple(plan.subjects)
    context = replace(context, pool=Pool(names, None, load, context.seed))
    note = (
        f"This is a base model, learned from {len(names)} subjects and calibrated to none of them. "
        "`rolandic train init=ITS_FOLDER` calibrates it to a person."
    )
    # Eye activity is removed from each subject in the pool, so the base model reads no EOG.
    return replace(plan, context=context, trials=replace(plan.trials, eog=None), notes=(note,))


def _calibration(training: TrainingRun, init: Init) -> TrainingPlan:
    """Plan one person's trials, with the base carried over to their recording."""
    loader, base = init.suited(training.loader(training.tasks[0]))
    subjects = loader.source.chosen_subjects(loader.task)
    if len(subjects) > 1:
        raise UserError(
            f"init calibrates to one person, but {len(subjects)} are chosen: {listing(subjects)}.",
            f"Choose one, as in {override('dataset.subjects', [subjects[0]])}.",
        )
    loader = training.met(loader)
    notes, layout = init.notes, loader.load(subjects[0]).layout
    read = base.carried_over(layout).channels_read
    if unread := [name for name in layout.channels if name not in read]:
        notes.append(
            f"The base model does not know {listing(unread)}, so these channels are left out."
        )
        channels = tuple(name for name in layout.channels if name in read)
        loader = replace(loader, preprocess=loader.preprocess.changed(channels=channels))
    start = Start.of(base.config, init.manifest)
    seen = start.has_seen(loader, subjects[0]).recordings
    base = replace(base, experience=replace(base.experience, seen=seen))
    context = FitContext(base.config, training.options.seed, training.trainer, base=base)
    plan = _on_subjects(context, loader, subjects, start)
    return replace(plan, key=digest([plan.key, base.digest]), notes=tuple(notes))


def _on_subjects(
    context: FitContext, loader: TrialLoader, subjects: Sequence[str], start: Start
) -> TrainingPlan:
    """Plan the model on the trials of all the subjects together."""
    cohort = CohortLoader.of(loader, subjects).each_recording_once()
    parts = cohort.load_all()
    trials = replace(concatenate(parts), intake=_shared_intake(parts))
    data = [[subject, loader.key(subject)] for subject in subjects]
    shuffle = loader.seed if loader.task.shuffle else None
    key = digest([data, shuffle, loader.accept, context.model.key])
    history, known = start.history, []
    for subject, part in zip(cohort.loaders, parts, strict=True):
        history = history.joined(history_of_trials(part, loader.source))
        seen = start.has_seen(loader, subject)
        # One person's estimate is for their new recordings, and that of several for new people.
        recordings = zip(part.meta["session"], part.meta["run"], strict=True)
        known += [one in seen.recordings or (seen.person and len(parts) > 1) for one in recordings]
    return TrainingPlan(
        trials,
        context,
        loader,
        key=key,
        history=history,
        unseen=np.flatnonzero(~np.array(known)) if any(known) else None,
        start_is_known=start.history.complete,
    )


def _with_choosers(
    plan: TrainingPlan, choosers: Sequence[str], marks: tuple[str, ...]
) -> TrainingPlan:
    """Record whose scores chose the options, and skip the estimate if they are trained on."""
    history = plan.history.joined(TrainingHistory(chosen_on=marks))
    helped = [
        one
        for one in plan.subjects
        if one in choosers or helped_to_choose(history, plan.loader, one)
    ]
    if not helped:
        return replace(plan, history=history)
    note = (
        f"The model carries no expected score: subject {listing(helped)} helped to choose this "
        "setting, so an estimate on the same person would be too high. Test it on a new recording."
    )
    return replace(plan, history=history, notes=(*plan.notes, note), chose_options=True)


def _shared_intake(parts: Sequence[Trials]) -> Intake:
    first, *others = (part.intake or Intake(part.layout.channels) for part in parts)
    for other in others:
        same_cleaning = np.array_equal(np.asarray(first.cleaning), np.asarray(other.cleaning))
        if first.channels != other.channels or not same_cleaning:
            raise UserError(
                "ICA and EOG regression are fitted to each subject, but a saved model can store "
                "only one such cleaning.",
                "Choose one subject with dataset.subjects, or add preprocess.ica.enabled=false "
                "preprocess.eog_regression=false.",
            )
    # A model has one cue delay and one meaning for each marker. The first dataset's are kept.
    alike = [first, *(one for one in others if one.cue_delay == first.cue_delay)]
    meanings: dict[str, str] = {}
    for one in alike:
        own = {marker: name for name, markers in one.markers.items() for marker in markers}
        if all(meanings.get(marker, name) == name for marker, name in own.items()):
            meanings |= own
    markers = {name: sorted(m for m in meanings if meanings[m] == name) for name in first.markers}
    return replace(first, markers=markers)


def _review_options(training: TrainingRun, plan: TrainingPlan, untrained: Decoder) -> None:
    pool, unused = plan.trials.meta["subject"].nunique() > 1, untrained.unused_options()
    read = training.keys_of_model(training.model, pool=pool, unused=unused)
    review_options([training], read | training.typed_within(training.protocol.estimate_reads(plan)))


def _without_eyes(trials: Trials) -> Trials:
    if (matrix := eye_filter(trials, np.arange(len(trials)))) is not None:
        reads_eog = matrix[:, trials.layout.n_chans :].any()
        needs = " The model will therefore need the EOG channels too." if reads_eog else ""
        log.warning(EYES_REMOVED + needs)
    return without_eyes(trials, matrix)


def destination(training: TrainingRun) -> Path:
    if training.options.out is not None:
        return Path(training.options.out).expanduser()
    model = "calibrated" if training.options.init else training.model.name
    words = f"{training.source.name}-{training.tasks[0].name}-{model}"
    return Path("checkpoints", re.sub(r"[^\w-]+", "_", words)[:80])


def require_free_destination(out: Path, *, overwrite: bool) -> None:
    """Refuse an `out` that is in use. A folder with only a training's logs counts as free."""
    if list(out.glob("[!.]*")) != [out / LOGS]:
        check_destination(out, overwrite=overwrite)


def _estimate_key(manifest: Manifest, plan: TrainingPlan, protocol: Protocol) -> str:
    folds = [by_content(protocol.as_json()), plan.folds_are_chosen]
    return digest([plan.scope, folds, manifest.as_json()])


def _with_estimate(
    manifest: Manifest, plan: TrainingPlan, protocol: Protocol, key: str
) -> Manifest:
    def estimated() -> Manifest:
        found = protocol.estimate(replace(plan, context=_begin("cross-validating", plan, _FOLDS)))
        estimate = Estimate(method=found.method, test_trials=found.test_trials, scores=found.scores)
        return _with_training(manifest, estimate=estimate).changed(**found.manifest_fields)

    def restored(text: str) -> Manifest:
        log.info("Resuming: the cross-validation had finished.")
        return Manifest.model_validate_json(text)

    try:
        return plan.context.kept([key], estimated, Manifest.model_dump_json, restored)
    except NothingToTestOn as reason:
        log.warning(note := f"The model carries no expected score: {reason.cause} {reason.remedy}")
        return _with_training(manifest, [note])


def _fit_on_all_trials(plan: TrainingPlan, trials: Trials, protocol: Protocol) -> Decoder:
    context = _begin("fitting", plan, _FINAL)
    rows, seed = np.arange(len(trials)), context.seed
    if protocol.fits_saved_model_as_a_fold:
        seed = fold_seed(seed, Fold(rows, rows[:0]))
    decoder = context.fit(trials, [Split(rows, seed)]).fits[0].decoder
    if not np.isfinite(predict_rows(decoder, trials, rows[:1])).all():
        raise UserError(
            f"the training of {context.model.name} diverged, so nothing was saved.",
            "Lower its learning rate, and look for saturated stretches with `rolandic inspect`.",
        )
    return decoder


def _begin(stage: str, plan: TrainingPlan, name: str) -> FitContext:
    context, unit = plan.context, "trials" if plan.trials.layout.goal == "classes" else "windows"
    whose = f" of {len(plan.subjects)} subjects together" if len(plan.subjects) > 1 else ""
    log.info(f"{stage.capitalize()} {context.model.name} on {len(plan.trials)} {unit}{whose}.")
    context.tell(stage)
    logs = context.logs and context.logs.within("stage", name)
    return replace(context.part(name, stage), logs=logs, folder=logs.folder if logs else None)


def _with_training(manifest: Manifest, notes: Sequence[str] = (), **changes: Any) -> Manifest:
    training = manifest.training
    return manifest.changed(training=training.changed(notes=(*training.notes, *notes), **changes))
