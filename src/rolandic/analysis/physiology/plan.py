"""What can be measured in one subject's recordings, and why the rest cannot."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rolandic.analysis.physiology.options import AnalysisOptions
from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError, listing, override
from rolandic.data.channels import find_channels, scalp_positions
from rolandic.data.recording import Recording
from rolandic.data.task import Cuts

_MOMENTS_PER_SECOND = 20
_REACTION_TIME = 0.5
_OFF_THE_MIDLINE = 0.005  # metres
_WITHOUT_BASELINE = "ERSP and its scalp maps are left out, and differences are those of raw power."

Span = tuple[float, float]


@dataclass(frozen=True)
class AnalysisPlan:
    """What to measure in one subject. A part that is None or has no bands cannot be measured."""

    channels: tuple[str, ...]
    channel: int | None  # the channel of the time course and the spectrum
    opposite: int | None  # its counterpart over the other hemisphere, for the time course
    frequencies: Array
    bands: Mapping[str, Array]  # each band's weights (frequencies,), which sum to 1
    times: Array  # seconds from the cue
    window: Span | None
    baseline: Span | None
    cues: Indices  # (trials,) sample numbers
    limits: Indices  # (trials, 2): the unbroken stretch around each cue
    usable: Array  # (trials,) bool
    notes: tuple[str, ...]

    @property
    def sides(self) -> list[int]:
        return [one for one in (self.channel, self.opposite) if one is not None]

    def during(self, span: Span) -> Array:
        return np.asarray((span[0] <= self.times) & (self.times <= span[1]))


def make_plan(
    recordings: Sequence[Recording], cuts: Cuts, channels: Sequence[str], options: AnalysisOptions
) -> AnalysisPlan:
    sfreq, notes = recordings[0].sfreq, list[str]()
    trial = (cuts.tmin, cuts.tmin + (cuts.n_times - 1) / sfreq)
    cues, limits = cuts.starts - round(cuts.tmin * sfreq), _limits(recordings, cuts)
    recorded = (limits - [0, 1] - cues[:, None]) / sfreq
    baseline, usable = _baseline(options.baseline, recorded, cuts.targets, notes)
    periods = np.diff(cues / sfreq)[np.diff(cuts.recording) == 0]
    if baseline and (count := np.count_nonzero(periods + baseline[0] < trial[1])):
        notes.append(
            f"The baseline of {count} trial(s) reaches into the trial before. "
            "Move analysis.baseline closer to the cue."
        )
    frequencies = _frequencies(options.frequencies, sfreq, notes)
    channel = _channel(options.channel, channels, notes)
    return AnalysisPlan(
        channels=tuple(channels),
        channel=channel,
        opposite=None if channel is None else _opposite(channels[channel], channels),
        frequencies=frequencies,
        bands=_bands(options.bands, frequencies, notes),
        times=_times(trial, baseline or trial),
        window=_window(options.window, trial, sfreq, notes),
        baseline=baseline,
        cues=cues,
        limits=limits,
        usable=usable,
        notes=tuple(notes),
    )


def _limits(recordings: Sequence[Recording], cuts: Cuts) -> Indices:
    stretches = [recording.unmarked_stretches() for recording in recordings]
    return np.array(
        [
            next((part.start, part.stop) for part in stretches[index] if start < part.stop)
            for index, start in zip(cuts.recording, cuts.starts, strict=True)
        ]
    )


def _times(trial: Span, baseline: Span) -> Array:
    """Return moments that are the same at any sampling rate, so subjects can be averaged."""
    ends = min(trial[0], baseline[0]), max(trial[1], baseline[1])
    first, last = (round(time * _MOMENTS_PER_SECOND, 6) for time in ends)
    if math.floor(last) <= math.ceil(first):
        raise UserError("the trial is too short to analyse.", "Widen task.window.")
    return np.arange(math.ceil(first), math.floor(last) + 1) / _MOMENTS_PER_SECOND


def _baseline(
    span: Span | None, recorded: Array, targets: Array, notes: list[str]
) -> tuple[Span | None, Array]:
    """Return the baseline and which trials have it. `recorded` (trials, 2) is in seconds."""
    every_trial = np.ones(len(recorded), bool)
    if span is None:
        notes.append(f"analysis.baseline is not set. {_WITHOUT_BASELINE}")
        return None, every_trial
    whole = (recorded[:, 0] <= span[0]) & (span[1] <= recorded[:, 1])
    if any(whole[targets == target].mean() < 0.5 for target in np.unique(targets)):
        start, stop = np.median(recorded, axis=0)
        remedy = "Record some rest before each cue."
        if start <= -0.2:
            possible = [max(math.ceil(start * 10) / 10, -1.5), 0]
            remedy = f"Try: {override('analysis.baseline', possible)}"
        notes.append(
            f"The baseline, {span[0]:g} to {span[1]:g} s, is missing: a typical trial has signal "
            f"from {start:.3g} to {stop:.3g} s. {_WITHOUT_BASELINE} {remedy}"
        )
        return None, every_trial
    if not whole.all():
        notes.append(f"Left out {(~whole).sum()} trial(s) whose baseline was not recorded.")
    return span, whole


def _window(span: Span | None, trial: Span, sfreq: float, notes: list[str]) -> Span | None:
    start, stop = trial
    if span is None:
        return (_REACTION_TIME, stop) if start < _REACTION_TIME <= stop - 0.1 else trial
    if start - 1 / sfreq <= span[0] and span[1] <= stop + 1.5 / sfreq:
        return span
    notes.append(
        f"analysis.window is {span[0]:g} to {span[1]:g} s, outside the trial, which runs from "
        f"{start:.3g} to {stop:.3g} s. Scalp maps and differences are left out. "
        "Move it inside, or widen task.window."
    )
    return None


def _frequencies(span: Span, sfreq: float, notes: list[str]) -> Array:
    nyquist = sfreq / 2
    if span[0] >= nyquist:
        raise UserError(
            f"analysis.frequencies starts at {span[0]:g} Hz, but the Nyquist frequency of data "
            f"sampled at {sfreq:g} Hz is {nyquist:g} Hz.",
            "Choose lower frequencies.",
        )
    if span[1] >= nyquist:
        notes.append(f"analysis.frequencies is cut at the Nyquist frequency, {nyquist:g} Hz.")
    return np.arange(span[0], min(span[1] + 1e-6, nyquist))


def _bands(bands: Mapping[str, Span], frequencies: Array, notes: list[str]) -> dict[str, Array]:
    inside = {
        name: (low <= frequencies) & (frequencies <= high) for name, (low, high) in bands.items()
    }
    if empty := [name for name, mask in inside.items() if not mask.any()]:
        notes.append(
            f"Left out the band(s) {listing(empty)}: analysis.frequencies covers only "
            f"{frequencies[0]:g} to {frequencies[-1]:g} Hz."
        )
    return {name: mask / mask.sum() for name, mask in inside.items() if mask.any()}


def _channel(name: str | None, channels: Sequence[str], notes: list[str]) -> int | None:
    if name is None:
        return _nearest(scalp_positions()["C3"], channels) or 0
    try:
        return find_channels([name], channels, "The data")[0]
    except UserError as error:
        notes.append(
            f"{error.cause} The time course and the spectrum are left out; set analysis.channel."
        )
        return None


def _opposite(name: str, channels: Sequence[str]) -> int | None:
    place = scalp_positions().get(name)
    if place is None or abs(place[0]) < _OFF_THE_MIDLINE:
        return None
    return _nearest(place * [-1, 1, 1], channels)


def _nearest(place: Array, channels: Sequence[str]) -> int | None:
    """Return the channel nearest to a place, among those over the same hemisphere."""
    known = scalp_positions()
    distances = {
        index: float(np.linalg.norm(known[name] - place))
        for index, name in enumerate(channels)
        if name in known and known[name][0] * np.sign(place[0]) > _OFF_THE_MIDLINE
    }
    return min(distances, key=distances.__getitem__, default=None)
