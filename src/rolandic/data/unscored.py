"""The signal outside the scored trials, which is all that cleaning may learn from."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.data.recording import Recording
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
    n_spent: int  # the first trials, which are among the pieces and so must not be scored

    def in_band(self, band: Band) -> Array:
        """(chans, times). Each piece is filtered alone, so that no trial rings into it."""
        return np.hstack([band_limited(piece, band, self.sfreq) for piece in self.pieces])


def find_unscored(recordings: Sequence[Recording], cuts: Cuts) -> Unscored:
    """The pauses between trials; where those are too few, the first trials as well."""
    sfreq = recordings[0].sfreq
    stretches = [recording.stretches() for recording in recordings]

    def pieces(n_spent: int) -> list[Array]:
        starts, owners = cuts.starts[n_spent:], cuts.recording[n_spent:]
        return [
            recording.signal[:, start:stop]
            for index, recording in enumerate(recordings)
            for stretch in stretches[index]
            for start, stop in _gaps(stretch, starts[owners == index], cuts.n_times)
            if stop - start >= _SHORTEST_PIECE * sfreq
        ]

    def seconds(n_spent: int) -> float:
        return float(sum(piece.shape[1] for piece in pieces(n_spent)) / sfreq)

    most = int(_MOST_SPENT * len(cuts.starts))
    n_spent = 0 if seconds(0) >= _WANTED else bisect_left(range(most), _WANTED, key=seconds)
    if (found := seconds(n_spent)) < _LEAST:
        raise UserError(
            f"subject {recordings[0].subject} has {found:.0f} s of signal outside the scored "
            f"trials, and ICA and EOG regression need {_LEAST:g} s to learn from.",
            "Add recordings, shorten task.window, or set preprocess.ica.enabled=false "
            "preprocess.eog_regression=false.",
        )
    return Unscored(_thinned(pieces(n_spent), round(_PLENTY * sfreq)), sfreq, n_spent)


def _gaps(stretch: slice, starts: Array, n_times: int) -> list[tuple[int, int]]:
    inside = np.sort(starts[(stretch.start <= starts) & (starts < stretch.stop)])
    return list(zip([stretch.start, *(inside + n_times)], [*inside, stretch.stop], strict=True))


def _thinned(pieces: list[Array], n_samples: int) -> list[Array]:
    """Pieces from all over the recordings that add up to about `n_samples`."""
    longest = n_samples // 10
    short = [
        part for piece in pieces for part in np.array_split(piece, piece.shape[1] // longest + 1, 1)
    ]
    return short[:: max(1, sum(part.shape[1] for part in short) // n_samples)]
