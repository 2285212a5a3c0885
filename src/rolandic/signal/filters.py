"""Recursive filters for continuous signals, as second-order sections in float64."""

import numpy as np
from scipy import signal

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.common.threads import map_in_threads

Band = tuple[float, float]
_NOTCH_QUALITY = 30
_CHANNELS_AT_ONCE = 8


def check_band(low: float | None, high: float | None, sfreq: float, option: str) -> None:
    """Refuse a band that is upside down or reaches the Nyquist frequency."""
    edges = [edge for edge in (low, high) if edge is not None]
    if any(edge <= 0 for edge in edges) or (len(edges) == 2 and edges[0] >= edges[1]):
        raise UserError(
            f"{option} is {low} to {high} Hz, which is no band.",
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
    return np.asarray(signal.butter(order, edges, kind, fs=sfreq, output="sos"))


def notch(frequency: float, sfreq: float) -> Array:
    """Design one section (1, 6) that removes a narrow line."""
    return np.concatenate(signal.iirnotch(frequency, _NOTCH_QUALITY, fs=sfreq))[None]


def settled_state(sections: Array, first_sample: Array) -> Array:
    """Return the state (sections, chans, 2) of a filter that has always seen `first_sample`.

    Starting there keeps an amplifier's offset from ringing through the first seconds.
    """
    state = signal.sosfilt_zi(sections)[:, None, :] * first_sample[None, :, None]
    return np.asarray(state, dtype=np.float64)


def apply_filter(samples: Array, sections: Array, *, zero_phase: bool) -> Array:
    """Filter an unbroken stretch: (chans, times) -> float32 (chans, times)."""
    if not len(sections) or not samples.size:
        return samples.astype(np.float32)
    filtered = np.empty(samples.shape, np.float32)

    def fill(first: int) -> None:
        rows = slice(first, first + _CHANNELS_AT_ONCE)
        part = samples[rows].astype(np.float64)
        if zero_phase:
            padding = min(part.shape[1] - 1, 1000)
            filtered[rows] = signal.sosfiltfilt(sections, part, padlen=padding)
        else:
            state = settled_state(sections, part[:, 0])
            filtered[rows] = signal.sosfilt(sections, part, zi=state)[0]

    # A few channels at a time keep the float64 copies of a long recording small.
    map_in_threads(fill, range(0, len(samples), _CHANNELS_AT_ONCE))
    return filtered
