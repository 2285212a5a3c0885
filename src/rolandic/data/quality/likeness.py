"""Describes a model's training signal, and checks whether a new window resembles it.

Six measures describe a window, and each measure has limits that were learned from the training
windows. The check depends on one window alone. It uses only operations that ONNX has: a Fourier
transform, matrix products, logarithms, means and extremes.
"""

import math
from functools import lru_cache
from typing import Annotated, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator
from scipy import fft

from rolandic.common.arrays import Array, Indices
from rolandic.common.settings import Settings
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.data.windows import Windows
from rolandic.signal.adaptation import Matrix
from rolandic.signal.realignment import inverse_root

_BAND = (6.0, 36.0)  # Hz: above blinks and drift, and below the mains
_PARTS = 4  # of the band, so that a single line or rhythm does not decide
FLOOR = 1e-6  # of the mean power, for a channel that is flat
_AT_ONCE = 32  # windows
_RIDGE = 0.01  # makes room for an average reference or ICA

# Factors on the amplitude.
_QUIETER, _LOUDER = 2.7, 3.25  # than any training run; artefacts only ever add
_LOW_ROOM, _HIGH_ROOM = 1.5, 1.2  # from the training windows' own range, where that is wider
_OTHER_PEOPLE = 1.4  # widens every margin of a model that was trained on several people
_FOLLOWED = 2.5  # widens the margins on gains further when the model adapts
_STANDS_OUT = 1.3  # one channel over the median one
_BEYOND_TRAINING = 3.0  # for the other measures, from the range of the training windows
_RARE = 0.01  # the share of training windows beyond each end of that range

# An amplifier that is not on a head gives noise, which is partly shared through the reference. Each
# row gives the ratio of shared to independent noise, a measure that may separate such noise from
# the training windows, and the smallest factor that must remain between the two.
_NOISES = (
    (0.0, "roughness", 1.15),
    (0.0, "whiteness", 1.15),
    (1.0, "bare_roughness", 1.2),
    (1.0, "whiteness", 1.4),
    (30.0, "roughness", 1.3),
)
_NOISE_WINDOWS, _NOISE_DEVIATIONS = 48, 4.5
_FEWEST_TO_TELL_NOISE = 5  # channels, under any reference
_NO_LIMIT = 100.0
_MOST_WINDOWS, _FEWEST_WINDOWS, _MOST_VALUES = 400, 64, 2**23  # that describe the training signal

Number = Annotated[float, Field(ge=-1e6, le=1e6)]


class Measures(NamedTuple):
    """Natural logarithms of amplitudes, against the training signal's."""

    level: Number  # of all channels together
    roughness: Number  # of what neighbouring channels do not share
    bare_roughness: Number  # the same, without what all share through the reference
    whiteness: Number  # the roughness, times the band's upper half over its lower half
    loudest: Number  # of the loudest channel over the level
    quietest: Number


_OF_THE_PATTERN = [Measures._fields.index(name) for name in ("roughness", "bare_roughness")]


class TrainingSignal(Settings):
    """The statistics of a model's training windows, against which new windows are checked."""

    edges: tuple[Annotated[int, Field(ge=0)], ...] = Field(min_length=3, max_length=_PARTS + 1)
    cleaning: Matrix | None = None  # (cleaned channels, input channels), as within the model
    amplitudes: Matrix  # (cleaned channels, parts): the usual ones, as logarithms of microvolts
    # They undo the usual correlation between the cleaned channels, as they are and less their mean.
    whiteners: tuple[Matrix, Matrix]
    # Where there is a cleaning: each channel's amplitude before it, against the others'.
    uncleaned: tuple[Number, ...] | None = None
    lowest: Measures
    highest: Measures

    @model_validator(mode="after")
    def _usable(self) -> Self:
        size, n_parts = len(self.amplitudes), len(self.edges) - 1
        shapes = [np.shape(self.amplitudes), np.shape(self.whiteners)]
        if shapes != [(size, n_parts), (2, size, size)] or np.diff(self.edges).min() < 1:
            raise ValueError("its matrices do not fit one another or its band")
        if any(len(one) != size for one in (self.cleaning, self.uncleaned) if one is not None):
            raise ValueError("its cleaning does not fit its channels")
        return self

    def fits(self, n_inputs: int, layout: Layout) -> bool:
        shape = np.shape(self.cleaning or self.whiteners[0])
        return shape == (layout.n_chans, n_inputs) and self.edges[-1] <= layout.n_times // 2 + 1


class Unlike(NamedTuple):
    """The measure by which a window lies farthest outside its limits."""

    measure: str
    factor: float  # its amplitude over the training signal's
    channel: int  # the one that stands out most


