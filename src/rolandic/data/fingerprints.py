"""Recognises a recording by its signal, even if its file was changed.

A fingerprint consists of marks. Each mark describes the 10-30 Hz waveform between two channels,
around a peak of its envelope. A copy has the same marks after it was trimmed, cut into trials,
re-referenced, rescaled, filtered, resampled or saved in another format. A ready-cut trial that is
too short for such a mark gets another kind, which only matches a copy of that exact trial. Marks
contain only signs, so the signal cannot be recovered from them.
"""

import hashlib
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
_BRIEF = 2.0  # seconds; a trial that is shorter seldom holds all the moments around a peak
_BITS = 64
_FEWEST_FREQUENCIES = 11  # effective ones, of the 32 in a mark; noise has about 16
_MOST_KEPT = 24  # marks of one pair of channels in one recording
_MOST_WRONG_BITS = 6
_MOST_REPEATS = 100
_FEWEST_MATCHES = 2  # a single one could be luck, among many hours of signal
_MARK = np.dtype([("bits", "u8"), ("recording", "i4"), ("time", "f8"), ("kept", "?")])


@dataclass(frozen=True)
class Fingerprint:
    """The marks of one person's recordings: about two a second for each pair of channels."""

    marks: Array  # each has its `bits`, `recording` and `time` in seconds, and may be `kept`
    recordings: tuple[tuple[str, str], ...]  # the session and the run of each
    partial: bool = False  # true if taken from trials that may not suffice to recognise a copy

    @classmethod
    def of(cls, recordings: Iterable[Recording]) -> Self:
        """Take the fingerprint of recordings, or of their `traces`."""
        every = [traces(one) for one in recordings]
        parts = [_marks(every, batch, row) for batch in _batches(every) for row in (0, 1)]
        names = tuple((one.session, one.run) for one in every)
        return cls(np.concatenate([np.empty(0, _MARK), *parts]), names)

    @classmethod
    def of_trials(cls, windows: Array, channels: Sequence[str], sfreq: float) -> Self:
        """Take the fingerprint of trials (trials, chans, times) whose recording is not at hand."""
        n_trials, n_chans, n_times = windows.shape
        joined = windows.swapaxes(0, 1).reshape(n_chans, -1)
        breaks = tuple(range(n_times, n_trials * n_times, n_times))
        kinds = ("eeg",) * n_chans
        found = cls.of([Recording(joined, sfreq, tuple(channels), kinds, "", breaks=breaks)])
        has_peaks = n_times + 1 >= _BRIEF * sfreq and len(found.kept) >= _MOST_KEPT // 4
        return replace(found, partial=not (has_peaks and set(_CENTRAL) <= set(channels)))

    @classmethod
    def from_text(cls, stored: Sequence[str]) -> Self:
        """Return the part of a fingerprint that `as_text` has kept."""
        marks = np.zeros(len(stored), _MARK)
        marks["bits"], marks["kept"] = np.array([int(text, 16) for text in stored], np.uint64), True
        return cls(marks, ())

    @property
    def kept(self) -> Array:
        """The few marks that are stored, and compared with those of other recordings."""
        return np.asarray(self.marks["bits"][self.marks["kept"]])

    def as_text(self) -> list[str]:
        """Return the kept marks in hexadecimal, as a saved model stores them."""
        return [f"{bits:016x}" for bits in self.kept.tolist()]

    def known_to(self, stored: Iterable[str]) -> set[tuple[str, str]]:
        """Return the recordings that a model with these stored marks has learned from."""
        known = np.array([int(text, 16) for text in stored], np.uint64)
        found = np.unique(_matches(known, self.marks["bits"])[1])
        if len(found) < _FEWEST_MATCHES:
            return set()
        return {self.recordings[number] for number in self.marks["recording"][found]}

    def copies(self) -> tuple[Array, Array]:
        """Return the marks that repeat one of an earlier recording, and those earlier marks."""
        later, earlier = (self.marks[at] for at in _matches(*[self.marks["bits"]] * 2))
        pairs = np.stack([later["recording"], earlier["recording"]])
        _, pair, counts = np.unique(pairs, axis=1, return_inverse=True, return_counts=True)
        real = (pairs[0] > pairs[1]) & (counts[pair] >= _FEWEST_MATCHES)
        return later[real], earlier[real]


