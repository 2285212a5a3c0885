"""Filters and resamples a continuous signal, either whole or a chunk at a time.

Filters are second-order sections in float64. Chunks give the same result as the whole signal.
"""

import math
from fractions import Fraction

import numpy as np
import scipy  # which imports `signal` on first use; that takes a second

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.common.threads import map_in_threads

Band = tuple[float, float]
_NOTCH_QUALITY = 30
_CHANNELS_AT_ONCE = 8


def check_band(low: float | None, high: float | None, sfreq: float, option: str) -> None:
    """Refuse a band whose edges are in the wrong order, or that reaches the Nyquist frequency."""
    edges = [edge for edge in (low, high) if edge is not None]
    if any(edge <= 0 for edge in edges) or (len(edges) == 2 and edges[0] >= edges[1]):
        raise UserError(
            f"{option} is {low} to {high} Hz, and no band has such edges.",
            "Give two rising frequencies above zero, such as [8,32].",
        )
    if edges and edges[-1] >= sfreq / 2:
        raise UserError(
            f"{option} reaches {edges[-1]:g} Hz, but the Nyquist frequency of data sampled at "
            f"{sfreq:g} Hz is {sfreq / 2:g} Hz.",
            f"Keep {option} below {sfreq / 2:g} Hz.",
        )


def butterworth(low: float | None, high: float | None, sfreq: float, order: int = 4) -> Array:
    """Design the sections (n, 6) of a band-, high- or low-pass; none if both edges are open."""
    if low is None and high is None:
        return np.empty((0, 6))
    kind = "lowpass" if low is None else "highpass" if high is None else "bandpass"
    edges = (low, high) if kind == "bandpass" else low or high
    return np.asarray(scipy.signal.butter(order, edges, kind, fs=sfreq, output="sos"))


def notch(frequency: float, sfreq: float) -> Array:
    """Design one section (1, 6) that removes a narrow line."""
    return np.concatenate(scipy.signal.iirnotch(frequency, _NOTCH_QUALITY, fs=sfreq))[None]


def apply_filter(samples: Array, sections: Array, *, zero_phase: bool) -> Array:
    """Filter an unbroken stretch: (chans, times) -> float32 (chans, times)."""
    if not len(sections) or not samples.size:
        return samples.astype(np.float32)
    filtered = np.empty(samples.shape, np.float32)

    def fill(first: int) -> None:
        rows = slice(first, first + _CHANNELS_AT_ONCE)
        if zero_phase:
            part, padding = samples[rows].astype(np.float64), min(samples.shape[1] - 1, 1000)
            filtered[rows] = scipy.signal.sosfiltfilt(sections, part, padlen=padding)
        else:
            filtered[rows] = StreamingFilter(sections).push(samples[rows])

    # A few channels at a time keep the float64 copies of a long recording small.
    map_in_threads(fill, range(0, len(samples), _CHANNELS_AT_ONCE))
    return filtered


def rate_ratio(sfreq: float, target: float) -> Fraction:
    """Return target / sfreq as a fraction, capped to bound the filter for a rate like 499.97."""
    return Fraction(target / sfreq).limit_denominator(20_000)


def resample(samples: Array, sfreq: float, target: float) -> Array:
    """Resample (chans, times) to float32 (chans, times * target / sfreq), with no delay."""
    ratio = rate_ratio(sfreq, target)
    if ratio == 1:
        return samples
    result = np.empty((len(samples), math.ceil(samples.shape[1] * ratio)), np.float32)
    for row, channel in enumerate(samples):
        # The phases' gains differ slightly, which would turn a large offset into a tone.
        finite = np.isfinite(channel)
        offset = float(channel[finite.argmax()]) if finite.any() else 0.0
        result[row] = offset + scipy.signal.resample_poly(
            channel.astype(np.float64) - offset, ratio.numerator, ratio.denominator, padtype="edge"
        )
    return result


