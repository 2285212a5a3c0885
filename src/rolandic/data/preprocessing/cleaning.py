"""Cleans the signal spatially, with ICA, EOG regression and re-referencing.

Every step is linear, so together they are one matrix. It is learned only from the signal outside
the scored trials.
"""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import mne
import numpy as np
from scipy import fft
from threadpoolctl import threadpool_limits

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError, listing
from rolandic.data.channels import frontal, scalp_positions
from rolandic.data.folds import TrainingPeriod
from rolandic.data.preprocessing.options import IcaOptions, Preprocess
from rolandic.data.recording import Recording
from rolandic.data.task import Cuts
from rolandic.signal.filters import Band

_RANK_TOLERANCE = 1e-7  # of the largest eigenvalue; float32 rounding lies below it
_MOST_SAMPLES = 20_000

# Seconds: of one piece that can still be filtered, and of all pieces together.
_SHORTEST_PIECE = 0.75
_LEAST, _WANTED, _PLENTY = 10.0, 60.0, 300.0
_MOST_SPENT = 0.25  # of the trials

_EYE_BAND = (1.0, 7.0)
_FIT_BAND = (1.0, 45.0)
_RHYTHM_BAND, _MUSCLE_BAND = (7.0, 22.0), (30.0, 45.0)  # equally wide, so powers compare
_MOST_MUSCLES = 0.25  # of the components; in a noisy recording, the cortex's own rise too

_FEW_CHANNELS = 8
_NO_EOG = (
    "There are no EOG channels, so preprocess.eog_regression is skipped. "
    "preprocess.ica.enabled=true can remove eye artefacts without them."
)


class Decomposition(NamedTuple):
    """Components in the order of the variance that they explain."""

    filters: Array  # (components, chans): signal to sources of unit variance
    patterns: Array  # (chans, components): sources back to signal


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

    The order is ICA, EOG regression, reference. The fit uses no sample of a scored trial, and no
    sample outside `period`.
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
                "There is little signal between trials, so the cleaning is also fitted on the "
                f"first {len(spent)} of {len(cuts.starts)} trials. Those trials are neither "
                "trained on nor scored."
            )
        # Infomax amplifies rounding errors, so its sums must not depend on the number of cores.
        with threadpool_limits(1):
            if (ica := preprocess.ica).enabled:
                drawn = None
                if period is not None and ica.excluded_for(first.subject):
                    # The user's numbers are those that `analyze` draws for all the recordings.
                    everything = find_unscored(recordings, cuts)
                    drawn = _find_components(everything, outputs, first.subject, ica)
                components = _find_components(unscored, outputs, first.subject, ica, drawn)
                matrix = components.matrix @ matrix
                notes += components.notes
            if regress:
                slow = unscored.in_band(_EYE_BAND)
                matrix[:, n_outputs:] = -_regression_weights(matrix @ slow, slow[n_outputs:])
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
            f"An average reference over only {len(outputs)} channels mixes them into one another. "
            "To keep them apart, set preprocess.reference=recorded."
        )
    return np.asarray(matrix - matrix.mean(axis=0))


@dataclass(frozen=True)
class Unscored:
    pieces: Sequence[Array]  # each (chans, times), unfiltered
    sfreq: float
    spent: Indices  # the first trials, which are among the pieces and so must not be scored

    def in_band(self, band: Band) -> Array:
        """Filter each piece alone, so that no trial rings into it, and join them (chans, times)."""
        return np.hstack([_band_limited(piece, band, self.sfreq) for piece in self.pieces])


def find_unscored(
    recordings: Sequence[Recording], cuts: Cuts, period: TrainingPeriod | None = None
) -> Unscored:
    """Collect the unmarked pauses between trials, and the first trials if those are too few."""
    sfreq = recordings[0].sfreq
    stops = [period.n_samples(one) if period else one.n_samples for one in recordings]
    stretches = [
        [slice(x.start, min(x.stop, stop)) for x in one.unmarked_stretches() if x.start < stop]
        for one, stop in zip(recordings, stops, strict=True)
    ]
    inside = np.flatnonzero(cuts.starts + cuts.n_times <= np.array(stops)[cuts.recording])

    def pieces(n_spent: int) -> list[Array]:
        starts, owners = (np.delete(x, inside[:n_spent]) for x in (cuts.starts, cuts.recording))
        return [
            recording.signal[:, start:stop]
            for index, recording in enumerate(recordings)
            for stretch in stretches[index]
            for start, stop in _gaps(stretch, starts[owners == index], cuts.n_times)
            if stop - start >= _SHORTEST_PIECE * sfreq
        ]

    def seconds(n_spent: int) -> float:
        return float(sum(piece.shape[1] for piece in pieces(n_spent)) / sfreq)

    most = int(_MOST_SPENT * len(inside))
    n_spent = 0 if seconds(0) >= _WANTED else bisect_left(range(most), _WANTED, key=seconds)
    if (found := seconds(n_spent)) < _LEAST:
        raise UserError(
            f"subject {recordings[0].subject} has {found:.0f} s of signal outside the scored "
            f"trials{' in the training period' if period else ''}, and ICA and EOG regression "
            f"need {_LEAST:g} s to learn from.",
            "Add recordings, shorten task.window, or set preprocess.ica.enabled=false "
            "preprocess.eog_regression=false.",
        )
    return Unscored(_thinned(pieces(n_spent), round(_PLENTY * sfreq)), sfreq, inside[:n_spent])