class SignalCheck:
    """Finds windows unlike the training signal. `adapting` allows for larger changes of gain."""

    def __init__(self, signal: TrainingSignal, *, adapting: bool = False) -> None:
        self._edges, self._usual = signal.edges, np.array(signal.amplitudes, np.float32)
        self._whiteners = np.array(signal.whiteners, np.float32)
        self._cleaning = None if signal.cleaning is None else np.array(signal.cleaning, np.float32)
        self._adapting = adapting
        self._uncleaned = signal.uncleaned if signal.cleaning else None
        gains = adapting * math.log(_FOLLOWED) * np.array(Measures(1, 0, 0, 0, 1, 1))
        self._lowest, self._highest = signal.lowest - gains, signal.highest + gains

    def __call__(self, windows: Windows) -> dict[int, Unlike]:
        """Return the rows of (windows, input channels, times) that are unlike training, and why."""
        return {
            start + row: why
            for start in range(0, len(windows), _AT_ONCE)
            for row, why in self._judge(windows[start : start + _AT_ONCE]).items()
        }

    def _judge(self, windows: Array) -> dict[int, Unlike]:
        values = _coefficients(windows, self._edges)
        amplitudes, shapes = _spectra(values, self._edges, self._cleaning)
        found, channels = _measures(amplitudes - self._usual, shapes, self._whiteners)
        is_rough = (found > self._highest)[:, _OF_THE_PATTERN].any(axis=1)
        if self._adapting and is_rough.any():
            # A few loud channels reach all others through the average, but adaptation undoes that.
            tamed, shapes = _spectra(_tamed(values[is_rough]), self._edges, self._cleaning)
            again = _measures(tamed - self._usual, shapes, self._whiteners)[0]
            found[np.ix_(is_rough, _OF_THE_PATTERN)] = again[:, _OF_THE_PATTERN]
        quietest = channels
        if self._uncleaned:
            # An average reference fills a dead electrode's row with the others' signal.
            before = _against_others(values[:, : len(self._uncleaned)]) - self._uncleaned
            quietest = np.minimum(channels, before)
            found[:, Measures._fields.index("quietest")] = quietest.min(axis=1)
        excess = np.maximum(self._lowest - found, found - self._highest)
        verdicts = {}
        for row in np.flatnonzero(~(excess <= 0).all(axis=1)).tolist():
            # The level explains the most, so it is named wherever it is off.
            worst = 0 if excess[row, 0] > 0 else int(excess[row].argmax())
            measure = Measures._fields[worst]
            channel = quietest[row].argmin() if measure == "quietest" else channels[row].argmax()
            verdicts[row] = Unlike(measure, math.exp(found[row, worst]), int(channel))
        return verdicts


def training_signal(trials: Trials, rows: Indices | None = None) -> TrainingSignal | None:
    """Return the statistics of the training rows, or None if the windows are too short."""
    layout, cleaning = trials.layout, trials.cleaning
    if (edges := _edges(layout)) is None:
        return None
    rows = np.arange(len(trials)) if rows is None else np.sort(rows)
    uncleaned = _uncleaned(trials) if len(rows) == len(trials) else None  # as in `Trials.take`
    fitting = _MOST_VALUES // (layout.n_chans * layout.n_times)
    most = np.clip(fitting, _FEWEST_WINDOWS, _MOST_WINDOWS)
    if len(rows) > most:
        rows = np.sort(np.random.default_rng(0).choice(rows, most, replace=False))
    amplitudes, shapes = _spectra(_coefficients(trials.windows[rows], edges), edges)
    usual = np.median(amplitudes, axis=0).astype(float).round(4)
    joined = shapes.swapaxes(1, 2).reshape(2, len(usual), -1)
    correlations = joined @ joined.swapaxes(1, 2) / len(rows)
    whiteners = inverse_root(correlations + _RIDGE * np.eye(len(usual))).round(4)

    def measured(values: Array) -> Array:
        amplitudes, shapes = _spectra(values, edges, cleaning)
        return _measures(amplitudes - usual, shapes, whiteners)[0]

    n_inputs = layout.n_chans if cleaning is None else cleaning.shape[1]
    shape = (_NOISE_WINDOWS, 1 + n_inputs, layout.n_times)
    white = _coefficients(np.random.default_rng(0).standard_normal(shape, np.float32), edges)
    noises = {one: measured(white[:, 1:] + one * white[:, :1]) for one in {n[0] for n in _NOISES}}
    found = _measures(amplitudes - usual, shapes, whiteners)[0]
    lowest, highest = _limits(found, trials.meta.iloc[rows], noises)
    return TrainingSignal(
        edges=edges,
        cleaning=None if cleaning is None else np.asarray(cleaning, float).round(7).tolist(),
        amplitudes=usual.tolist(),
        whiteners=whiteners.tolist(),
        uncleaned=uncleaned,
        lowest=Measures(*lowest.round(4).tolist()),
        highest=Measures(*highest.round(4).tolist()),
    )


