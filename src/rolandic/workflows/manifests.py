"""Build the manifest of a model that `train` or a benchmark's fold saves."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from rolandic.common.arrays import Indices
from rolandic.common.errors import UserError
from rolandic.common.text import file_name
from rolandic.config.models import checked
from rolandic.data.loader import TrialLoader
from rolandic.data.quality.likeness import training_signal
from rolandic.data.trials import Intake, Trials
from rolandic.deploy.checkpoint_file import surroundings_of
from rolandic.deploy.inference_module import InferenceModule
from rolandic.deploy.manifest import Manifest, TrainingHistory, new_manifest
from rolandic.deploy.model_folder import checkpoint_manifest, write_folder
from rolandic.deploy.provenance import Start, history_of_trials
from rolandic.evaluation.adapted import reference_statistics
from rolandic.evaluation.scoring import TestedFold
from rolandic.evaluation.unit import Unit
from rolandic.models.decoder import Decoder
from rolandic.training.checkpoints import Surroundings
from rolandic.training.fit import FitContext

_STEP_FOR_CLASSES = 0.1  # seconds
_SHAPE_A_NETWORK = {"max_epochs", "precision", "gradient_clip_val", "gradient_clip_algorithm"}


def describe(
    decoder: Decoder,
    context: FitContext,
    trials: Trials,
    loader: TrialLoader,
    history: TrainingHistory,
    notes: Sequence[str],
    pool: Iterable[str] = (),
) -> Manifest:
    """Return the model's manifest. Building it before the fit shows that the model can be saved."""
    model = decoder.config
    layout, preprocess = trials.layout, loader.preprocess
    subjects = trials.meta["subject"].unique().tolist()
    source = loader.source.holding([*subjects, *pool])
    is_joined = len(loader.source.datasets) > 1
    intake = trials.intake or Intake(layout.channels)
    sections = preprocess.sections(layout.sfreq).tolist()
    trainer = context.options.model_dump(mode="json", include=_SHAPE_A_NETWORK, exclude_none=True)
    fields = {
        **layout.model_dump(include={"sfreq", "n_times", "tmin", "goal", "outputs"}),
        "channels": intake.channels,
        "filter": {"sections": sections, "zero_phase": preprocess.zero_phase and bool(sections)},
        "markers": dict(intake.markers),
        "cue_delay": intake.cue_delay,
        "step": getattr(loader.task, "step", _STEP_FOR_CLASSES),
        "model": {
            "name": model.name,
            "config": checked(model).as_dict(layout.goal, decoder.unused_options()),
            **layout.model_dump(include={"channels", "passband"}),
        },
        "training": {
            "dataset": source.name,
            "datasets": [*loader.source.names.values()] if is_joined else [],
            "simulated": source.simulated,
            "subjects": subjects,
            "trials": len(trials),
            "implanted": trials.implanted,
            "seed": context.seed,
            "scale": source.scale,
            "task": loader.task.as_json(),
            "preprocess": preprocess.as_json(),
            "trainer": trainer if model.takes_recipe else {},
            "base": context.base and context.base.digest,
            "credit": context.base.credit if context.base else "",
            "history": history.as_json(),
            "accepted": loader.accept,
            "notes": (*trials.notes, *notes),
        },
    }
    return new_manifest(fields)


def describe_checkpoint(
    context: FitContext,
    loader: TrialLoader,
    history: TrainingHistory,
    decoder: Decoder,
    trials: Trials,
    rows: Indices,
) -> Surroundings:
    """Return the data that lets a Lightning checkpoint of these rows open as a saved model."""
    learned = trials if len(rows) == len(trials) else trials.take(rows)
    manifest = describe(decoder, context, learned, loader, history, ())
    manifest = manifest.changed(signal=training_signal(learned))
    inference = InferenceModule(copy.deepcopy(decoder), trials.cleaning)
    return surroundings_of(checkpoint_manifest(manifest, decoder), inference)


def describe_fold(unit: Unit, decoder: Decoder, trials: Trials, rows: Indices) -> Surroundings:
    """Return `describe_checkpoint` for a benchmark's fold."""
    context = FitContext(unit.model, unit.seed, unit.trainer, base=unit.base)
    history = _history(unit, trials if unit.variant.shows_test_windows else trials.take(rows))
    return describe_checkpoint(context, unit.loader, history, decoder, trials, rows)


def save_fold(
    out: Path, unit: Unit, trials: Trials, fold: TestedFold, fields: Mapping[str, Any]
) -> str:
    """Save a tested fold's decoder, and return its folder within `out`."""
    own = f"{file_name(unit.model.name)}-{file_name(unit.subject)}-{unit.key[:8]}"
    folder = Path("folds", own, f"session_{file_name(fold.session)}_fold_{fold.number}")
    decoder, learned = fold.fit.decoder, trials.take(fold.train)
    context = FitContext(unit.model, unit.seed, unit.trainer, base=unit.base)
    note = f"This is fold {fold.number} of a benchmark under {unit.protocol.name}."
    seen, pool = learned, unit.pool if unit.protocol.pool else ()
    if unit.variant.shows_test_windows:
        note += " It has also seen the fold's test windows, without their labels."
        seen = trials
    history = _history(unit, seen)
    manifest = describe(decoder, context, learned, unit.loader, history, [note], pool)
    day = reference_statistics(decoder, trials, fold.train)
    manifest = manifest.changed(adaptation=day, signal=training_signal(learned), **fields)
    write_folder(out / folder, manifest, InferenceModule(decoder, trials.cleaning))
    return folder.as_posix()


def _history(unit: Unit, trials: Trials) -> TrainingHistory:
    """Return the history of the subject's and pool's recordings and of the starting weights."""
    history = TrainingHistory(**unit.base.history) if unit.base else Start.of(unit.model).history
    for subject in unit.pool or [unit.subject]:
        with suppress(UserError):  # a subject who cannot be read was not learned from
            if subject in set(trials.meta["subject"]) or unit.protocol.pool:
                own = unit.loader.without_cleaning().load(subject, on_disk=True)
                history = history.joined(history_of_trials(own, unit.loader.source))
    return history