def same_people(prints: Mapping[str, Fingerprint]) -> dict[str, str]:
    """Map each subject to the first one who is linked to them by shared recordings."""
    from scipy.sparse import csgraph

    kept, every = [one.kept for one in prints.values()], [one.marks for one in prints.values()]
    places = _matches(np.concatenate(kept), np.concatenate(every)["bits"])
    owners = tuple(
        np.repeat(np.arange(len(prints)), [len(one) for one in marks])[found]
        for marks, found in zip((kept, every), places, strict=True)
    )
    counts = np.zeros((len(prints),) * 2, int)
    np.add.at(counts, owners, 1)
    people = csgraph.connected_components(counts >= _FEWEST_MATCHES, directed=False)[1].tolist()
    names = list(prints)
    return {name: names[people.index(person)] for name, person in zip(names, people, strict=True)}


def traces(recording: Recording) -> Recording:
    """Reduce a recording to two differences between channels, which no reference changes.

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
    """Return the indices of the marks in two arrays that describe the same moment of a signal.

    Only marks that agree in a whole quarter of their bits are compared, which keeps this fast.
    """
    found = []
    for shift in range(0, 64, 16):
        wanted, keys = ((bits >> np.uint64(shift)).astype(np.uint16) for bits in (first, second))
        sizes = np.bincount(keys, minlength=2**16)
        # A mark that repeats very often identifies nothing, and would make very many pairs.
        counts = np.where(sizes > _MOST_REPEATS + 10 * sizes.mean(), 0, sizes)[wanted]
        starts = (sizes.cumsum() - sizes)[wanted] - (counts.cumsum() - counts)
        own = np.repeat(np.arange(len(first)), counts)
        other = np.argsort(keys, kind="stable")[np.arange(len(own)) + np.repeat(starts, counts)]
        alike = np.bitwise_count(first[own] ^ second[other]) <= _MOST_WRONG_BITS
        found.append(own[alike] * len(second) + other[alike])
    own, other = np.divmod(np.unique(np.concatenate(found)), max(1, len(second)))
    return own, other


def _batches(recordings: Sequence[Recording]) -> Iterator[range]:
    """Group consecutive recordings of one rate, until each group lasts `_SHORT` seconds."""
    first, n_samples = 0, 0
    for stop, one in enumerate(recordings, 1):
        n_samples += one.n_samples
        is_last = stop == len(recordings) or recordings[stop].sfreq != one.sfreq
        if is_last or n_samples >= _SHORT * one.sfreq:
            yield range(first, stop)
            first, n_samples = stop, 0


def _marks(recordings: Sequence[Recording], batch: range, row: int) -> Array:
    """Return the marks of one trace along a batch of recordings."""
    parts = recordings[batch.start : batch.stop]
    sfreq, starts = parts[0].sfreq, np.cumsum([0, *(one.n_samples for one in parts[:-1])])
    placed = list(zip(starts, parts, strict=True))
    seams = np.array([start + at for start, one in placed for at in (0, *one.breaks)])
    events = np.sort([start / sfreq + e.onset for start, one in placed for e in one.events])
    steps = _steps(np.hstack([one.signal[row] for one in parts]), seams)
    found = [_peaks(_waveform(steps, sfreq), seams / sfreq), _brief_trials(steps, sfreq, seams)]
    if steps.any() and sum(len(bits) for _, bits in found) < _FEWEST_MATCHES:
        found.append(_digests(steps, sfreq))
    times, bits = (np.concatenate(both) for both in zip(*found, strict=True))
    n_peaks = len(found[0][0])

    marks = np.zeros(len(bits), _MARK)
    owners = starts.searchsorted(times * sfreq, "right") - 1
    marks["bits"], marks["recording"] = bits, batch.start + owners
    marks["time"] = times - starts[owners] / sfreq
    # A copy may hold only the trials, in another order, so marks in mid-trial are the best kept.
    in_trial = _any_between(events, times - _MID_TRIAL[1], times - _MID_TRIAL[0])[:n_peaks]
    best = np.flatnonzero(in_trial) if 2 * in_trial.sum() >= _MOST_KEPT else np.arange(n_peaks)
    for rows in (best, np.arange(n_peaks, len(bits))):
        spread = np.linspace(0, len(rows) - 1, min(len(rows), _MOST_KEPT)).round().astype(int)
        marks["kept"][rows[spread]] = True
    return marks


def _any_between(moments: Array, starts: Array, stops: Array) -> Array:
    return np.asarray(moments.searchsorted(starts) < moments.searchsorted(stops))


def _steps(trace: Array, seams: Indices) -> Array:
    """Return a trace's slope over its median size, clipped so that no spike dominates."""
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.nan_to_num(np.diff(trace, prepend=trace[:1]), posinf=0, neginf=0)
    steps[seams[seams < len(steps)]] = 0
    if not steps.any():
        return np.asarray(steps)
    return np.asarray((steps / np.median(np.abs(steps[steps != 0]))).clip(-10, 10))


