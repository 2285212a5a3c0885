"""Knowing a recording by its signal, whatever was done to its file.

A mark describes the 10-30 Hz waveform between two channels, around a peak of its envelope. A copy
has the same marks after it was trimmed, cut into trials, re-referenced, rescaled, filtered,
resampled or saved in another format. Marks hold only signs, so they do not give the signal back.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import fft, ndimage

from rolandic.common.arrays import Array, Indices
from rolandic.data.recording import BRAIN_KINDS, Recording

_LOW, _HIGH = 10.0, 30.0  # Hz
_RATE = 160  # Hz, at which peaks are placed
# 32 moments within 0.8 s of a peak, as far apart as the band allows. Each gives two bits.
_MOMENTS = np.r_[-16:0, 1:17] * round(_RATE / (_HIGH - _LOW))
_REACH = int(_MOMENTS[-1])
_CENTRAL = ("C3", "C4")
_MID_TRIAL = (1.3, 2.2)  # seconds from an event
_SHORT = 60.0  # seconds; shorter recordings are laid end to end, which is faster
_MOST_KEPT = 24  # marks of one pair of channels in one recording
_MOST_WRONG_BITS = 6
FEWEST_MATCHES = 2  # a single one could be luck, among many hours of signal
_MARK = np.dtype([("bits", "u8"), ("recording", "i4"), ("time", "f8"), ("kept", "?")])


@dataclass(frozen=True)
class Fingerprint:
    """The marks of one person's recordings: about two a second for each pair of channels."""

    marks: Array  # each has its `bits`, `recording` and `time` in seconds, and may be `kept`
    recordings: tuple[tuple[str, str], ...]  # the session and the run of each

    @classmethod
    def of(cls, recordings: Iterable[Recording]) -> Self:
        """Take the fingerprint of recordings, or of their `traces`."""
        every = [traces(one) for one in recordings]
        parts = [_marks(every, batch, row) for batch in _batches(every) for row in (0, 1)]
        names = tuple((one.session, one.run) for one in every)
        return cls(np.concatenate([np.empty(0, _MARK), *parts]), names)

    @classmethod
    def of_trials(cls, windows: Array, channels: Sequence[str], sfreq: float) -> Self:
        """Take it from trials (trials, chans, times) whose recording is not at hand."""
        n_trials, n_chans, n_times = windows.shape
        joined = windows.swapaxes(0, 1).reshape(n_chans, -1)
        breaks = tuple(range(n_times, n_trials * n_times, n_times))
        kinds = ("eeg",) * n_chans
        return cls.of([Recording(joined, sfreq, tuple(channels), kinds, "", breaks=breaks)])

    @property
    def kept(self) -> Array:
        """The few marks by which others know these recordings."""
        return np.asarray(self.marks["bits"][self.marks["kept"]])

    def as_text(self) -> list[str]:
        """The kept marks, as a saved model stores them."""
        return [f"{bits:016x}" for bits in self.kept.tolist()]

    def known_to(self, stored: Iterable[str]) -> set[tuple[str, str]]:
        """The recordings that a model with these stored marks has learned from."""
        known = np.array([int(text, 16) for text in stored], np.uint64)
        found = np.unique(_matches(known, self.marks["bits"])[1])
        if len(found) < FEWEST_MATCHES:
            return set()
        return {self.recordings[number] for number in self.marks["recording"][found]}

    def copies(self) -> tuple[Array, Array]:
        """The marks that repeat one of an earlier recording, and those earlier marks."""
        later, earlier = (self.marks[at] for at in _matches(*[self.marks["bits"]] * 2))
        pairs = np.stack([later["recording"], earlier["recording"]])
        _, pair, counts = np.unique(pairs, axis=1, return_inverse=True, return_counts=True)
        real = (pairs[0] > pairs[1]) & (counts[pair] >= FEWEST_MATCHES)
        return later[real], earlier[real]


def same_people(prints: Mapping[str, Fingerprint]) -> dict[str, str]:
    """For each subject, the first one who is linked to them by a recording that both hold."""
    from scipy.sparse import csgraph

    kept, every = [one.kept for one in prints.values()], [one.marks for one in prints.values()]
    places = _matches(np.concatenate(kept), np.concatenate(every)["bits"])
    owners = tuple(
        np.repeat(np.arange(len(prints)), [len(one) for one in marks])[found]
        for marks, found in zip((kept, every), places, strict=True)
    )
    counts = np.zeros((len(prints),) * 2, int)
    np.add.at(counts, owners, 1)
    people = csgraph.connected_components(counts >= FEWEST_MATCHES, directed=False)[1].tolist()
    names = list(prints)
    return {name: names[people.index(person)] for name, person in zip(names, people, strict=True)}


def traces(recording: Recording) -> Recording:
    """The recording reduced to two differences between channels, which no reference changes.

    One pair is chosen by name and one by position, for copies that were reordered or renamed.
    """
    if not recording.channels:  # it is reduced already
        return recording
    names = recording.channels_of(*BRAIN_KINDS) or recording.channels
    by_name = _CENTRAL if set(_CENTRAL) <= set(names) else sorted(names)[:2]
    signal = np.zeros((2, recording.n_samples), np.float32)
    for row, pair in enumerate(dict.fromkeys(tuple(sorted(two)) for two in (by_name, names[:2]))):
        first, *second = (recording.signal[recording.channels.index(name)] for name in pair)
        with np.errstate(invalid="ignore", over="ignore"):
            signal[row] = first - sum(second)
    return replace(recording, signal=signal, channels=(), kinds=(), targets=None)


