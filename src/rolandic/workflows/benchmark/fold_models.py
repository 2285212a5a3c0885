"""`save_folds=true`: each tested fold's decoder as a saved model."""

from contextlib import suppress
from pathlib import Path

from rolandic.common.errors import UserError
from rolandic.common.text import file_name
from rolandic.data.quality.likeness import training_signal
from rolandic.data.trials import Trials
from rolandic.evaluation.adapted import training_day
from rolandic.evaluation.commands.detector import CommandRule
from rolandic.evaluation.scoring import Pipeline, TestedFold
from rolandic.evaluation.unit import Unit
from rolandic.runtime.inference_module import InferenceModule
from rolandic.runtime.manifest import TrainingHistory
from rolandic.runtime.model_folder import write_folder
from rolandic.workflows.provenance import Start, history_of_trials
from rolandic.workflows.train.manifest import describe
from rolandic.workflows.train.planning import TrainingPlan


def save_fold(
    out: Path, unit: Unit, trials: Trials, fold: TestedFold, rule: CommandRule | None
) -> str:
    """The model's folder, within `out`."""
    own = f"{file_name(unit.model)}-{file_name(unit.subject)}-{unit.key[:8]}"
    folder = Path("folds", own, f"session_{file_name(fold.session)}_fold_{fold.number}")
    config = fold.fit.decoder.config if unit.base else unit.model_config
    pipeline = Pipeline(unit.model, config, unit.seed, unit.trainer)
    note = f"This is fold {fold.number} of a benchmark under {unit.protocol.name}."
    learned = trials.take(fold.train)
    plan = TrainingPlan(
        pipeline,
        learned,
        unit.key,
        unit.loader,
        unit.base.digest if unit.base else None,
        (note,),
        _history(unit, learned),
    )
    module = InferenceModule(fold.fit.decoder, trials.cleaning)
    day = training_day(fold.fit.decoder, trials, fold.train)
    manifest = describe(plan, unit.loader).changed(
        adaptation=day, signal=training_signal(learned), commands=rule
    )
    write_folder(out / folder, manifest, module)
    return folder.as_posix()


def _history(unit: Unit, trials: Trials) -> TrainingHistory:
    """The whole recordings of the subject and the pool, and what the starting weights knew."""
    history = (
        TrainingHistory(**unit.base.history) if unit.base else Start.of(unit.model_config).history
    )
    for subject in unit.pool or [unit.subject]:
        with suppress(UserError):  # a subject who cannot be read was not learned from
            if subject in set(trials.meta["subject"]) or unit.protocol.pool:
                own = unit.loader.without_cleaning().load(subject, on_disk=True)
                history = history.joined(history_of_trials(own, unit.loader.source))
    return history
