"""Estimates the sampling rate from time stamps, if none is declared or the declared is wrong."""

from typing import NamedTuple

import numpy as np

from rolandic.common.arrays import Array
from rolandic.signal.timestamps import MOST_DRIFT

_USUAL_RATES = np.array(
    [100, 125, 128, 160, 200, 250, 256, 300, 500, 512, 600, 1000, 1024, 1200, 2000, 2048, 4000]
)
_WINDOW = 256  # samples, over which the jitter of stamps averages out
_LONGEST_DELAY, _LONGEST_BURST = 25, 200  # samples
_MOST_LOST = 1.18  # under 60 / 50, so that the two mains frequencies cannot be confused
UNITS = (1.0, 1e-3, 1e-6, 1e-9)  # of time columns, in seconds
_COMMON_TICKS = (1e-4, 1e-7, 2**-15)  # of devices' clocks, in seconds
_TICKS = (*_COMMON_TICKS, 1e-2, 1e-5, 1e-8, 2**-10, 2**-16)
# Three decades, so that only one of the units can fit.
_LOWEST_RATE, _HIGHEST_RATE = 20, 20_000
_LIKELY_RATES = (60, 10_000)  # Hz
DRIFT = 0.01  # between an amplifier's clock and a computer's; less than this is not reported
_N_SPANS = 8
_STEADY, _FAR_OFF = 0.002, 0.09  # as shares of a rate
_LONGEST_WANDER, _LONGEST_PACKET, _SOUND_SECONDS = 0.6, 1.1, 10.0  # seconds


class StampStep(NamedTuple):
    size: float  # from one sample to the next, in the stamps' own unit
    doubt: float  # as a share of it
    is_even: bool  # whether the stamps were counted out, rather than read off a clock


class OtherRate(NamedTuple):
    sfreq: float
    is_clear: bool  # true if the difference is larger than clock drift can explain


def stamp_step(stamps: Array, places: Array) -> StampStep | None:
    """Estimate the step between stamps, gaps aside. `places` skips samples known to be lost."""
    steps = np.diff(stamps) / np.diff(places)
    low, high = np.quantile(steps, [0.1, 0.9], method="lower")
    catches_up = (steps < low / 2.01) & (steps > -_LONGEST_DELAY * high)
    if not 0 < high <= 2.01 * low or catches_up.mean() > 0.002:
        return _step_of_bursts(stamps, places)
    # Where a step is one unit of the last digit, rounding alone may double it.
    is_coarse = abs(np.log10(low) - np.round(np.log10(low))) < 1e-3
    kept = steps[(steps > 0) & (steps <= (2.5 if is_coarse else 1.75) * high)]
    size = float(kept.mean())
    if len(pauses := steps[steps > 2.5 * high]) > 2:
        # Within a burst, stamps may be as even as the program that took them.
        run = len(steps) / len(pauses)
        if np.median(pauses) > (3 if run < _LONGEST_BURST else 100) * run * size:
            return _step_of_bursts(stamps, places)
    rounding = (1 + len(steps) - len(kept)) * (high - low) / size / len(steps)
    return StampStep(size, min(0.01, 1e-4 + rounding), is_even=True)


