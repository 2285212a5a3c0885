"""What a few labelled trials of a changed day gain, beside adaptation without labels."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from accuracy import Table, Workspace
from accuracy.adaptation import Person, hits, people, simulated_days
from rolandic.data.trials import Trials
from rolandic.deploy.inference_module import InferenceModule
from rolandic.evaluation.adapted import reference_statistics
from rolandic.models.decoder import Split
from rolandic.models.transfer.recalibration import Experience
from rolandic.models.transfer.saved_base import SavedBase
from rolandic.training.fit import FitContext

MODELS = ("tangent_lr", "csp_lda", "eegnet")
LABELLED = 20  # trials


def measure(workspace: Workspace) -> Iterator[Table]:
    found = {}
    for model in MODELS:
        real = list(people(workspace.grasp(), model))
        simulated = list(people(simulated_days(workspace), model))
        # The next subject's run stands in for a person whose way of imagining has changed.
        others = zip(real, [*real[1:], real[0]], strict=True)
        found[model] = {
            "Grasp": [(one, day) for one in real for day in one.changed],
            "Simulated": [(one, day) for one in simulated for day in one.changed],
            "Grasp, another pattern": [(one, other.changed[0]) for one, other in others],
        }
    rows = []
    for data in found[MODELS[0]]:
        for model in MODELS:
            each = pd.DataFrame(row for pair in found[model][data] for row in accuracies(*pair))
            rows.append({"Data": data, "Model": f"`{model}`", **each.mean().map("{:.3f}".format)})
    yield Table("recalibration", rows)


def accuracies(person: Person, day: Trials) -> Iterator[dict[str, float]]:
    """Label the day's first trials, and then its last, and yield the accuracy on the others."""
    saved, reference = person.decoder, person.reference
    weights = InferenceModule(saved, None).weights()
    experience = Experience(person.n_training_trials, day=reference)
    base = SavedBase(saved.config, saved.layout, weights, "", {}, {}, experience=experience)
    orders = [np.roll(np.arange(len(day)), shift) for shift in (0, LABELLED)]
    splits = [Split(order[:LABELLED], 0) for order in orders]
    fits = FitContext(base.config, base=base).fit(day, splits).fits
    for order, fit in zip(orders, fits, strict=True):
        labelled, rest = np.split(order, [LABELLED])
        renewed = reference_statistics(fit.decoder, day, labelled)
        yield {
            "As saved": hits(saved, None, day, rest).mean(),
            "Adapted": hits(saved, reference, day, order)[LABELLED:].mean(),
            "Recalibrated": hits(fit.decoder, None, day, rest).mean(),
            "Recalibrated and adapted": hits(fit.decoder, renewed, day, rest).mean(),
        }
