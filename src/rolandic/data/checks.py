"""Faults in a signal that must be settled before anything is fitted."""

import math
from collections.abc import Sequence

import numpy as np

from rolandic.common.errors import UserError, listing, override
from rolandic.data.recording import BRAIN_KINDS, Recording

# In microvolts, far to either side of any EEG or ECoG, yet less than a factor of a million apart.
PLAUSIBLE_AMPLITUDE = (0.1, 10_000.0)
_USUAL_AMPLITUDE = 20.0
_MOSTLY_MISSING = 0.2


def typical_amplitude(recording: Recording) -> float:
    """The median spread of the brain channels within half-second pieces, which drift spares."""
    rows = [row for row, kind in enumerate(recording.kinds) if kind in BRAIN_KINDS]
    length = min(recording.n_samples, max(2, round(recording.sfreq / 2)))
    starts = np.linspace(0, recording.n_samples - length, 50).astype(int)
    pieces = np.stack([recording.signal[rows, start : start + length] for start in starts])
    with np.errstate(invalid="ignore"):
        spreads = pieces.astype(np.float64).std(axis=-1)
    usable = spreads[np.isfinite(spreads) & (spreads > 0)]
    return float(np.median(usable)) if usable.size else math.nan


def mending_factor(amplitude: float) -> float:
    """The power of 1,000 that brings an amplitude nearest to that of EEG."""
    return float(1000.0 ** round(math.log(_USUAL_AMPLITUDE / amplitude, 1000)))


def check_amplitude(
    recording: Recording, scale: float = 1.0, option: str = "dataset.scale"
) -> None:
    """Refuse a signal whose declared units cannot be right. `scale` has been applied already."""
    amplitude = typical_amplitude(recording)
    low, high = PLAUSIBLE_AMPLITUDE
    if not (amplitude < low or amplitude > high):
        return
    raise UserError(
        f"{recording.origin} has a typical amplitude of {amplitude:.3g} microvolts, where brain "
        "signals have 1 to 1,000. Its declared units are probably wrong.",
        f"Try: {option}={scale * mending_factor(amplitude):g}",
    )


def faulty_channels(
    recording: Recording, channels: Sequence[str], *, allow_gaps: bool
) -> dict[str, str]:
    """The channels that are flat or hold NaN, each with its fault."""
    faults = {}
    for name in channels:
        samples = recording.signal[recording.channels.index(name)]
        finite = np.isfinite(samples)
        missing = len(samples) - np.count_nonzero(finite)
        if missing > (_MOSTLY_MISSING * len(samples) if allow_gaps else 0):
            faults[name] = f"{missing} NaN or infinite samples"
        elif np.ptp(samples[finite] if missing else samples) == 0:
            faults[name] = "flat"
    return faults


def refuse_faults(
    recording: Recording, faults: dict[str, str], excluded: Sequence[str]
) -> UserError:
    described = listing(f"{name} ({fault})" for name, fault in faults.items())
    return UserError(
        f"{recording.origin} has unusable channels: {described}.",
        "Add preprocess.bad_channels=drop to leave out such channels, and the trials with NaN; "
        f"or {override('preprocess.exclude', [*excluded, *faults])}",
    )
