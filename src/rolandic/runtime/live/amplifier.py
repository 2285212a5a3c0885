"""A stream's channels, picked by name and turned into microvolts."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.data.channels import find_channels, standard_names
from rolandic.data.formats.text import microvolts_per
from rolandic.data.preprocessing.intake import Mending, find_mending, note_resampling, with_channels
from rolandic.data.quality.checks import check_amplitude, still_channels, typical_amplitude
from rolandic.data.recording import Recording
from rolandic.runtime.manifest import Manifest

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Description:
    """What a stream declares about itself."""

    name: str
    sfreq: float
    n_channels: int
    channels: Sequence[str | None] | None
    units: Sequence[str | None] | None
    factors: Sequence[float] = ()  # from each channel's values to its unit


def _microvolts_per(unit: str | None) -> float | None:
    # mne-lsl declares a power of ten of volts.
    if unit is not None and re.fullmatch(r"-?[0-9]", unit):
        return 10.0 ** (int(unit) + 6)
    return microvolts_per(unit or "")


class Amplifier:
    """Picks a model's channels from a stream by name, and turns them into microvolts.

    `names` and `unit` replace what the stream declares. A channel that is flat from the start is
    interpolated, as in a file, for as long as it stays so.
    """

    def __init__(
        self,
        manifest: Manifest,
        stream: Description,
        names: Sequence[str] | None = None,
        unit: str | None = None,
    ) -> None:
        self._manifest, self._sfreq = manifest, stream.sfreq
        self._origin = f"the stream '{stream.name}'"
        present = names or [name or "" for name in stream.channels or ()]
        remedy = "Name all of the stream's channels, in order, with --channel-names A,B,C."
        if len(present) != stream.n_channels:
            raise UserError(
                f"{self._origin} has {stream.n_channels} channels but {len(present)} names.", remedy
            )
        self._names = standard_names(present)
        self._rows = find_channels(manifest.channels, present, self._origin, remedy)
        declared, factors = dict(enumerate(stream.units or ())), dict(enumerate(stream.factors))
        scales = [_microvolts_per(unit or declared.get(row)) for row in range(len(present))]
        if any(scales[row] is None for row in self._rows):
            log.warning(
                f"The stream '{stream.name}' declares no voltage unit; taking microvolts. "
                "--units names another."
            )
        self._scales = np.array(
            [[(scale or 1.0) * factors.get(row, 1.0)] for row, scale in enumerate(scales)]
        )
        self._unchecked: list[Array] | None = []
        self._mending: Mending | None = None
        self._flat_values: Array = np.empty((0, 1))
        note_resampling(f"The stream '{stream.name}'", stream.sfreq, manifest.sfreq)

    def microvolts(self, values: Array) -> Array:
        """Turn (times, the stream's channels) into float32 (the model's channels, times)."""
        with np.errstate(over="ignore"):
            samples = (values.T * self._scales).astype(np.float32)
        if self._mending is not None:
            self._mend(samples, self._mending)
        if self._unchecked is not None:
            self._unchecked.append(samples)
            needed = min(1.0, self._manifest.n_times / self._manifest.sfreq) * self._sfreq
            if sum(part.shape[1] for part in self._unchecked) >= needed:
                self._check(np.concatenate(self._unchecked, axis=1))
        return samples[self._rows]

    def _check(self, signal: Array) -> None:
        """Check the units and find flat channels in the first second, before any decision."""
        # A grid's contacts may bear the names of scalp electrodes, such as C3.
        kind = "ecog" if self._manifest.training.implanted else "eeg"
        whole = Recording(signal, self._sfreq, self._names, (kind,) * len(signal), self._origin)
        used = with_channels(whole, [self._names[row] for row in self._rows])
        self._unchecked = [] if np.isnan(typical_amplitude(used)) else None
        if self._unchecked is not None:
            return
        try:
            check_amplitude(used)
        except UserError as refusal:
            remedy = "Give its true unit with --units (V, mV, uV or nV)."
            raise UserError(refusal.cause, remedy) from None
        if not (flat := still_channels(used)):
            return
        self._mending = find_mending(whole, flat, used.channels)
        mended = self._mending.channels if self._mending else []
        self._flat_values = signal[list(map(self._names.index, mended)), -1:]
        if mended:
            log.warning(f"{self._origin}: {listing(mended)} (flat) interpolated from the others.")
        if left := [name for name in flat if name not in mended]:
            log.warning(
                f"{self._origin}: the model needs {listing(left)} (flat), and there are too few "
                "sound neighbours to interpolate from. Nothing is decided until that is mended."
            )

    def _mend(self, samples: Array, mending: Mending) -> None:
        rows, donors = (list(map(self._names.index, one)) for one in mending[:2])
        if (np.abs(samples[rows] - self._flat_values) > 0).any():
            log.warning(
                f"{self._origin}: {listing(mending.channels)} no longer flat. One sample counts as "
                "NaN, so that decoding starts afresh with the true signal."
            )
            self._mending, self._unchecked = None, []
            samples[rows, 0] = np.nan  # so that no filter or window joins the two signals
        else:
            samples[rows] = mending.weights @ samples[donors]
