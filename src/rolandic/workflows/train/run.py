"""`rolandic train`: estimate a model's score, fit it on all the chosen trials and save it."""

import logging
import re
import shutil
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from rolandic.common.errors import UserError
from rolandic.common.storage import digest, write_text
from rolandic.config.options import TrainingRun
from rolandic.config.self_paced import idle_command_options
from rolandic.config.training import check_model_options, idle_training_options
from rolandic.data.preprocessing.eyes import EYES_REMOVED, eye_filter, without_eyes
from rolandic.data.quality.likeness import training_signal
from rolandic.data.tasks.self_paced_task import SelfPacedTask
from rolandic.data.trials import Trials
from rolandic.evaluation.adapted import training_day
from rolandic.evaluation.blocks import Fold
from rolandic.evaluation.protocols import Protocol
from rolandic.evaluation.scoring import Pipeline, fold_seed
from rolandic.models.code import model_code
from rolandic.models.decoder import Decoder, Split
from rolandic.runtime.inference_module import InferenceModule, require_savable
from rolandic.runtime.manifest import Estimate, Manifest
from rolandic.runtime.model_folder import check_destination, write_folder
from rolandic.runtime.own_network import require_exportable
from rolandic.training.fit import predict_rows
from rolandic.training.job import Fit
from rolandic.training.logs import LOGS, Logs, Point
from rolandic.transfer.fit import fit_models
from rolandic.workflows.tracking import track_training
from rolandic.workflows.train.calibration import calibration_plan
from rolandic.workflows.train.commands import estimate_commands
from rolandic.workflows.train.estimate import NothingToTestOn, estimate_score
from rolandic.workflows.train.manifest import describe
from rolandic.workflows.train.planning import TrainingPlan, plan_training

log = logging.getLogger(__name__)
OnProgress = Callable[[str], None]


def train(
    config: Mapping[str, Any], on_progress: OnProgress = lambda status: None
) -> tuple[Path, Manifest]:
    """The folder of the saved model, and its manifest."""
    training = TrainingRun.parse(config)
    options, out = training.options, _destination(training)
    require_savable(training.model, training.models[training.model]["family"])
    check_model_options(training.models.items())
    _check_destination(out, overwrite=options.overwrite)
    for note in idle_training_options([training.models], config) if not options.init else ():
        log.warning(note)

    on_progress("loading")
    plan = calibration_plan(training) if options.init else plan_training(training)
    # wandb's files go beside the model, whose folder becomes its artefact.
    point = Point(out.parent, out.name, config, tuple(plan.trials.meta["subject"].unique()))
    logs = Logs(training.logger, point, out / LOGS)
    plan = replace(plan, pipeline=replace(plan.pipeline, logs=logs))
    for note in (*idle_command_options(config), *plan.trials.notes, *plan.notes):
        log.warning(note)
    # The estimate's folds each decide on the eyes by their own training trials.
    final = replace(plan, trials=_without_eyes(plan.trials))
    manifest = describe(final, plan.loader)
    require_exportable(plan.pipeline.build(plan.trials.layout), manifest)
    if manifest.filter.zero_phase:
        log.warning("These filters are zero-phase, so the model will not run live.")

    progress = out / ".progress"  # from which the same command resumes
    estimate: Estimate | None = None
    if isinstance(task := plan.loader.task, SelfPacedTask):
        pipeline = _begin("cross-validating", plan, progress / "folds.ckpt", on_progress)
        estimate, rule = estimate_commands(
            final, pipeline, task.commands, training.protocol.n_folds
        )
        manifest = manifest.changed(commands=rule)
    else:
        try:
            estimate = _estimate(plan, training.protocol, progress, on_progress)
        except NothingToTestOn as reason:
            log.warning(
                note := f"The model carries no expected score: {reason.cause} {reason.remedy}"
            )
            manifest = _with_notes(manifest, [note])
    plan = final
    fit = _fit_on_all_trials(plan, progress, on_progress)
    _require_finite(fit.decoder, plan)
    for note in fit.decoder.notes:
        log.warning(f"{plan.pipeline.name}: {note}")

    if training.trainer.launched_rank:
        raise SystemExit(0)  # the first of the processes that trained together saves the model
    if training.trainer.more_keywords.get("fast_dev_run"):
        log.warning("trainer.fast_dev_run took a step or so, so the model is all but untrained.")

    # Another training may have finished in the same folder meanwhile.
    _check_destination(out, overwrite=options.overwrite)
    module = InferenceModule(fit.decoder, plan.trials.cleaning)
    day = training_day(fit.decoder, plan.trials)
    manifest = manifest.changed(adaptation=day, signal=training_signal(plan.trials))
    manifest = write_folder(out, _with_outcome(manifest, fit.decoder, estimate), module)
    shutil.rmtree(progress, ignore_errors=True)
    track_training(logs, out, estimate.scores if estimate else {})
    return out, manifest


