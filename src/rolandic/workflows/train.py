"""`rolandic train`: estimate a model's score, fit it on all the chosen trials and save it."""

import logging
import re
import shutil
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from rolandic.common.errors import UserError, listing, override
from rolandic.common.settings import Settings, Text
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocess import Preprocess
from rolandic.data.source import open_source
from rolandic.evaluation.protocols import Protocol
from rolandic.models.decoder import Decoder
from rolandic.models.registry import decoder_class
from rolandic.runtime.manifest import Estimate, Manifest
from rolandic.runtime.model_folder import check_destination, write_folder
from rolandic.runtime.pipeline import Pipeline, require_savable
from rolandic.training.fit import predict_rows
from rolandic.training.options import TrainerOptions
from rolandic.workflows.calibrate import calibration_plan, pretraining_plan
from rolandic.workflows.fitting import Fitting
from rolandic.workflows.options import LoggerOptions, RunOptions
from rolandic.workflows.pieces import models_from, tasks_from
from rolandic.workflows.presets import GROUPS
from rolandic.workflows.tracking import track_training
from rolandic.workflows.training_manifest import describe
from rolandic.workflows.training_plan import Plan, plain_plan

log = logging.getLogger(__name__)

_PROGRESS = ".progress"
# An experiment preset may set these, but they concern only a benchmark.
_FOR_BENCHMARKS = {*RunOptions.model_fields, "controls", "search", "analysis"} - {"dry_run"}


class TrainOptions(Settings):
    """The options that belong to no group."""

    out: Text | None = None
    overwrite: bool = False
    init: Text | None = None
    seed: int = Field(0, ge=0, lt=2**32)


def train(
    config: Mapping[str, Any], on_progress: Callable[[str], None] = lambda status: None
) -> tuple[Path, Manifest]:
    """The folder of the saved model, and its manifest."""
    ignored = {*GROUPS, *_FOR_BENCHMARKS} - set(TrainOptions.model_fields)
    options = TrainOptions.parse({k: v for k, v in config.items() if k not in ignored}, "")
    protocol = Protocol.parse(config["protocol"], "protocol")
    trainer = TrainerOptions.parse(config["trainer"], "trainer")
    LoggerOptions.parse(config["logger"], "logger")
    loader, name, model_config = _choices(config, options.seed)
    out = _destination(options.out, loader, "calibrated" if options.init else name)
    check_destination(out, overwrite=options.overwrite)

    on_progress("loading")
    plan = _plan(options, loader, name, model_config, trainer)
    for note in (*plan.trials.notes, *plan.notes):
        log.warning(note)
    manifest = describe(plan, loader, options.seed)
    if manifest.filter.zero_phase:
        log.warning("These filters are zero-phase, so the model will not run live.")

    fitting = Fitting(plan, trainer, options.seed, out / _PROGRESS, on_progress)
    estimate = plan.estimate or fitting.estimate(protocol)
    fit = fitting.final()
    _require_finite(fit.decoder, plan)
    for note in fit.decoder.notes:
        log.warning(f"{plan.name}: {note}")

    # Another training may have finished in the same folder meanwhile.
    check_destination(out, overwrite=options.overwrite)
    pipeline = Pipeline(fit.decoder, plan.trials.intake.cleaning if plan.trials.intake else None)
    manifest = write_folder(out, _with_outcome(manifest, fit.decoder, estimate), pipeline)
    shutil.rmtree(out / _PROGRESS, ignore_errors=True)
    track_training(config, out, fit)
    return out, manifest


def _choices(config: Mapping[str, Any], seed: int) -> tuple[TrialLoader, str, dict[str, Any]]:
    tasks, models = {task.name: task for task in tasks_from(config)}, models_from(config)
    task, name = tasks[_only_one("task", tasks)], _only_one("model", models)
    require_savable(name, models[name]["family"])
    preprocess = Preprocess.parse(config["preprocess"], "preprocess")
    return TrialLoader(open_source(config["dataset"]), task, preprocess, seed), name, models[name]


def _plan(
    options: TrainOptions,
    loader: TrialLoader,
    name: str,
    model_config: Mapping[str, Any],
    trainer: TrainerOptions,
) -> Plan:
    subjects = loader.source.chosen_subjects(loader.task)
    if options.init is not None:
        return calibration_plan(Path(options.init).expanduser(), loader, subjects, model_config)
    plan = plain_plan(loader, subjects, name, model_config)
    pretrains = decoder_class(model_config["family"]).uses_pool
    return pretraining_plan(plan, trainer, options.seed) if pretrains else plan


def _only_one(group: str, names: Collection[str]) -> str:
    first, *others = names
    if others:
        raise UserError(
            f"train fits one {group}, but {len(names)} are chosen: {listing(names)}.",
            f"Choose one, as in {override(group, first)}; `rolandic benchmark` compares several.",
        )
    return first


def _destination(out: str | None, loader: TrialLoader, model: str) -> Path:
    if out is not None:
        return Path(out).expanduser()
    words = f"{loader.source.name}-{loader.task.name}-{model}"
    return Path("checkpoints", re.sub(r"[^\w-]+", "_", words)[:80])


def _require_finite(decoder: Decoder, plan: Plan) -> None:
    if not np.isfinite(predict_rows(decoder, plan.trials, np.arange(1))).all():
        raise UserError(
            f"the training of {plan.name} diverged, so nothing was saved.",
            "Lower its learning rate, and look for saturated stretches with `rolandic inspect`.",
        )


def _with_outcome(manifest: Manifest, decoder: Decoder, estimate: Estimate) -> Manifest:
    training = manifest.training.changed(
        estimate=estimate,
        selected={name: str(value) for name, value in decoder.selected.items()},
        notes=(*manifest.training.notes, *decoder.notes),
    )
    return manifest.changed(training=training)
