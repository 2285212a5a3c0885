"""The manifest of a model that is about to be trained."""

from rolandic.data.loader import TrialLoader
from rolandic.data.trials import Intake
from rolandic.runtime.manifest import Manifest, new_manifest
from rolandic.workflows.train.planning import TrainingPlan

_STEP_FOR_CLASSES = 0.1  # seconds


def describe(plan: TrainingPlan, loader: TrialLoader) -> Manifest:
    """Checked now, so that a model which could not be loaded again is not trained first."""
    layout, source, preprocess = plan.trials.layout, loader.source, loader.preprocess
    intake = plan.trials.intake or Intake(layout.channels)
    sections = preprocess.sections(layout.sfreq).tolist()
    fields = {
        **layout.model_dump(include={"sfreq", "n_times", "tmin", "goal", "outputs"}),
        "channels": intake.channels,
        "filter": {"sections": sections, "zero_phase": preprocess.zero_phase and bool(sections)},
        "markers": dict(intake.markers),
        "cue_delay": intake.cue_delay,
        "step": getattr(loader.task, "step", _STEP_FOR_CLASSES),
        "model": {
            "name": plan.pipeline.name,
            "config": dict(plan.pipeline.config),
            **layout.model_dump(include={"channels", "passband"}),
        },
        "training": {
            "dataset": source.name,
            "simulated": source.simulated,
            "subjects": plan.trials.meta["subject"].unique().tolist(),
            "trials": len(plan.trials),
            "implanted": plan.trials.implanted,
            "seed": plan.pipeline.seed,
            "scale": source.scale,
            "task": loader.task.as_json(),
            "preprocess": preprocess.as_json(),
            "base": plan.base,
            "history": plan.history.as_json(),
            "accepted": loader.accept,
            "notes": (*plan.trials.notes, *plan.notes),
        },
    }
    return new_manifest(fields)
