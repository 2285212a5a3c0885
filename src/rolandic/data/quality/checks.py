"""Finds faults in a recording's units and channels, for training and for `rolandic inspect`."""

import math
from bisect import bisect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import signal

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.data.quality.health import FLAT, find_dead, runs_of
from rolandic.data.recording import BRAIN_KINDS, Recording

# In microvolts, far to either side of any EEG or ECoG, yet less than a factor of a million apart.
PLAUSIBLE_AMPLITUDE = (0.1, 10_000.0)
_USUAL_AMPLITUDE = 20.0
_MOSTLY_MISSING = 0.2
_HARDLY_EVER = 0.1
_LEAST_SPREAD = 1e-8  # microvolts: what a filter's rounding leaves of a constant

_CLIPPED_SHARE = 0.002  # of a channel's samples
_NOISY_TIMES_MEDIAN = 4.0
_MAINS_TIMES_NEIGHBOURS = 10.0  # in power
_MOST_SECONDS = 120  # spread over the recording; spectra need no more


def typical_amplitude(recording: Recording) -> float:
    """Return the median spread of the brain channels."""
    rows = [row for row, kind in enumerate(recording.kinds) if kind in BRAIN_KINDS]
    return _median(_spreads(recording, rows, 50))


def mending_factor(amplitude: float) -> float:
    """Return the power of 1,000 that brings an amplitude nearest to that of EEG."""
    return float(1000.0 ** round(math.log(_USUAL_AMPLITUDE / amplitude, 1000)))


