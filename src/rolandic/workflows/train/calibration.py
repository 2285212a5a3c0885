"""`rolandic train init=BASE`: the plan that calibrates a saved base to one person."""

from dataclasses import replace

from rolandic.common.errors import UserError, listing, override
from rolandic.common.storage import digest
from rolandic.config.options import TrainingRun
from rolandic.evaluation.scoring import Pipeline
from rolandic.transfer.carry_over import carried_over, channels_read
from rolandic.workflows.init import Init
from rolandic.workflows.provenance import Start
from rolandic.workflows.train.planning import TrainingPlan, plan_on_subjects


def calibration_plan(training: TrainingRun) -> TrainingPlan:
    """One person's trials, and the base carried over to their recording.

    The command's own model config gives way to the base's.
    """
    init = Init.read(training)
    loader, base = init.suited(training.loader(training.tasks[0]))
    subjects = loader.source.chosen_subjects(loader.task)
    if len(subjects) > 1:
        raise UserError(
            f"init calibrates to one person, but {len(subjects)} are chosen: {listing(subjects)}.",
            f"Choose one, as in {override('dataset.subjects', [subjects[0]])}.",
        )
    notes, layout = list(init.notes), loader.load(subjects[0]).layout
    read = channels_read(carried_over(base, layout))
    if unread := [name for name in layout.channels if name not in read]:
        notes.append(f"The base does not know {listing(unread)}, which the model leaves out.")
        channels = tuple(name for name in layout.channels if name in read)
        loader = replace(loader, preprocess=loader.preprocess.changed(channels=channels))
        layout = loader.load(subjects[0]).layout
    config, seed = carried_over(base, layout).config, training.options.seed
    pipeline = Pipeline(base.name, config, seed, training.trainer, base=base)
    plan = plan_on_subjects(pipeline, loader, subjects, Start.of(config, init.manifest))
    return replace(plan, key=digest([plan.key, base.digest]), base=base.digest, notes=tuple(notes))
