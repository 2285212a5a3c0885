"""Chooses the channels that are read from a signal, and the windows that may be decoded.

Training, `predict`, `preprocess`, Epochs and arrays all pass through here. A live stream applies
the same rule through `HealthMonitor`. Flat and marked channels that a fitted model needs are
estimated from their neighbours, by MNE's spherical splines.
"""

import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import mne
import numpy as np

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError, listing, override
from rolandic.data.channels import find_channels, scalp_positions
from rolandic.data.quality.checks import described, faulty_channels, still_channels
from rolandic.data.quality.health import FLAT, Fault, blanked, find_dead, runs_of
from rolandic.data.recording import Event, Recording
from rolandic.signal.filters import rate_ratio

_FEWEST_DONORS, _FEWEST_NEIGHBOURS = 4, 2
# Metres, as in a cap of 32 channels. From those of the 10-20 system, which lie 6 to 7 cm apart, an
# estimate lacks so much that a decoder can fall to chance and still be sure of its answers.
_NEAR = 0.055

log = logging.getLogger(__name__)

TOUCH_DEAD = f"touch a {FLAT} stretch"
TOUCH_MARKED = "touch a span marked as bad"
KEEP_MARKED = "To use the spans that are marked as bad, set preprocess.bad_spans=keep."
_MOST_WARNINGS = 3  # of one recording's dead stretches
_FEWEST_SAMPLES = 16  # in a trial, for it to be judged by itself
SHORTEST_TRIAL = 2.0  # seconds; a shorter duration is a trigger's pulse or the cue's display
SLACK = 0.05  # seconds by which a declared duration may be off


def with_channels(recording: Recording, names: Sequence[str]) -> Recording:
    if tuple(names) == recording.channels:
        return recording
    rows = recording.rows_of(names)
    kinds = tuple(recording.kinds[row] for row in rows)
    return replace(recording, signal=recording.signal[rows], channels=tuple(names), kinds=kinds)


def fitted_channels(
    recording: Recording,
    wanted: Sequence[str],
    remedy: str,
    notes: list[str],
    *,
    as_they_are: bool = False,
) -> Recording:
    """Pick the channels that a fitted model reads, by name. The model needs all of them.

    A channel that is flat or marked as bad is interpolated, and refused if that is impossible. With
    `as_they_are`, flat channels are left alone, marked channels are interpolated from any distance,
    and no channel is refused.
    """
    origin = recording.origin
    rows = find_channels(wanted, recording.channels, origin, remedy)
    names = [recording.channels[row] for row in rows]
    faults = {name: "marked as bad" for name in names if name in recording.bads}
    if not as_they_are:
        faults |= dict.fromkeys(still_channels(with_channels(recording, names)), "flat")
    near = math.inf if as_they_are else _NEAR
    mending = find_mending(recording, list(faults), names, near) if faults else None
    mended = mending.channels if mending else []
    if not as_they_are and (left := {n: faults[n] for n in faults if n not in mended}):
        raise UserError(
            f"{origin}: the model needs {described(left)}, "
            f"and interpolation needs two good scalp channels within {100 * _NEAR:g} cm.",
            "Train a model without the channel(s), by adding "
            f"{override('preprocess.exclude', [*left])}. If a marked channel is good, remove its "
            "mark. To decode with a saved model anyway, add --accept signal.",
        )
    if mending:
        which = described({name: faults[name] for name in mended})
        notes.append(f"{origin}: {which} interpolated from the other channels.")
        recording = mending.applied_to(recording)
    return with_channels(recording, names)


def note_resampling(origin: str, sfreq: float, target: float) -> None:
    """Say that a signal is resampled, and warn where that cannot restore the model's band."""
    if rate_ratio(sfreq, target) == 1:
        return
    log.info(f"{origin}: resampling from {sfreq:g} Hz to the model's {target:g} Hz.")
    if sfreq < target / 2:
        log.warning(f"{origin} contains nothing above {sfreq / 2:g} Hz, which the model may need.")


def screened(recording: Recording, notes: list[str]) -> Recording:
    """Set the signal to NaN wherever a channel is dead, before resampling or filters hide that."""
    sfreq, breaks = recording.sfreq, recording.breaks
    if recording.window and (n_times := recording.trial_length):
        dead, faults = dead_in_trials(recording, n_times)
    else:
        dead, faults, _ = find_dead(recording.signal, sfreq, recording.channels, breaks)
    if not faults:
        return recording
    warnings = [fault.warning(fault.sample / sfreq) for fault in faults[:_MOST_WARNINGS]]
    if more := len(faults) - len(warnings):
        warnings.append(f"{more} more such stretch(es) follow.")
    notes += [f"{recording.origin}: {warning}" for warning in warnings]
    flat = runs_of(dead & np.isfinite(recording.signal).all(axis=0))
    spans = tuple((start / sfreq, stop / sfreq) for start, stop in flat)
    return replace(recording, signal=blanked(recording.signal, dead), flat_spans=spans)


def dead_in_trials(trials: Recording, n_times: int) -> tuple[Array, list[Fault]]:
    """Find the dead samples of trials that lie end to end, and the faults behind them."""
    dead, faults, _ = find_dead(trials.signal, trials.sfreq, trials.channels)
    by_trial = dead.reshape(-1, n_times)
    if n_times < _FEWEST_SAMPLES:
        return dead, faults
    by_trial[:, 0] &= by_trial[:, 1]  # the leap from one trial into the next
    # A short trial can be flat from end to end, and still not for long enough.
    with np.errstate(invalid="ignore"):
        still = np.ptp(trials.signal.reshape(len(trials.signal), -1, n_times), axis=2) == 0
    if not still.all():
        still[still.all(axis=1)] = False
    for trial in np.flatnonzero(still.any(axis=0) & ~by_trial.any(axis=1)):
        by_trial[trial] = True
        names = listing(np.array(trials.channels)[still[:, trial]])
        where = "all channels" if still[:, trial].all() else names
        faults.append(Fault(int(trial) * n_times, FLAT, where))
    return dead, sorted(faults)