def _gaps(stretch: slice, starts: Array, n_times: int) -> list[tuple[int, int]]:
    inside = np.sort(starts[(stretch.start <= starts) & (starts < stretch.stop)])
    return list(zip([stretch.start, *(inside + n_times)], [*inside, stretch.stop], strict=True))


def _thinned(pieces: list[Array], n_samples: int) -> list[Array]:
    """Choose pieces from all over the recordings that add up to about `n_samples`."""
    longest = n_samples // 10
    short = [
        part for piece in pieces for part in np.array_split(piece, piece.shape[1] // longest + 1, 1)
    ]
    return short[:: max(1, sum(part.shape[1] for part in short) // n_samples)]


def _find_components(
    unscored: Unscored,
    channels: Sequence[str],
    subject: str,
    options: IcaOptions,
    drawn: Components | None = None,
) -> Components:
    """Run ICA on `channels`, the signal's first rows, and choose the artefacts. EOG rows follow.

    With `drawn`, it removes the components whose patterns are most like those removed there.
    """
    decomposition = _infomax_ica(unscored.in_band(_FIT_BAND)[: len(channels)], options.n_components)
    count = len(decomposition.filters)
    notes: list[str] = []
    if drawn is not None:
        wanted = drawn.decomposition.patterns[:, list(drawn.removed)]
        own = decomposition.patterns / np.linalg.norm(decomposition.patterns, axis=0)
        removed = dict.fromkeys(np.abs(wanted.T @ own).argmax(axis=1).tolist(), "as asked")
    elif (chosen := options.excluded_for(subject)) is None:
        slow = unscored.in_band(_EYE_BAND)
        references, notes = _eye_signals(slow, channels)
        sources = decomposition.filters @ slow[: len(channels)]
        removed = dict.fromkeys(_muscles(unscored, decomposition.filters), "muscle or noise")
        # Each source's correlation with its best mixture of the references.
        explained = _regression_weights(sources, references) @ references
        correlations = explained.std(axis=1) / np.maximum(sources.std(axis=1), 1e-12)
        eyes = np.flatnonzero(correlations >= options.threshold)
        removed |= dict.fromkeys(eyes.tolist(), "eyes")
    elif max(chosen, default=0) >= count:
        raise UserError(
            f"preprocess.ica.exclude names component {max(chosen)}, but subject {subject} has "
            f"components 0 to {count - 1}.",
            "To see the components, run `rolandic analyze` with the same options.",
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
    note = f"There are no EOG channels, so ICA identifies eye components from {listing(near)}."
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


def _band_limited(piece: Array, band: Band, sfreq: float) -> Array:
    """Keep only `band` of a short (chans, times), by a cosine transform to mirror its edges."""
    spectrum = fft.dct(piece.astype(np.float64))
    frequencies = np.arange(piece.shape[1]) * sfreq / (2 * piece.shape[1])
    spectrum[:, (frequencies < band[0]) | (frequencies > band[1])] = 0
    return np.asarray(fft.idct(spectrum))


def _regression_weights(signal: Array, references: Array) -> Array:
    """Return the weights (chans, refs) of references (refs, times) in `signal` (chans, times)."""
    inverse = np.linalg.pinv(references @ references.T, _RANK_TOLERANCE, hermitian=True)
    return np.asarray(signal @ references.T @ inverse)


def _infomax_ica(signal: Array, n_components: int) -> Decomposition:
    """Unmix high-passed (chans, times) into as many components as its rank allows, at most."""
    samples = signal[:, :: -(-signal.shape[1] // _MOST_SAMPLES)].astype(np.float64)
    samples -= samples.mean(axis=1, keepdims=True)
    # Begin with the leading principal components, scaled to unit variance.
    variances, axes = np.linalg.eigh(samples @ samples.T / samples.shape[1])
    kept = np.flatnonzero(variances > _RANK_TOLERANCE * variances[-1])[::-1][:n_components]
    filters = (axes[:, kept] / np.sqrt(variances[kept])).T
    if len(filters) > 1:
        white, block = (filters @ samples).T, max(32, samples.shape[1] // 50)
        # Blinks and muscles are super-Gaussian, so the slower extended algorithm would add nothing.
        with mne.use_log_level("error"):
            rotation = mne.preprocessing.infomax(
                white, block=block, w_change=1e-7, extended=False, random_state=0
            )
        filters = rotation @ filters
    filters = filters / (filters @ samples).std(axis=1, keepdims=True)
    patterns = np.linalg.pinv(filters)
    order = np.argsort(-np.linalg.norm(patterns, axis=0))
    return Decomposition(filters[order], patterns[:, order])