class StreamingFilter:
    """Applies the causal `apply_filter` a chunk at a time, keeping its state between chunks."""

    def __init__(self, sections: Array) -> None:
        self._sections = sections
        self._state: Array | None = None

    def push(self, samples: Array) -> Array:
        """Filter the next (chans, times), and return them as float32."""
        if not len(self._sections) or not samples.size:
            return samples.astype(np.float32)
        precise = samples.astype(np.float64)
        if self._state is None:
            # Start in the steady state for the first sample, so that an amplifier's offset does not
            # ring through the first seconds.
            self._state = scipy.signal.sosfilt_zi(self._sections)[:, None, :] * precise[None, :, :1]
        filtered, self._state = scipy.signal.sosfilt(self._sections, precise, zi=self._state)
        return np.asarray(filtered, np.float32)


class StreamingResampler:
    """Applies `resample` to one unbroken stretch, a chunk at a time.

    Its filter is centred, so each output waits for ten more samples of the slower rate.
    """

    def __init__(self, n_chans: int, sfreq: float, target: float) -> None:
        self._up, self._down = rate_ratio(sfreq, target).as_integer_ratio()
        self._reach = 10 * max(self._up, self._down)
        self._width = 2 * self._reach // self._up + 1
        self._phases = np.empty(0) if self._up == self._down else self._design()
        # Samples are held without their offset, so the time before the first one is all zeros.
        self._held = np.zeros((n_chans, self._width))
        self._offset = np.zeros((n_chans, 1))
        self._received = self._sent = 0

    def _design(self) -> Array:
        """Return SciPy's polyphase filter (up, width): each phase's weights, oldest first."""
        cutoff = 1 / max(self._up, self._down)
        taps = self._up * scipy.signal.firwin(2 * self._reach + 1, cutoff, window=("kaiser", 5.0))
        padded = np.pad(taps, (0, self._width * self._up - len(taps)))
        return np.ascontiguousarray(padded.reshape(self._width, self._up)[::-1].T)

    @property
    def lag(self) -> int:
        """The number of outputs by which the resampler trails its input, after a whole chunk."""
        return 0 if self._up == self._down else self._reach // self._down

    def chunk_weights(self, n_outputs: int) -> tuple[Array, Array]:
        """Return the places and weights (outputs, width) of the inputs that make a chunk's outputs.

        The chunk must be whole samples at both rates. Its first sample is at the place `width - 1`.
        """
        outputs = np.arange(n_outputs) - self.lag
        oldest, phases = np.divmod(outputs * self._down + self._reach, self._up)
        return oldest[:, None] + np.arange(self._width), self._phases[phases]

    def push(self, samples: Array) -> Array:
        """Take the next (chans, times), and return the outputs that these samples complete."""
        if self._up == self._down or not samples.size:
            return samples
        if not self._received:
            self._offset = samples[:, :1].astype(np.float64)
        self._take(samples - self._offset)
        return self._emit(math.ceil((self._received * self._up - self._reach) / self._down))

    def finish(self) -> Array:
        """Return the outputs still owed at the end of the stretch, as if its last sample stayed."""
        total = math.ceil(self._received * self._up / self._down)
        if not total:
            return np.empty((len(self._held), 0), np.float32)
        self._take(np.repeat(self._held[:, -1:], self._width, axis=1))
        return self._emit(total)

    def _take(self, samples: Array) -> None:
        self._held = np.concatenate([self._held[:, -self._width :], samples], axis=1)
        self._received += samples.shape[1]

    def _emit(self, until: int) -> Array:
        outputs = range(self._sent, until)
        result = np.empty((len(self._held), len(outputs)))
        first_held = self._received - self._held.shape[1]
        for column, output in enumerate(outputs):
            newest, phase = divmod(output * self._down + self._reach, self._up)
            stop = newest + 1 - first_held
            result[:, column] = self._held[:, stop - self._width : stop] @ self._phases[phase]
        self._sent += len(outputs)
        return (result + self._offset).astype(np.float32)
