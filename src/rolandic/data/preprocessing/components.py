"""A subject's independent components, and which of them are artefacts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.data.channels import frontal, scalp_positions
from rolandic.data.preprocessing.cleaning_options import IcaOptions
from rolandic.data.preprocessing.unscored import Unscored
from rolandic.signal.artefacts import Decomposition, infomax_ica, multiple_correlation

EYE_BAND = (1.0, 7.0)
_FIT_BAND = (1.0, 45.0)
_RHYTHM_BAND, _MUSCLE_BAND = (7.0, 22.0), (30.0, 45.0)  # equally wide, so powers compare
_MOST_MUSCLES = 0.25  # of the components; in a noisy recording, the cortex's own rise too


@dataclass(frozen=True)
class Components:
    decomposition: Decomposition
    removed: Mapping[int, str]  # each artefact's number, and why it counts as one
    notes: tuple[str, ...]

    @property
    def matrix(self) -> Array:
        """The matrix (chans, chans) that subtracts the artefacts and leaves all else."""
        filters, patterns = self.decomposition
        numbers = list(self.removed)
        return np.asarray(np.eye(len(patterns)) - patterns[:, numbers] @ filters[numbers])


def find_components(
    unscored: Unscored,
    channels: Sequence[str],
    subject: str,
    options: IcaOptions,
    drawn: Components | None = None,
) -> Components:
    """Run ICA on `channels`, the signal's first rows, and choose the artefacts. EOG rows follow.

    With `drawn`, it removes the components whose patterns are most like those removed there.
    """
    decomposition = infomax_ica(unscored.in_band(_FIT_BAND)[: len(channels)], options.n_components)
    count = len(decomposition.filters)
    notes: list[str] = []
    if drawn is not None:
        wanted = drawn.decomposition.patterns[:, list(drawn.removed)]
        own = decomposition.patterns / np.linalg.norm(decomposition.patterns, axis=0)
        removed = dict.fromkeys(np.abs(wanted.T @ own).argmax(axis=1).tolist(), "as asked")
    elif (chosen := options.excluded_for(subject)) is None:
        slow = unscored.in_band(EYE_BAND)
        references, notes = _eye_signals(slow, channels)
        sources = decomposition.filters @ slow[: len(channels)]
        removed = dict.fromkeys(_muscles(unscored, decomposition.filters), "muscle or noise")
        eyes = np.flatnonzero(multiple_correlation(sources, references) >= options.threshold)
        removed |= dict.fromkeys(eyes.tolist(), "eyes")
    elif max(chosen, default=0) >= count:
        raise UserError(
            f"preprocess.ica.exclude names component {max(chosen)}, but subject {subject} has "
            f"components 0 to {count - 1}.",
            "`rolandic analyze` with the same options draws them.",
        )
    else:
        removed = dict.fromkeys(chosen, "as asked")
    if len(removed) == len(channels):
        raise UserError(
            f"ICA would remove all {count} components of subject {subject}.",
            "Choose fewer with preprocess.ica.exclude, or set preprocess.ica.enabled=false.",
        )
    removed = dict(sorted(removed.items()))
    named = listing((f"{number} ({why})" for number, why in removed.items()), count) or "none"
    notes.append(f"Of {count} ICA components, removed: {named}.")
    return Components(decomposition, removed, tuple(notes))


def _eye_signals(signal: Array, channels: Sequence[str]) -> tuple[Array, list[str]]:
    """Return signals (n, times) that show the eyes, and a note if they are not the EOG."""
    if len(eog := signal[len(channels) :]):
        return eog, []
    if not (near := frontal(channels)):
        note = "There are no EOG or frontal channels, so ICA cannot tell which components are eyes."
        return eog, [f"{note} Name them with preprocess.ica.exclude."]
    rows = signal[[channels.index(name) for name in near]]
    right, front = np.array([scalp_positions()[name][:2] for name in near]).T
    vertical, horizontal = (front - front.min() + 1e-3) @ rows, (right - right.mean()) @ rows
    note = f"There are no EOG channels, so ICA finds the eyes from {listing(near)}."
    return np.array([vertical, horizontal]), [note]


def _muscles(unscored: Unscored, filters: Array) -> list[int]:
    """Return the components whose power rises with frequency, as no cortical source's does."""
    if unscored.sfreq / 2 <= _MUSCLE_BAND[1]:
        return []
    low, high = (
        (filters @ unscored.in_band(band)[: filters.shape[1]]).var(axis=1)
        for band in (_RHYTHM_BAND, _MUSCLE_BAND)
    )
    steepest = np.argsort(low / high)[: int(_MOST_MUSCLES * len(filters))]
    return [int(number) for number in steepest if high[number] > low[number]]
