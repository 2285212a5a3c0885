"""The Morlet power of one subject's trials by class, taken a trial at a time."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import mne
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import welch

from rolandic.analysis.physiology.plan import AnalysisPlan
from rolandic.common.arrays import Array, Indices
from rolandic.data.task import Cuts

_VALUES_AT_ONCE = 2**21


@dataclass(frozen=True)
class ClassPower:
    """One class of one subject, in µV²/Hz."""

    plan: AnalysisPlan
    n_trials: int
    recordings: frozenset[int]  # those that hold its trials
    mean: Array  # (chans, times, frequencies)
    bands: Array | None  # (trials, chans, bands, 2): in the window, and in the baseline or 1
    courses: Array | None  # (trials, sides, times, bands) at the plan's `sides`
    spectrum: Array | None  # (frequencies,) of the whole trial at the chosen channel

    def ersp(self) -> Array | None:
        """Return the change from the baseline in dB, as (chans, times, frequencies)."""
        if self.plan.baseline is None:
            return None
        at_rest = self.mean[:, self.plan.during(self.plan.baseline)].mean(axis=1, keepdims=True)
        return decibels(self.mean, at_rest)


class Wavelets:
    """MNE's wavelets as the columns of one matrix, so that the transform is one product."""

    def __init__(self, frequencies: Array, n_cycles: float, sfreq: float) -> None:
        wavelets = mne.time_frequency.morlet(sfreq, frequencies, n_cycles, zero_mean=True)
        self.reach = max(map(len, wavelets)) // 2  # samples on either side
        padded = np.array([np.pad(one, self.reach - len(one) // 2) for one in wavelets])
        self._matrix = (np.vstack([padded.real, padded.imag]).T / np.sqrt(sfreq)).astype(np.float32)

    def power(self, signal: Array, moments: Indices) -> Array:
        """Return µV²/Hz (chans, moments, frequencies) from µV (chans, samples), zero-padded."""
        centred = (signal - signal.mean(axis=1, keepdims=True)).astype(np.float32)
        padded = np.pad(centred, ((0, 0), (self.reach, self.reach)))
        windows = sliding_window_view(padded, len(self._matrix), axis=1)
        step = max(1, _VALUES_AT_ONCE // (len(moments) * len(self._matrix)))
        parts = [
            np.tensordot(windows[first : first + step, moments], self._matrix, 1)
            for first in range(0, len(signal), step)
        ]
        real, imaginary = np.split(np.concatenate(parts), 2, axis=-1)
        return np.asarray(real**2 + imaginary**2)


def class_powers(
    signals: Iterable[Array], sfreq: float, cuts: Cuts, plan: AnalysisPlan, n_cycles: float
) -> dict[str, ClassPower]:
    """Return each class's power. `signals` holds each recording's cleaned (chans, samples)."""
    wavelets = Wavelets(plan.frequencies, n_cycles, sfreq)
    totals = defaultdict[int, _Totals](_Totals)
    for index, signal in enumerate(signals):
        for trial in np.flatnonzero((cuts.recording == index) & plan.usable).tolist():
            total = totals[cuts.targets[trial]]
            power = _trial_power(signal, trial, sfreq, plan, wavelets)
            total.n_trials += 1
            total.power = total.power + power
            if plan.window and plan.bands:
                total.bands.append(_band_power(power, plan))
            if plan.sides and plan.bands:
                total.courses.append(power[plan.sides] @ _band_weights(plan))
            if plan.channel is not None:
                start = cuts.starts[trial]
                total.spectra.append(signal[plan.channel, start : start + cuts.n_times].copy())
    return {
        cuts.outputs[target]: ClassPower(
            plan,
            total.n_trials,
            frozenset(cuts.recording[cuts.targets == target].tolist()),
            total.power / total.n_trials,
            np.array(total.bands) if total.bands else None,
            np.array(total.courses) if total.courses else None,
            _spectrum(np.array(total.spectra), sfreq, plan.frequencies) if total.spectra else None,
        )
        for target, total in sorted(totals.items())
    }


def decibels(power: Array, reference: Array | float = 1.0) -> Array:
    # The floor keeps a flat channel from producing NaN.
    return np.asarray(10 * np.log10(np.maximum(power, 1e-15) / np.maximum(reference, 1e-15)))


def band_change(mean_bands: Array) -> Array:
    """Return the dB from the baseline, given a mean (..., 2) of `ClassPower.bands`."""
    return decibels(mean_bands[..., 0], mean_bands[..., 1])


def decibel_error(power: Array, baseline: Array | None = None) -> Array:
    """Return the standard error in dB of the mean power, or of its change from the baseline.

    `power` is (trials, times) and `baseline` (trials, 1). This is the delta method.
    """
    if len(power) < 2:
        return np.full(power.shape[1], np.nan)
    with np.errstate(invalid="ignore"):  # a flat channel has no power
        shares = power / power.mean(axis=0)
        if baseline is not None:
            shares = shares - baseline / baseline.mean()
    return np.asarray(10 / np.log(10) * shares.std(axis=0, ddof=1) / np.sqrt(len(power)))


@dataclass
class _Totals:
    n_trials: int = 0
    power: Array = field(default_factory=lambda: np.zeros(1))
    bands: list[Array] = field(default_factory=list)
    courses: list[Array] = field(default_factory=list)
    spectra: list[Array] = field(default_factory=list)


def _trial_power(
    signal: Array, trial: int, sfreq: float, plan: AnalysisPlan, wavelets: Wavelets
) -> Array:
    """Return one trial's power. The wavelets also see the unbroken signal around the trial."""
    first, end = plan.limits[trial]
    moments = np.clip(plan.cues[trial] + np.round(plan.times * sfreq).astype(int), first, end - 1)
    start, stop = max(first, moments[0] - wavelets.reach), moments[-1] + wavelets.reach + 1
    return wavelets.power(signal[:, start : min(stop, end)], moments - start)


def _band_weights(plan: AnalysisPlan) -> Array:
    return np.column_stack(list(plan.bands.values())).astype(np.float32)


def _band_power(power: Array, plan: AnalysisPlan) -> Array:
    weights = _band_weights(plan)
    means = [
        power[:, plan.during(span)].mean(axis=1) @ weights
        if span
        else np.ones((len(power), len(plan.bands)), np.float32)
        for span in (plan.window, plan.baseline)
    ]
    return np.stack(means, axis=-1)


def _spectrum(trials: Array, sfreq: float, frequencies: Array) -> Array:
    found, density = welch(trials, sfreq, nperseg=min(round(sfreq), trials.shape[1]))
    return np.asarray(np.interp(frequencies, found, density.mean(axis=0)))
