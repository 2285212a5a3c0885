"""Spatial cleaning. Every step is linear, so together they are one matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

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
    """The map from the unfiltered recordings' channels (`outputs`, then EOG) to `outputs`.

    The order is ICA, EOG regression, reference. No sample of a scored trial has a say in it,
    nor any outside `period`.
    """
    cleaning = Cleaning(None)
    if preprocess.needs_eog:
        # Infomax amplifies rounding errors, so its sums must not depend on the number of cores.
        with threadpool_limits(1):
            cleaning = _remove_artefacts(recordings, cuts, outputs, preprocess, period)
    matrix, notes = cleaning.matrix, cleaning.notes
    if matrix is None:
        matrix = np.eye(len(outputs), len(recordings[0].channels))
    if preprocess.reference == "average":
        if len(outputs) < 2:
            raise UserError(
                f"an average reference would leave nothing of the only channel, {outputs[0]}.",
                "Set preprocess.reference=recorded.",
            )
        matrix = matrix - matrix.mean(axis=0)
        if len(outputs) < _FEW_CHANNELS:
            notes += (
                f"The average of only {len(outputs)} channels mixes them into one another; "
                "preprocess.reference=recorded keeps them apart.",
            )
    unchanged = np.array_equal(matrix, np.eye(len(outputs)))
    return replace(cleaning, matrix=None if unchanged else matrix, notes=notes)


def _remove_artefacts(
    recordings: Sequence[Recording],
    cuts: Cuts,
    outputs: Sequence[str],
    preprocess: Preprocess,
    period: TrainingPeriod | None = None,
) -> Cleaning:
    first, n_outputs = recordings[0], len(outputs)
    regress = preprocess.eog_regression and len(first.channels) > n_outputs
    notes = [_NO_EOG] if preprocess.eog_regression and not regress else []
    if not (regress or preprocess.ica.enabled):
        return Cleaning(None, notes=tuple(notes))

    unscored = find_unscored(recordings, cuts, period)
    if period is not None:
        notes.append("The cleaning is fitted on the training period only.")
    if len(unscored.spent):
        notes.append(
            f"There is little signal between trials, so the cleaning also learns from the first "
            f"{len(unscored.spent)} of {len(cuts.starts)}, and decoders do not get those."
        )
    matrix, components = np.eye(n_outputs, len(first.channels)), None
    if preprocess.ica.enabled:
        drawn = None
        if period is not None and preprocess.ica.excluded_for(first.subject):
            # The user's numbers are those that `analyze` draws for all the recordings.
            everything = find_unscored(recordings, cuts)
            drawn = find_components(everything, outputs, first.subject, preprocess.ica)
        components = find_components(unscored, outputs, first.subject, preprocess.ica, drawn)
        matrix = components.matrix @ matrix
        notes += components.notes
    if regress:
        slow = unscored.in_band(EYE_BAND)
        matrix[:, n_outputs:] = -regression_weights(matrix @ slow, slow[n_outputs:])
    return Cleaning(matrix, unscored.spent, tuple(notes), components)
