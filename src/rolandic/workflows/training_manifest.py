"""The manifest of a model that is about to be trained."""

import json

from pydantic import ValidationError

from rolandic.common.errors import UserError
from rolandic.data.loader import TrialLoader
from rolandic.data.trials import Intake
from rolandic.runtime.manifest import Manifest, first_problem
from rolandic.workflows.training_plan import Plan

_STEP_FOR_CLASSES = 0.1  # seconds


def describe(plan: Plan, loader: TrialLoader, seed: int) -> Manifest:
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
            "name": plan.name,
            "config": dict(plan.model_config),
            **layout.model_dump(include={"channels", "passband"}),
        },
        "training": {
            "dataset": source.name,
            "simulated": source.simulated,
            "subjects": plan.trials.meta["subject"].unique().tolist(),
            "trials": len(plan.trials),
            "seed": seed,
            "scale": source.scale,
            "task": loader.task.as_json(),
            "preprocess": preprocess.as_json(),
            "base": plan.base,
            "notes": (*plan.trials.notes, *plan.notes),
        },
    }
    try:
        # A file name that is not valid Unicode may have found its way into a note.
        text = json.dumps(fields, ensure_ascii=False).encode(errors="replace")
        return Manifest.model_validate_json(text)
    except ValidationError as error:
        raise UserError(
            f"a saved model cannot hold these options ({first_problem(error)}).",
            "Choose more usual values; `--cfg job` prints the current ones.",
        ) from None
