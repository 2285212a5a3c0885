"""Spatial cleaning. Every step is linear, so together they are one matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from threadpoolctl import threadpool_limits

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError
from rolandic.data.preprocessing.components import EYE_BAND, Components, find_components
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.preprocessing.unscored import find_unscored
from rolandic.data.recording import Recording
from rolandic.data.splitting.period import TrainingPeriod
from rolandic.data.task import Cuts
from rolandic.signal.artefacts import regression_weights

_FEW_CHANNELS = 8
_NO_EOG = (
    "There are no EOG channels, so preprocess.eog_regression is skipped. "
    "preprocess.ica.enabled=true can remove eye artefacts without them."
)


@dataclass(frozen=True)
class Cleaning:
    matrix: Array | None  # (outputs, the recordings' channels); None where nothing changes
    spent: Indices = field(default_factory=lambda: np.empty(0, np.int64))  # fitted on: not scored
    notes: tuple[str, ...] = ()
    components: Components | None = None


def fit_cleaning(
    recordings: Sequence[Recording],
    cuts: Cuts,
    outputs: Sequence[str],
    preprocess: Preprocess,
    period: TrainingPeriod | None = None,
) -> Cleaning:
    """Fit the matrix from the unfiltered recordings' channels (`outputs`, then EOG) to `outputs`.

    The order is ICA, EOG regression, reference. No sample of a scored trial has a say in it,
    nor any outside `period`.
    """
    first, n_outputs = recordings[0], len(outputs)
    regress = preprocess.eog_regression and len(first.channels) > n_outputs
    notes = [_NO_EOG] if preprocess.eog_regression and not regress else []
    matrix, components = np.eye(n_outputs, len(first.channels)), None
    spent = np.empty(0, np.int64)
    if regress or preprocess.ica.enabled:
        unscored = find_unscored(recordings, cuts, period)
        if period is not None:
            notes.append("The cleaning is fitted on the training period only.")
        if len(spent := unscored.spent):
            notes.append(
                "There is little signal between trials, so the cleaning also learns from the "
                f"first {len(spent)} of {len(cuts.starts)}, and decoders do not get those."
            )
        # Infomax amplifies rounding errors, so its sums must not depend on the number of cores.
        with threadpool_limits(1):
            if (ica := preprocess.ica).enabled:
                drawn = None
                if period is not None and ica.excluded_for(first.subject):
                    # The user's numbers are those that `analyze` draws for all the recordings.
                    everything = find_unscored(recordings, cuts)
                    drawn = find_components(everything, outputs, first.subject, ica)
                components = find_components(unscored, outputs, first.subject, ica, drawn)
                matrix = components.matrix @ matrix
                notes += components.notes
            if regress:
                slow = unscored.in_band(EYE_BAND)
                matrix[:, n_outputs:] = -regression_weights(matrix @ slow, slow[n_outputs:])
    if preprocess.reference == "average":
        matrix = _average_referenced(matrix, outputs, notes)
    unchanged = np.array_equal(matrix, np.eye(n_outputs))
    return Cleaning(None if unchanged else matrix, spent, tuple(notes), components)


def _average_referenced(matrix: Array, outputs: Sequence[str], notes: list[str]) -> Array:
    if len(outputs) < 2:
        raise UserError(
            f"an average reference would leave nothing of the only channel, {outputs[0]}.",
            "Set preprocess.reference=recorded.",
        )
    if len(outputs) < _FEW_CHANNELS:
        notes.append(
            f"The average of only {len(outputs)} channels mixes them into one another; "
            "preprocess.reference=recorded keeps them apart."
        )
    return np.asarray(matrix - matrix.mean(axis=0))