def _step_of_bursts(stamps: Array, places: Array) -> StampStep | None:
    """Estimate the step where samples are stamped as their packets arrive, many at once."""
    width = max(1, min(_WINDOW // 2, len(stamps) // 2))
    rough = max(np.median(stamps[width:] - stamps[:-width]) / width, 0) or np.ptp(stamps) / width
    ends = np.flatnonzero(np.abs(np.diff(stamps)) > rough / 2)
    if len(ends) < 2:
        return None
    elapsed, counted = np.diff(stamps[ends]), np.diff(places[ends])
    is_usual = np.abs(elapsed) <= 20 * np.median(np.abs(elapsed))
    if np.mean(elapsed < 0) > 0.01:
        # Stamps that run back within each burst make up for it in a long step, which is no pause.
        is_usual |= np.abs(elapsed) <= width * rough
    times, counts = (np.r_[0, part[is_usual].cumsum()] for part in (elapsed, counted))
    span = max(1, min(len(times) // 2, round(_WINDOW * len(times) / counts[-1])))
    elapsed, counted = times[span:] - times[:-span], counts[span:] - counts[:-span]
    size = np.median(elapsed / counted)
    excess = np.abs(elapsed - size * counted)
    kept = excess <= max(_LONGEST_DELAY * size, 5 * np.median(excess))
    if not (size := elapsed[kept].sum() / counted[kept].sum()) > 0:
        return None
    return StampStep(float(size), float(min(0.05, 2e-3 + 4 * np.median(excess) / times[-1])), False)


def unit_of_stamps(
    stamps: Array, step: StampStep, sfreq: float | None, signal: Array | None
) -> float | None:
    """Return the seconds in a unit of stamps that name none, or None where that is in doubt.

    Devices also count in ticks, such as tenths of a millisecond. Read in the nearest ordinary
    unit, those give an unlikely rate, or put the mains line in the wrong place.
    """
    rates = {unit: 1 / (step.size * unit) for unit in (*UNITS, *_TICKS)}
    if step.is_even and abs(step.size - 1) < 0.01:
        return 1 / sfreq if sfreq else None  # they may count samples as well as milliseconds
    unit = next((one for one in UNITS if _LOWEST_RATE <= rates[one] < _HIGHEST_RATE), None)
    if sfreq:
        fitting = [one for one in (unit, *_TICKS) if one and abs(rates[one] / sfreq - 1) < DRIFT]
        is_near = unit and 0.5 < rates[unit] / sfreq < 1.1  # losses lower the rate
        return fitting[0] if fitting and not is_near else unit
    if unit is None or (unit == 1 and rates[unit] <= _LIKELY_RATES[1]):
        return unit
    slack = max(step.doubt, 1e-3)
    rate, rivals = rates[unit], {tick: usual_rate_near(rates[tick], slack) for tick in _TICKS}
    others = {one for one in rivals.values() if one and abs(one / rate - 1) > 0.1}
    is_doubtful = any(_shows_mains(signal, one) for one in others)
    if not usual_rate_near(rate, slack) and not _LIKELY_RATES[0] <= rate <= 1000:
        is_coarse = step.size < 1 and not np.any(stamps % 1)
        is_doubtful |= is_coarse or any(rivals[tick] for tick in _COMMON_TICKS)
        is_doubtful |= not _LIKELY_RATES[0] <= rate <= _LIKELY_RATES[1]
    return unit if not is_doubtful or _shows_mains(signal, rate) else None


def _shows_mains(signal: Array | None, sfreq: float) -> bool:
    """Return whether a sharp line lies at 50 or 60 Hz, if the signal has this rate."""
    width = round(2 * sfreq)  # for bins of half a hertz
    if signal is None or not len(signal) or not 248 <= width <= min(signal.shape[1], 2**15):
        return False
    power = _mean_power(signal, width, width)
    around = {at: np.r_[power[at - 8 : at - 2], power[at + 3 : at + 9]] for at in (100, 120)}
    return any(power[at] > 10 * near.max() for at, near in around.items())


def _mean_power(signal: Array, width: int, n_fft: int) -> Array:
    """Return the spectrum of the signal's slope, averaged over early pieces of `width` samples."""
    n_times = min(signal.shape[1], 2**15) // width * width
    pieces = np.nan_to_num(np.diff(signal[:16, :n_times], prepend=signal[:16, :1]))
    spectra = np.fft.rfft(pieces.reshape(-1, width) * np.hanning(width), n_fft)
    return np.asarray((np.abs(spectra) ** 2).mean(axis=0))


def other_rate(stamps: Array, sfreq: float) -> OtherRate | None:
    """Return the rate that the stamps steadily show, if it is not `sfreq` and no loss explains it.

    Wander and backlogs are not steady, and losses leave the usual sample or packet its time.
    """
    places = np.flatnonzero(np.isfinite(stamps) & (stamps != 0))
    if (width := len(places) // _N_SPANS) < 8 or len(places) < 0.9 * len(stamps):
        return None
    stamps, places = stamps[places], places[: width * _N_SPANS]
    lag = (stamps[: len(places)] - stamps[0]) * sfreq - places  # in samples
    # A few thousand samples of each span tell its median.
    spans = lag.reshape(_N_SPANS, width)[:, :: 1 + width // 4096]
    slopes = np.diff(np.median(spans, axis=1)) / width
    slope = float(np.median(slopes))
    is_steady = np.abs(slopes - slope) < abs(slope) / 4
    if abs(slope) <= DRIFT or slope < -0.9 or is_steady.sum() < _N_SPANS - 3:
        return None
    slope = float(slopes[is_steady].mean())
    scatter = np.ptp((lag - slope * places).reshape(_N_SPANS, width), axis=1).max()
    if abs(slope) * len(lag) < min(10 * scatter + 2, _LONGEST_WANDER * sfreq):
        return None
    if slope > 0 and _is_through_losses(stamps, lag, slope, sfreq):
        return None
    # An amplifier keeps its rate closely. A program that paces itself only roughly has no true one.
    least = MOST_DRIFT if np.median(np.abs(slopes - slope)) < _STEADY else _FAR_OFF
    return OtherRate(sfreq / (1 + slope), abs(slope) > least)


def _is_through_losses(stamps: Array, lag: Array, slope: float, sfreq: float) -> bool:
    """Return whether the lag's slope is missing from the ordinary sample and packet."""
    steps, step = np.diff(lag), stamp_step(stamps, np.arange(len(stamps)))
    if abs(np.median(steps) - slope) < slope / 4:
        return False
    if step and step.is_even and step.size * sfreq - 1 > 0.6 * slope:
        return False
    ends = np.flatnonzero(steps > min(0.5, np.quantile(steps, 0.999) / 2))
    sizes = np.diff(ends)
    if len(sizes) < 2 or np.median(sizes) > _LONGEST_PACKET * sfreq:
        return True
    if np.mean(np.abs(steps[ends] - np.maximum(steps[ends].round(), 1)) < 0.2) > 0.9:
        return True  # whole samples are missing from even stamps
    return bool(np.median(np.diff(lag[ends]) / sizes) < 0.6 * slope)


def usual_rate_near(rate: float, slack: float) -> float | None:
    errors = np.abs(_USUAL_RATES / rate - 1)
    return float(_USUAL_RATES[errors.argmin()]) if errors.min() <= slack else None


def rate_of_mains(signal: Array, arriving: float) -> float | None:
    """Return the usual rate that puts the mains line at 50 or 60 Hz, where samples were lost."""
    if signal.shape[1] < _WINDOW or not len(signal):
        return None
    power = _mean_power(signal, _WINDOW, 4 * _WINDOW)
    seen = np.fft.rfftfreq(4 * _WINDOW, 1 / arriving)
    band = np.flatnonzero((seen > 50 / _MOST_LOST) & (seen < 61))
    if not len(band) or not power[band].max() > 5 * np.median(power[band]):
        return None
    line = seen[band[power[band].argmax()]]
    return usual_rate_near(arriving * (50 if line < 50.7 else 60) / line, 0.02)


def rate_of_packets(times: Array, arriving: float) -> float | None:
    """Return the usual rate that equal packets imply, judged where none is missing."""
    starts = _burst_starts(times, arriving)[1:]
    sizes, intervals = np.diff(starts), np.diff(times[starts])
    if len(sizes) < 10 or np.mean(sizes == np.median(sizes)) < 0.95:
        return None
    is_next = np.abs(intervals - np.median(intervals)) < 0.2 * np.median(intervals)
    if is_next.mean() < 0.7:
        return None
    rate = np.median(sizes) / intervals[is_next].mean()
    return usual_rate_near(rate, 0.005) if rate > arriving else None


def rate_of_sound_part(times: Array, arriving: float) -> float | None:
    """Return the usual rate, above that of all samples, which a good part of the stamps keeps."""
    width = round(_SOUND_SECONDS * arriving)
    if (n_spans := len(times) // max(width, 1)) < 5:
        return None
    elapsed = np.diff(np.median(times[: n_spans * width].reshape(n_spans, width), axis=1))
    for rate in _USUAL_RATES[(arriving < _USUAL_RATES) & (arriving * _MOST_LOST > _USUAL_RATES)]:
        if np.sum(np.abs(elapsed * rate / width - 1) < 0.005) >= max(2, n_spans / 6):
            return float(rate)
    return None


def spread_bursts(times: Array, places: Array, sfreq: float) -> Array:
    """Give each sample of a burst its own time, counting back from the last, which waited least."""
    starts = _burst_starts(times, sfreq)
    if not 1 < len(starts) < 0.7 * len(times):
        return times
    ends = np.r_[starts[1:], len(times)] - 1
    lags = times[ends] - places[ends] / sfreq
    # The file may end within a burst.
    lags[-1] = min(lags[-1], max(lags[-2], times[starts[-1]] - places[starts[-1]] / sfreq - 1))
    spread = np.repeat(lags, ends - starts + 1) + places / sfreq
    # The stamp that a burst shares may be any of its samples', so the middle one's errs least.
    return np.asarray(spread + np.median(times - spread))


def _burst_starts(times: Array, sfreq: float) -> Array:
    steps = np.diff(times, prepend=-np.inf)
    return np.flatnonzero((steps < 0) | (steps >= 0.5 / sfreq))