def _without_eyes(trials: Trials) -> Trials:
    if (matrix := eye_filter(trials, np.arange(len(trials)))) is not None:
        reads_eog = bool(matrix[:, trials.layout.n_chans :].any())
        log.warning(EYES_REMOVED + " The model then needs the EOG channels in use." * reads_eog)
    return without_eyes(trials, matrix)


def _destination(training: TrainingRun) -> Path:
    if training.options.out is not None:
        return Path(training.options.out).expanduser()
    model = "calibrated" if training.options.init else training.model
    words = f"{training.source.name}-{training.tasks[0].name}-{model}"
    return Path("checkpoints", re.sub(r"[^\w-]+", "_", words)[:80])


def _check_destination(out: Path, *, overwrite: bool) -> None:
    """A folder with nothing but a training's own logs is still free."""
    if list(out.glob("[!.]*")) != [out / LOGS]:
        check_destination(out, overwrite=overwrite)


def _estimate(
    plan: TrainingPlan, protocol: Protocol, progress: Path, on_progress: OnProgress
) -> Estimate:
    options = [plan.pipeline.seed, plan.pipeline.trainer.as_json(), protocol.as_json()]
    code = model_code({**plan.pipeline.config, "trainer": options[1]})
    kept = progress / f"estimate-{digest([code, plan.key, options])}.json"
    with suppress(OSError, ValidationError):
        estimate = Estimate.model_validate_json(kept.read_bytes())
        log.info("Resuming: the cross-validation had finished.")
        return estimate
    pipeline = _begin("cross-validating", plan, progress / "folds.ckpt", on_progress)
    estimate = estimate_score(plan, pipeline, protocol)
    write_text(kept, estimate.model_dump_json())
    return estimate


def _fit_on_all_trials(plan: TrainingPlan, progress: Path, on_progress: OnProgress) -> Fit:
    pipeline = _begin("fitting", plan, progress / "final.ckpt", on_progress)
    rows, seed = np.arange(len(plan.trials)), pipeline.seed
    if isinstance(plan.loader.task, SelfPacedTask):
        seed = fold_seed(seed, Fold(rows, rows[:0]))  # so that it is the benchmark's model
    everything = Split(rows, seed)
    return fit_models(pipeline.job(plan.trials, [everything])).fits[0]


def _begin(stage: str, plan: TrainingPlan, checkpoint: Path, on_progress: OnProgress) -> Pipeline:
    unit = "trials" if plan.trials.layout.goal == "classes" else "windows"
    log.info(f"{stage.capitalize()} {plan.pipeline.name} on {len(plan.trials)} {unit}.")
    on_progress(stage)
    return replace(
        plan.pipeline,
        checkpoint=checkpoint,
        logs=plan.pipeline.logs and plan.pipeline.logs.within("stage", checkpoint.stem),
        on_progress=lambda status: on_progress(f"{stage}: {status}"),
    )


def _require_finite(decoder: Decoder, plan: TrainingPlan) -> None:
    if not np.isfinite(predict_rows(decoder, plan.trials, np.arange(1))).all():
        raise UserError(
            f"the training of {plan.pipeline.name} diverged, so nothing was saved.",
            "Lower its learning rate, and look for saturated stretches with `rolandic inspect`.",
        )


def _with_outcome(manifest: Manifest, decoder: Decoder, estimate: Estimate | None) -> Manifest:
    selected = {name: str(value) for name, value in decoder.selected.items()}
    training = manifest.training.changed(estimate=estimate, selected=selected)
    return _with_notes(manifest.changed(training=training), decoder.notes)


def _with_notes(manifest: Manifest, notes: Sequence[str]) -> Manifest:
    training = manifest.training
    return manifest.changed(training=training.changed(notes=(*training.notes, *notes)))