def _brief_trials(steps: Array, sfreq: float, seams: Indices) -> tuple[Array, Array]:
    """Return the time and bits of each brief trial's mark: the signs of its DCT from 8 Hz up."""
    lengths = np.diff(seams, append=len(steps))
    times, bits = [np.empty(0)], [np.empty(0, np.uint64)]
    for length in np.unique(lengths[(lengths >= _BITS) & (lengths < _BRIEF * sfreq)]):
        starts, first = seams[lengths == length], min(round(16 * length / sfreq), length - _BITS)
        taper = np.sin(np.pi * (np.arange(length) + 0.5) / length)
        parts = fft.dct(steps[starts[:, None] + np.arange(length)] * taper)[:, first:][:, :_BITS]
        # Beside a strong line or beyond a filter's edge lies only leakage, the same in everybody.
        levels = np.abs(parts).reshape(len(parts), 8, -1).mean(axis=-1)
        # Its signs repeat with every second coefficient, where a third of a signal's do.
        repeats = (parts[:, 2:] * parts[:, :-2] > 0).mean(axis=1)
        lively = (40 * levels.min(axis=1) > levels.max(axis=1)) & (repeats < 0.42)
        lively &= lively.mean() > 0.1
        times.append((starts[lively] + length / 2) / sfreq)
        bits.append(_packed(parts[lively] > 0))
    return np.concatenate(times), np.concatenate(bits)


def _digests(steps: Array, sfreq: float) -> tuple[Array, Array]:
    """Hash each half of a signal that lacks the band. Only an exact copy gets the same marks."""
    halves = (np.packbits(half > 0).tobytes() for half in np.array_split(steps, 2))
    bits = b"".join(hashlib.sha256(half).digest()[:8] for half in halves)
    return np.array([0.25, 0.75]) * len(steps) / sfreq, np.frombuffer(bits, ">u8")


def _packed(signs: Array) -> Array:
    return np.packbits(signs.reshape(len(signs), _BITS), axis=1).view(">u8").ravel()


def _waveform(steps: Array, sfreq: float) -> Array:
    """Return the band's analytic signal at `_RATE`, whitened so that no rhythm dominates."""
    if sfreq <= 2 * _LOW + 2 or not steps.any():
        return np.zeros(1, np.complex64)
    seconds = fft.next_fast_len(math.ceil(len(steps) / sfreq), real=True)
    spectrum = fft.rfft(steps, round(seconds * sfreq))
    first = round(_LOW * seconds)
    band = spectrum[first : round(_HIGH * seconds)]
    power = ndimage.uniform_filter1d(np.abs(band) ** 2, 2 * seconds + 8, output=float)
    level = np.zeros(seconds * _RATE, np.complex64)
    level[first : first + len(band)] = band / np.sqrt(power.clip(1e-12))
    return np.asarray(fft.ifft(level))[: round(len(steps) / sfreq * _RATE)]


def _peaks(wave: Array, seams: Array) -> tuple[Array, Array]:
    """Return the time of each peak of the envelope, and the bits of the wave around it."""
    envelope = np.abs(wave)
    peaks = np.flatnonzero(envelope == ndimage.maximum_filter1d(envelope, _RATE // 2))
    peaks = peaks[(peaks >= _REACH) & (peaks < len(wave) - _REACH)]
    peaks = peaks[~_any_between(seams * _RATE, peaks - _REACH, peaks + _REACH)]
    around = wave[peaks[:, None] + _MOMENTS]
    # An impulse or a flat stretch looks the same in everybody.
    level = np.median(np.abs(around), axis=1)
    lively = (level > np.median(envelope) / 2) & (envelope[peaks] < 6 * level)
    # So does a narrow band, such as a filter may have left: few of its frequencies have power.
    power = np.abs(fft.fft(around / np.abs(around).clip(1e-30))) ** 2
    broad = power.sum(axis=1) ** 2 > _FEWEST_FREQUENCIES * (power**2).sum(axis=1)
    # Where few are broad, those few are artefacts.
    lively &= broad & ((broad & lively).sum() > max(lively.sum() / 3, len(peaks) / 10))
    # The phase is measured against the peak's own, which a filter may have turned.
    turned = (around * wave[peaks, None].conj())[lively]
    return peaks[lively] / _RATE, _packed(np.stack([turned.real > 0, turned.imag > 0], axis=-1))
