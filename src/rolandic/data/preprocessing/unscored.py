"""The signal outside the scored trials, which is all that cleaning may learn from."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError
from rolandic.data.recording import Recording
from rolandic.data.splitting.period import TrainingPeriod
from rolandic.data.task import Cuts
from rolandic.signal.artefacts import band_limited
from rolandic.signal.filters import Band

# Seconds: of one piece that can still be filtered, and of all pieces together.
_SHORTEST_PIECE = 0.75
_LEAST, _WANTED, _PLENTY = 10.0, 60.0, 300.0
_MOST_SPENT = 0.25  # of the trials


@dataclass(frozen=True)
class Unscored:
    pieces: Sequence[Array]  # each (chans, times), unfiltered
    sfreq: float
    spent: Indices  # the first trials, which are among the pieces and so must not be scored

    def in_band(self, band: Band) -> Array:
        """Filter each piece alone, so that no trial rings into it, and join them (chans, times)."""
        return np.hstack([band_limited(piece, band, self.sfreq) for piece in self.pieces])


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
