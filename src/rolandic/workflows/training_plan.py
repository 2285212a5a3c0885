"""What `rolandic train` is about to fit, settled before any fitting starts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rolandic.common.errors import UserError
from rolandic.common.storage import digest
from rolandic.data.loader import TrialLoader
from rolandic.data.trials import Intake, Trials, concatenate
from rolandic.models.decoder import Decoder, Pool
from rolandic.models.registry import build_decoder
from rolandic.runtime.manifest import Estimate


@dataclass(frozen=True)
class Plan:
    name: str
    model_config: Mapping[str, Any]
    trials: Trials
    build: Callable[[], Decoder]
    key: str  # a digest of the data and the model, under which progress is kept
    pool: Pool | None = None
    base: str | None = None  # the digest of the saved model that the fit starts from
    estimate: Estimate | None = None  # set where the plan has cross-validated in its own way
    notes: tuple[str, ...] = ()


def plain_plan(
    loader: TrialLoader, subjects: Sequence[str], name: str, model_config: Mapping[str, Any]
) -> Plan:
    """A new model on the trials of all the subjects together."""
    parts = loader.load_together(subjects)
    trials = replace(concatenate(parts), intake=_shared_intake(parts))
    key = digest([[loader.key(one) for one in subjects], loader.task.shuffle, name, model_config])
    return Plan(
        name, model_config, trials, lambda: build_decoder(name, model_config, trials.layout), key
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