def check_amplitude(
    recording: Recording, scale: float = 1.0, option: str = "dataset.scale"
) -> None:
    """Refuse a signal whose declared units cannot be right. `scale` has been applied already."""
    amplitude = typical_amplitude(recording)
    low, high = PLAUSIBLE_AMPLITUDE
    if amplitude < low or amplitude > high:
        raise UserError(
            f"{recording.origin} has a typical amplitude of {amplitude:.3g} microvolts, where "
            "brain signals have 1 to 1,000. Its declared units are probably wrong.",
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


@dataclass(frozen=True)
class SignalQuality:
    amplitude: float  # typical, in microvolts
    unusable: dict[str, str] = field(default_factory=dict)  # flat or NaN, with the fault
    clipped: dict[str, float] = field(default_factory=dict)  # share of the samples
    noisy: dict[str, float] = field(default_factory=dict)  # spread, over the median channel's
    mains: dict[int, float] = field(default_factory=dict)  # Hz: decibels above its neighbours
    dead: tuple[str, ...] = ()  # each flat or railed stretch, in words

    @property
    def is_implausible(self) -> bool:
        return self.amplitude < PLAUSIBLE_AMPLITUDE[0] or self.amplitude > PLAUSIBLE_AMPLITUDE[1]

    def problems(self) -> list[str]:
        clipped = (f"{name} ({share:.1%} of samples)" for name, share in self.clipped.items())
        noisy = (f"{name} ({times:.0f}x the median)" for name, times in self.noisy.items())
        mains = (f"{hz} Hz ({db:.0f} dB above its surroundings)" for hz, db in self.mains.items())
        found = {
            "unusable channels": described(self.unusable),
            f"{FLAT} stretches": listing(self.dead),
            "clipped channels": listing(clipped),
            "noisy channels": listing(noisy),
            "mains noise": listing(mains),
        }
        lines = [f"{what}: {text}" for what, text in found.items() if text]
        if self.is_implausible:
            lines.append(
                f"implausible amplitude: {self.amplitude:.3g} µV, where brain signals have 1 to "
                "1,000; the units are probably wrong"
            )
        return lines


def assess(recording: Recording) -> SignalQuality:
    """Return the quality of the EEG and ECoG channels."""
    brain = recording.channels_of(*BRAIN_KINDS)
    if not brain:
        return SignalQuality(np.nan)
    unusable = faulty_channels(recording, brain, allow_gaps=False)
    usable = {n: recording.signal[recording.channels.index(n)] for n in brain if n not in unusable}
    shares = {name: _clipped_share(samples) for name, samples in usable.items()}
    clipped = {name: share for name, share in shares.items() if share > _CLIPPED_SHARE}
    length, noisy, mains = round(recording.sfreq), {}, {}
    if usable and 8 <= length <= recording.n_samples:
        power = np.array([_spectrum(samples, length) for samples in usable.values()])
        spreads = np.sqrt(power[:, 2:].sum(axis=1))
        ratios = zip(usable, spreads / max(np.median(spreads), 1e-30), strict=True)
        noisy = {name: float(ratio) for name, ratio in ratios if ratio > _NOISY_TIMES_MEDIAN}
        mains = _mains(power)
    dead = _dead_stretches(recording)
    return SignalQuality(typical_amplitude(recording), unusable, clipped, noisy, mains, dead)


def _spreads(recording: Recording, rows: list[int], n_pieces: int) -> Array:
    """Return the SD (pieces, rows) within half-second pieces, which drift hardly affects."""
    length = min(recording.n_samples, max(2, round(recording.sfreq / 2)))
    starts = np.linspace(0, recording.n_samples - length, n_pieces).astype(int)
    pieces = np.stack([recording.signal[rows, start : start + length] for start in starts])
    with np.errstate(invalid="ignore"):
        return np.asarray(pieces.astype(np.float64).std(axis=-1))


def _median(spreads: Array) -> float:
    usable = spreads[np.isfinite(spreads) & (spreads > 0)]
    return float(np.median(usable)) if usable.size else math.nan


def _dead_stretches(recording: Recording) -> tuple[str, ...]:
    """Describe each flat or railed stretch in the channels that training would use."""
    brain = [name for name in recording.channels_of(*BRAIN_KINDS) if name not in recording.bads]
    faulty = faulty_channels(recording, brain, allow_gaps=True)
    names = [name for name in brain if name not in faulty]
    signal, sfreq = recording.signal[recording.rows_of(names)], recording.sfreq
    dead, faults, _ = find_dead(signal, sfreq, names, recording.breaks)
    stops = [stop for _, stop in runs_of(dead)]
    return tuple(
        f"{fault.sample / sfreq - fault.delay:.1f}-"
        f"{stops[bisect(stops, fault.sample)] / sfreq:.1f} s ({fault.where})"
        for fault in faults
        if fault.kind == FLAT
    )


def _clipped_share(samples: Array) -> float:
    """Return the share of samples that pile up at an extreme, as at an amplifier's limits."""
    n_clipped = 0
    for values in (samples, -samples):
        at_limit = values == values.max()
        next_level = values.max(where=~at_limit, initial=-np.inf)
        if at_limit.sum() > 5 * np.count_nonzero(values == next_level):
            n_clipped += int(at_limit.sum())
    return n_clipped / len(samples)


def _spectrum(samples: Array, length: int) -> Array:
    """Return the power in steps of 1 Hz, as a median over seconds to resist artefacts."""
    seconds = samples[: len(samples) // length * length].reshape(-1, length)
    chosen = seconds[:: max(1, len(seconds) // _MOST_SECONDS)].astype(np.float64)
    _, power = signal.periodogram(chosen, window="hann", detrend="linear")
    return np.asarray(np.median(power, axis=0))


def _mains(power: Array) -> dict[int, float]:
    """Return the decibels of the mains lines that stand out in the power (channels, Hz)."""
    peaks = {}
    for hertz in (50, 60):
        if hertz + 3 < power.shape[1]:
            around = np.c_[power[:, hertz - 6 : hertz - 2], power[:, hertz + 3 : hertz + 7]]
            floor = np.maximum(np.median(around, axis=1), 1e-30)
            if (ratio := np.median(power[:, hertz] / floor)) > _MAINS_TIMES_NEIGHBOURS:
                peaks[hertz] = float(10 * np.log10(ratio))
    return peaks