def _matches(first: Array, second: Array) -> tuple[Indices, Indices]:
    """The places in two arrays of bits that describe the same moment of the same signal.

    Only marks that agree in a whole quarter of their bits are compared, which keeps this fast.
    """
    found = []
    for shift in range(0, 64, 16):
        wanted, keys = ((bits >> np.uint64(shift)).astype(np.uint16) for bits in (first, second))
        sizes = np.bincount(keys, minlength=2**16)
        counts = sizes[wanted]
        starts = sizes.cumsum()[wanted] - counts.cumsum()
        own = np.repeat(np.arange(len(first)), counts)
        other = np.argsort(keys, kind="stable")[np.arange(len(own)) + np.repeat(starts, counts)]
        alike = np.bitwise_count(first[own] ^ second[other]) <= _MOST_WRONG_BITS
        found.append(own[alike] * len(second) + other[alike])
    own, other = np.divmod(np.unique(np.concatenate(found)), max(1, len(second)))
    return own, other


def _batches(recordings: Sequence[Recording]) -> Iterator[range]:
    """Neighbours of one rate that together are no longer short."""
    first, n_samples = 0, 0
    for stop, one in enumerate(recordings, 1):
        n_samples += one.n_samples
        is_last = stop == len(recordings) or recordings[stop].sfreq != one.sfreq
        if is_last or n_samples >= _SHORT * one.sfreq:
            yield range(first, stop)
            first, n_samples = stop, 0


def _marks(recordings: Sequence[Recording], batch: range, row: int) -> Array:
    """The marks of one trace along a batch of recordings."""
    parts = recordings[batch.start : batch.stop]
    sfreq, starts = parts[0].sfreq, np.cumsum([0, *(one.n_samples for one in parts[:-1])])
    placed = list(zip(starts, parts, strict=True))
    seams = np.array([start + at for start, one in placed for at in (0, *one.breaks)])
    events = np.sort([start / sfreq + e.onset for start, one in placed for e in one.events])
    times, bits = _peaks(_waveform(np.hstack([one.signal[row] for one in parts]), sfreq, seams))

    marks = np.zeros(len(bits), _MARK)
    owners = starts.searchsorted(times * sfreq, "right") - 1
    marks["bits"], marks["recording"] = bits, batch.start + owners
    marks["time"] = times - starts[owners] / sfreq
    # A copy may hold only the trials, in another order, so marks in mid-trial are the best kept.
    whole = ~_any_between(seams / sfreq, times - _REACH / _RATE, times + _REACH / _RATE)
    in_trial = whole & _any_between(events, times - _MID_TRIAL[1], times - _MID_TRIAL[0])
    choices = (np.flatnonzero(mask) for mask in (in_trial, whole))
    best = next((rows for rows in choices if 2 * len(rows) >= _MOST_KEPT), np.arange(len(bits)))
    spread = np.linspace(0, len(best) - 1, min(len(best), _MOST_KEPT)).round().astype(int)
    marks["kept"][best[spread]] = True
    return marks


def _any_between(moments: Array, starts: Array, stops: Array) -> Array:
    return np.asarray(moments.searchsorted(starts) < moments.searchsorted(stops))


def _waveform(trace: Array, sfreq: float, seams: Indices) -> Array:
    """The band's analytic signal at `_RATE`, with a level spectrum so that no rhythm rules it."""
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.nan_to_num(np.diff(trace, prepend=trace[:1]), posinf=0, neginf=0)
    steps[seams[seams < len(steps)]] = 0
    if sfreq <= 2 * _LOW + 2 or not steps.any():
        return np.zeros(1, np.complex64)
    usual = np.median(np.abs(steps[steps != 0]))
    seconds = fft.next_fast_len(math.ceil(len(steps) / sfreq), real=True)
    spectrum = fft.rfft((steps / usual).clip(-10, 10), round(seconds * sfreq))
    first = round(_LOW * seconds)
    band = spectrum[first : round(_HIGH * seconds)]
    power = ndimage.uniform_filter1d(np.abs(band) ** 2, 2 * seconds + 8, output=float)
    level = np.zeros(seconds * _RATE, np.complex64)
    level[first : first + len(band)] = band / np.sqrt(power.clip(1e-12))
    return np.asarray(fft.ifft(level))[: round(len(steps) / sfreq * _RATE)]


def _peaks(wave: Array) -> tuple[Array, Array]:
    """The time of each peak of the envelope, and the bits that describe the wave around it."""
    envelope = np.abs(wave)
    peaks = np.flatnonzero(envelope == ndimage.maximum_filter1d(envelope, _RATE // 2))
    peaks = peaks[(peaks >= _REACH) & (peaks < len(wave) - _REACH)]
    around = wave[peaks[:, None] + _MOMENTS]
    # An impulse or a flat stretch looks the same in everybody.
    level = np.median(np.abs(around), axis=1)
    lively = (level > np.median(envelope) / 2) & (envelope[peaks] < 6 * level)
    # The phase is measured against the peak's own, which a filter may have turned.
    turned = (around * wave[peaks, None].conj())[lively]
    signs = np.stack([turned.real > 0, turned.imag > 0], axis=-1).reshape(len(turned), 64)
    return peaks[lively] / _RATE, np.packbits(signs, axis=1).view(">u8").ravel()
