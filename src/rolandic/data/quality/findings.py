"""What is wrong with a recording's signal, for `rolandic inspect`."""

from bisect import bisect
from dataclasses import dataclass, field

import numpy as np
from scipy import signal

from rolandic.common.arrays import Array
from rolandic.common.errors import listing
from rolandic.data.quality.checks import PLAUSIBLE_AMPLITUDE, faulty_channels, typical_amplitude
from rolandic.data.quality.health import FLAT, find_dead, runs_of
from rolandic.data.recording import BRAIN_KINDS, Recording

_CLIPPED_SHARE = 0.002  # of a channel's samples
_NOISY_TIMES_MEDIAN = 4.0
_MAINS_TIMES_NEIGHBOURS = 10.0  # in power
_MOST_SECONDS = 120  # spread over the recording; spectra need no more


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
        found = {
            "unusable channels": [f"{name} ({fault})" for name, fault in self.unusable.items()],
            f"{FLAT} stretches": list(self.dead),
            "clipped channels": [
                f"{n} ({share:.1%} of samples)" for n, share in self.clipped.items()
            ],
            "noisy channels": [f"{n} ({times:.0f}x the median)" for n, times in self.noisy.items()],
            "mains noise": [
                f"{hz} Hz ({db:.0f} dB above its surroundings)" for hz, db in self.mains.items()
            ],
        }
        lines = [f"{what}: {listing(items)}" for what, items in found.items() if items]
        if self.is_implausible:
            lines.append(
                f"implausible amplitude: {self.amplitude:.3g} µV, where brain signals have 1 to "
                "1,000; the units are probably wrong"
            )
        return lines


def assess(recording: Recording) -> SignalQuality:
    """Judge the EEG and ECoG channels."""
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