def for_any_amplifier(signal: TrainingSignal, kept: list[int], layout: Layout) -> TrainingSignal:
    """Return the statistics for use with other people's amplifiers, on the channels `kept`.

    The reference of another amplifier is unknown, and so is the correlation between its channels.
    The only spatial limit that remains is therefore one against white noise, and only if there are
    enough channels to separate white noise from EEG.
    """
    edges, usual = _edges(layout) or signal.edges, np.array(signal.amplitudes)[kept]
    root, ridge = np.linalg.inv(signal.whiteners[0]), _RIDGE * np.eye(len(signal.amplitudes))
    sizes, centring = np.exp(usual.mean(axis=1)), np.eye(len(kept)) - 1 / len(kept)
    recorded = (root @ root - ridge)[np.ix_(kept, kept)] * np.outer(sizes, sizes)
    covariances = np.stack([recorded, centring @ recorded @ centring])
    spreads = np.sqrt(covariances.diagonal(axis1=1, axis2=2))[..., None]
    correlations = covariances / spreads / spreads.swapaxes(1, 2)
    whiteners = inverse_root(correlations + ridge[np.ix_(kept, kept)]).round(4)

    whiteness = _NO_LIMIT
    if len(kept) >= _FEWEST_TO_TELL_NOISE:
        shape = (_NOISE_WINDOWS, len(kept), layout.n_times)
        noise = np.random.default_rng(0).standard_normal(shape, np.float32)
        amplitudes, shapes = _spectra(_coefficients(noise, edges), edges)
        found = Measures(*_measures(amplitudes - usual, shapes, whiteners)[0].T).whiteness
        whiteness = round(float(np.mean(found) - 3 * np.std(found)), 4)
    unlimited = {"roughness": _NO_LIMIT, "bare_roughness": _NO_LIMIT}
    return TrainingSignal(
        edges=edges,
        amplitudes=usual.tolist(),
        whiteners=whiteners.tolist(),
        lowest=signal.lowest,
        highest=signal.highest._replace(**unlimited, whiteness=whiteness),
    )


def channel_levels(windows: Array, layout: Layout) -> dict[str, float]:
    """Return each channel's median log amplitude against the others', before any cleaning."""
    if (edges := _edges(layout)) is None:
        return {}
    levels = np.median(_against_others(_coefficients(windows, edges)), axis=0)
    return dict(zip(layout.channels, levels.astype(float).round(4).tolist(), strict=True))


def _uncleaned(trials: Trials) -> tuple[float, ...] | None:
    intake, names = trials.intake, trials.layout.channels
    if intake is None or intake.cleaning is None or not set(names) <= set(intake.levels):
        return None
    is_in_order = intake.channels[: len(names)] == names
    return tuple(intake.levels[name] for name in names) if is_in_order else None


def _limits(found: Array, meta: pd.DataFrame, noises: dict[float, Array]) -> tuple[Array, Array]:
    """Set wide limits around the training windows' measures, and narrow them to shut out noise."""
    more = math.log(_OTHER_PEOPLE) * (meta["subject"].nunique() > 1)
    low, high = np.quantile(found, [_RARE, 1 - _RARE], axis=0)
    margin = math.log(_BEYOND_TRAINING) + more
    lowest, highest = low - margin, high + margin

    runs = meta.groupby(["subject", "session", "run"]).indices.values()
    levels = [np.median(found[rows, 0]) for rows in runs]
    # People differ in their level more than in anything else.
    lowest[0] = min(min(levels) - math.log(_QUIETER) - 2 * more, low[0] - math.log(_LOW_ROOM))
    highest[0] = max(max(levels) + math.log(_LOUDER) + 2 * more, high[0] + math.log(_HIGH_ROOM))

    for shared, measure, room in _NOISES:
        noise, at = noises[shared], Measures._fields.index(measure)
        spread = _NOISE_DEVIATIONS * noise.std(axis=0)
        least, most = noise.mean(axis=0) - spread, noise.mean(axis=0) + spread
        if (least >= highest)[_OF_THE_PATTERN].any():
            continue  # it is shut out already, whatever its amplitude and spectrum
        # Other people may have another reference, which changes only the measures that keep it.
        gap = math.log(room) + more * (bool(shared) and measure != "bare_roughness")
        if (spare := least[at] - high[at] - gap) > 0:
            # Real noise is not quite this one, so the limit keeps clear of it where it can.
            highest[at] = min(highest[at], least[at] - spare / 4)
        elif most[at] < low[at] - gap:
            lowest[at] = max(lowest[at], most[at])
    return lowest, highest