class Verdicts(NamedTuple):
    """One mask for each reason to leave a window out. A window has only its first reason."""

    outside: Array  # it runs past an end of the recording
    dead: Array
    broken: Array  # by a gap, a seam or NaN
    marked: Array

    @property
    def usable(self) -> Array:
        return np.asarray(~np.logical_or.reduce(self))


def judge_windows(recording: Recording, starts: Indices, n_times: int, offset: int = 0) -> Verdicts:
    """Return which windows are unusable, and why. `offset` is the samples from cue to start."""
    stops = starts + n_times
    outside = (starts < 0) | (stops > recording.n_samples)
    whole = np.zeros(len(starts), bool)
    for part in recording.stretches():
        whole |= (part.start <= starts) & (stops <= part.stop)
    if recording.window is None:
        # Samples that are lost between a cue and its window would shift the window.
        before = np.searchsorted(recording.breaks, [starts - offset, starts], "right")
        whole &= before[0] == before[1]

    def touch(spans: Iterable[tuple[float, float]]) -> Array:
        touched = np.zeros(len(starts), bool)
        for start, stop in recording.in_samples(spans):
            touched |= (starts < stop) & (start < stops)
        return touched

    dead = ~whole & ~outside & touch(recording.flat_spans)
    return Verdicts(outside, dead, ~whole & ~outside & ~dead, whole & touch(recording.bad_spans))


def trial_end(recording: Recording, event: Event) -> float:
    """Return the seconds from the cue to the trial's end, or infinity if the file does not say."""
    seconds = event.duration - recording.cue_delay
    return seconds if seconds >= SHORTEST_TRIAL - SLACK else math.inf


def outlasted(recording: Recording, events: Sequence[Event], tmax: float) -> list[str]:
    """Return a note on the trials that end before the window does, at `tmax` s from the cue."""
    short = [end for event in events if (end := trial_end(recording, event)) + 2 * SLACK < tmax]
    if not short:
        return []
    return [
        f"{recording.origin}: the window outlasts {len(short)} of {len(events)} trials. It ends "
        f"{tmax:g} s after the cue, but the shortest trial ends after {min(short):g} s."
    ]


class Mending(NamedTuple):
    """The weights that interpolate some bad channels from good ones."""

    channels: list[str]
    donors: list[str]
    weights: Array  # (channels, donors)

    def applied_to(self, recording: Recording) -> Recording:
        """Replace the channels by their estimates, and take them off the recording's `bads`."""
        signal = recording.signal.copy()
        donors = signal[recording.rows_of(self.donors)]
        signal[recording.rows_of(self.channels)] = self.weights @ donors
        bads = tuple(name for name in recording.bads if name not in self.channels)
        return replace(recording, signal=signal, bads=bads)


def find_mending(
    recording: Recording, bad: Sequence[str], used: Sequence[str], near: float = _NEAR
) -> Mending | None:
    """Work out how to interpolate those `bad` channels that have sound neighbours on the scalp."""
    eeg = recording.channels_of("eeg")
    # Standard places first, so that a file and an MNE object give the same answer.
    known = scalp_positions() if set(bad) <= set(scalp_positions()) else recording.locations
    places = {name: np.asarray(known[name]) for name in eeg if name in known}
    others = [name for name in places if name not in (*bad, *recording.bads)]
    donors = _sound(recording, others, [name for name in used if name not in bad])
    if len(donors) < _FEWEST_DONORS:
        return None
    apart = {n: [math.dist(places[n], places[d]) for d in donors] for n in bad if n in places}
    mended = [name for name in apart if sorted(apart[name])[_FEWEST_NEIGHBOURS - 1] <= near]
    if not mended:
        return None
    return Mending(mended, donors, _weights(mended, donors, places, _centre(known)))


def _sound(recording: Recording, names: Sequence[str], used: Sequence[str]) -> list[str]:
    """Return the channels fit to interpolate from: sound, and dead only where `used` ones are."""

    def dead(channels: Sequence[str]) -> Array:
        signal = recording.signal[recording.rows_of(channels)]
        return find_dead(signal, recording.sfreq, channels, recording.breaks).dead

    faulty = faulty_channels(recording, names, allow_gaps=True)
    lost_anyway = dead(used)
    return [
        name
        for name in names
        if name not in faulty and (name in used or not (dead([name]) & ~lost_anyway).any())
    ]


def _centre(places: Mapping[str, Sequence[float] | Array]) -> Array:
    """Return the centre of the sphere that fits the places best."""
    points = np.array(list(places.values()))
    terms = np.c_[2 * points, np.ones(len(points))]
    return np.asarray(np.linalg.lstsq(terms, (points**2).sum(axis=1), rcond=None)[0][:3])


def _weights(
    mended: list[str], donors: list[str], places: Mapping[str, Array], centre: Array
) -> Array:
    """Return the weights (mended, donors), by having MNE interpolate an identity matrix."""
    names = donors + mended
    info = mne.create_info(names, 1.0, "eeg")
    positions = {name: places[name] - centre for name in names}
    info.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"), verbose="error")
    info["bads"] = mended
    probe = mne.io.RawArray(np.eye(len(names), len(donors)), info, verbose="error")
    return np.asarray(probe.interpolate_bads(origin=(0, 0, 0), verbose="error").get_data(mended))
