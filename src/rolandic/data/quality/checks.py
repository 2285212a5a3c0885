"""Faults in a signal that must be settled before anything is fitted."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.data.quality.health import find_dead
from rolandic.data.recording import BRAIN_KINDS, Recording

# In microvolts, far to either side of any EEG or ECoG, yet less than a factor of a million apart.
PLAUSIBLE_AMPLITUDE = (0.1, 10_000.0)
_USUAL_AMPLITUDE = 20.0
_MOSTLY_MISSING = 0.2
_HARDLY_EVER = 0.1
_LEAST_SPREAD = 1e-8  # microvolts: what a filter's rounding leaves of a constant


def _spreads(recording: Recording, rows: list[int], n_pieces: int) -> Array:
    """Return the SD (pieces, rows) within half-second pieces, which drift hardly affects."""
    length = min(recording.n_samples, max(2, round(recording.sfreq / 2)))
    starts = np.linspace(0, recording.n_samples - length, n_pieces).astype(int)
    pieces = np.stack([recording.signal[rows, start : start + length] for start in starts])
    with np.errstate(invalid="ignore"):
        return np.asarray(pieces.astype(np.float64).std(axis=-1))


def typical_amplitude(recording: Recording) -> float:
    """Return the median spread of the brain channels."""
    rows = [row for row, kind in enumerate(recording.kinds) if kind in BRAIN_KINDS]
    return _median(_spreads(recording, rows, 50))


def _median(spreads: Array) -> float:
    usable = spreads[np.isfinite(spreads) & (spreads > 0)]
    return float(np.median(usable)) if usable.size else math.nan


def mending_factor(amplitude: float) -> float:
    """Return the power of 1,000 that brings an amplitude nearest to that of EEG."""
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


def misscaled_channels(recording: Recording, channels: Sequence[str]) -> dict[str, str]:
    """Return the channels whose units cannot be right, though most brain channels' are."""
    rows = [row for row in recording.rows_of(channels) if recording.kinds[row] != "misc"]
    spreads = _spreads(recording, rows, 9)
    low, high = PLAUSIBLE_AMPLITUDE
    # A loose electrode may pass `high` and a reference is all but still, and neither is misscaled.
    lowest = np.array([0 if recording.kinds[row] in BRAIN_KINDS else low / 10 for row in rows])
    wrong = (spreads > 10 * high) | ((spreads > 0) & (spreads < lowest))
    return {
        recording.channels[row]: f"a typical amplitude of {_median(own):.3g} microvolts"
        for row, own, share in zip(rows, spreads.T, wrong.mean(axis=0), strict=True)
        if share > 0.5
    }


def faulty_channels(
    recording: Recording, channels: Sequence[str], *, allow_gaps: bool
) -> dict[str, str]:
    """Return the channels that are flat or hold NaN, each with its fault."""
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


def still_channels(recording: Recording) -> list[str]:
    """Return the channels that are flat, railed or NaN nearly whenever others are not."""
    rows = list(range(len(recording.channels)))
    moving = _spreads(recording, rows, 50) > _LEAST_SPREAD
    if not len(moving := moving[moving.any(axis=1)]):
        return []
    return [recording.channels[row] for row in rows if moving[:, row].mean() < _HARDLY_EVER]


def dying_channels(recording: Recording, channels: Sequence[str]) -> dict[str, str]:
    """Return the channels that are dead for much of the time that the others are not."""
    dead = {
        name: find_dead(recording.signal[row : row + 1], recording.sfreq, [name]).dead
        for row, name in enumerate(recording.channels)
        if name in channels
    }
    some_live = ~np.logical_and.reduce(list(dead.values()))
    shares = {name: np.mean(mask & some_live) for name, mask in dead.items()}
    return {
        name: f"flat or railed for {share:.0%} of the time"
        for name, share in shares.items()
        if share > _MOSTLY_MISSING
    }


def described(faults: Mapping[str, str]) -> str:
    """Return channels with their faults for a message, as in `C3 (flat), C4 (marked as bad)`."""
    return listing(f"{name} ({fault})" for name, fault in faults.items())