def _edges(layout: Layout) -> tuple[int, ...] | None:
    """Return the Fourier bins at which the band's parts begin, and the one after the last."""
    n_times, sfreq, passband = layout.n_times, layout.sfreq, layout.passband
    low, high = passband[0] or 0.0, min(passband[1] or math.inf, 0.45 * sfreq)
    for start, stop in (max(low, _BAND[0]), min(high, _BAND[1])), (low, high):
        first, last = max(1, round(start * n_times / sfreq)), int(stop * n_times / sfreq)
        if (count := last + 1 - first) >= 4:
            n_parts = _PARTS if count >= 3 * _PARTS else 2
            return tuple(first + count * part // n_parts for part in range(n_parts + 1))
    return None


def _coefficients(windows: Array, edges: tuple[int, ...]) -> Array:
    """Return the band's Fourier coefficients, with real and imaginary parts side by side."""
    tapered = (windows - windows.mean(axis=2, keepdims=True)) * _taper(windows.shape[2])
    return np.ascontiguousarray(fft.rfft(tapered)[..., edges[0] : edges[-1]]).view(tapered.dtype)


def coefficient_matrix(n_times: int, edges: tuple[int, ...]) -> Array:
    """Return the matrix (times, values) that takes a window, less its mean, to its coefficients."""
    turns = np.outer(np.arange(n_times), np.arange(edges[0], edges[-1])) / n_times
    waves = _taper(n_times)[:, None] * np.exp(-2j * np.pi * turns)
    return np.asarray(waves.astype(np.complex64).view(np.float32))


def _against_others(values: Array) -> Array:
    """Return each channel's log amplitude less the mean of all, from its coefficients."""
    powers = (values**2).sum(axis=2)
    amplitudes = np.log(powers + FLOOR * powers.mean(axis=1, keepdims=True) + 1e-30) / 2
    return np.asarray(amplitudes - amplitudes.mean(axis=1, keepdims=True))


def _tamed(values: Array) -> Array:
    """Return the coefficients with no channel much louder than the median one, as in noise."""
    amplitudes = np.linalg.norm(values, axis=2, keepdims=True) + 1e-15
    most = _STANDS_OUT * np.median(amplitudes, axis=1, keepdims=True)
    return np.asarray(values * np.minimum(1, most / amplitudes))


def _spectra(
    values: Array, edges: tuple[int, ...], cleaning: Array | None = None
) -> tuple[Array, Array]:
    """Return the log amplitudes (windows, channels, parts), and the normalised coefficients.

    The coefficients (references, windows, channels, values) are under the recorded reference and
    under the average one. Each channel's have a length of one, so their products are correlations.
    """
    values = values if cleaning is None else cleaning @ values
    values = np.stack([values, values - values.mean(axis=1, keepdims=True)])
    sizes = 2 * np.diff(edges)
    with np.errstate(all="ignore"):
        powers = np.add.reduceat(values**2, sizes.cumsum() - sizes, axis=-1)
        powers += FLOOR * powers[0].mean(axis=1, keepdims=True) + 1e-30
        return np.log(powers[0]) / 2, values / np.sqrt(len(sizes) * powers).repeat(sizes, axis=-1)


def _measures(changes: Array, shapes: Array, whiteners: Array) -> tuple[Array, Array]:
    """Return (windows, measures), and each channel's amplitude over the level (windows, chans)."""
    with np.errstate(all="ignore"):
        parts, half = changes.mean(axis=1), changes.shape[2] // 2
        channels = (changes - parts[:, None]).mean(axis=2)
        # An artefact or a rhythm changes one part of the band and a gain all, so the median counts.
        level = np.sort(parts, axis=1)[:, half - 1 : half + 1].mean(axis=1)
        slope = parts[:, half:].mean(axis=1) - parts[:, :half].mean(axis=1)
        unshared = ((whiteners[:, None] @ shapes) ** 2).sum(axis=-1)
        roughness, bare_roughness = np.log(unshared + FLOOR).mean(axis=-1) / 2
    extremes = channels.max(axis=1), channels.min(axis=1)
    measures = [level, roughness, bare_roughness, roughness + slope, *extremes]
    return np.column_stack(measures), channels


@lru_cache(4)
def _taper(n_times: int) -> Array:
    hann = np.sin(np.pi * (np.arange(n_times) + 0.5) / n_times) ** 2
    # Scaled so that the squares of the coefficients add up to the signal's power.
    return np.asarray(hann / np.sqrt(n_times * (hann @ hann) / 2), np.float32)
