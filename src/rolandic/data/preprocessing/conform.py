"""Bring a subject's recordings to the same channels, rate and units."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, pairwise

import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing, override
from rolandic.data.channels import find_channels, frontal, match_channels, picked_by, sensorimotor
from rolandic.data.preprocessing.intake import screened, with_channels
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.quality import checks
from rolandic.data.quality.health import runs_of
from rolandic.data.recording import BRAIN_KINDS, Recording, Targets
from rolandic.data.trials import usual_eog
from rolandic.signal.filters import rate_ratio, resample

_OVER_THE_HANDS = {"C3", "C4"}
_MOST_LOST = 0.25  # of the usual channels
_DENSE_CAP = 10  # sensorimotor channels; with this many, neighbours can replace a lost one


@dataclass(frozen=True)
class Conformed:
    recordings: list[Recording]  # their channels are `decoded`, then any EOG
    decoded: tuple[str, ...]
    notes: tuple[str, ...]


def conform(
    recordings: Iterable[Recording],
    preprocess: Preprocess,
    scale: float,
    targets: Sequence[str],
    *,
    keep_eog: bool = False,
) -> Conformed:
    """Give the recordings the same channels, rate and units, and blank their dead stretches.

    Each is shrunk as it arrives, so that only one is ever held at full size. `keep_eog` keeps the
    EOG even where `preprocess` has no use for it.
    """
    notes: list[str] = []
    kept: list[Recording] = []
    caps, decoded, eog_caps = [], [], []
    for recording in recordings:
        notes += recording.notes
        recording = scaled(with_targets(recording, targets), scale)
        recording = _in_one_unit(recording, kept[0]) if kept else recording
        checks.check_amplitude(recording, scale)
        caps.append(_wanted_channels(recording, preprocess, notes))
        names = _usable(recording, caps[-1], preprocess, notes)
        eog = [name for name in recording.channels_of("eog") if name not in names]
        eog = _usable(recording, eog, preprocess, notes) if preprocess.needs_eog else []
        if not names:
            wanted = listing(preprocess.channels or ["EEG or ECoG"])
            raise UserError(
                f"{recording.origin} has no usable {wanted} channels among "
                f"{listing(recording.channels)}.",
                "Name the channels to decode with preprocess.channels.",
            )
        picked = screened(with_channels(recording, names + eog), notes)
        recording = _with_eog(picked, recording, preprocess) if keep_eog else picked
        del picked
        if recording.bad_spans and preprocess.bad_spans == "keep":
            notes.append(f"{recording.origin}: trials in spans marked as bad are kept.")
            recording = replace(recording, bad_spans=())
        kept.append(at_rate(recording, preprocess.resample) if preprocess.resample else recording)
        decoded.append(names)
        eog_caps.append(recording.channels[len(names) :])
    if not kept:
        raise UserError("no recording was chosen.", "Check dataset.sessions and dataset.runs.")
    shared = shared_names(decoded, "of a subject's recordings", notes)
    if not shared:
        raise UserError(
            f"the recordings of subject {kept[0].subject} have no channel in common.",
            "Choose recordings with the same montage through dataset.sessions or dataset.runs.",
        )
    if lacking := smaller_caps(caps):  # `caps` still includes bad channels, so those do not count
        number, missing = next(iter(lacking.items()))
        raise UserError(
            f"{kept[number].origin} lacks {listing(missing)}, which all of subject "
            f"{kept[0].subject}'s recordings would then lose.",
            "Leave that recording out with dataset.runs or dataset.sessions, or decode only the "
            f"channels that all recordings have: {override('preprocess.channels', shared)}",
        )
    if preprocess.needs_eog:
        eog_names = shared_names(eog_caps, "of a subject's recordings", notes)
    else:
        eog_names = usual_eog(eog_caps)
    sfreq = usual_rate(recording.sfreq for recording in kept)
    for index, recording in enumerate(kept):
        if rate_ratio(recording.sfreq, sfreq) != 1:
            notes.append(f"{recording.origin}: resampled from {recording.sfreq:g} to {sfreq:g} Hz.")
        kept[index] = at_rate(_with_blank_eog(recording, shared, eog_names), sfreq)
    return Conformed(kept, shared, tuple(notes))


def at_rate(recording: Recording, sfreq: float) -> Recording:
    """Resample piece by piece, so that nothing leaks across a seam or out of a dead stretch."""
    ratio = rate_ratio(recording.sfreq, sfreq)
    if ratio == 1:
        return replace(recording, sfreq=sfreq)
    old = recording.signal
    blank = np.isnan(old[0])
    blank[blank] = np.isnan(old[:, blank]).all(axis=0)
    edges = sorted({0, *recording.breaks, *chain(*runs_of(blank)), recording.n_samples})
    if len(edges) == 2:
        return replace(recording, signal=resample(old, recording.sfreq, sfreq), sfreq=sfreq)
    signal = np.full((len(old), math.ceil(recording.n_samples * ratio)), np.nan, np.float32)
    places = [*(round(edge * ratio) for edge in edges[:-1]), signal.shape[1]]
    for (start, stop), (first, last) in zip(pairwise(edges), pairwise(places), strict=True):
        if not blank[start]:
            part = resample(old[:, start:stop], recording.sfreq, sfreq)
            signal[:, first:last] = np.pad(part, [(0, 0), (0, 2)], mode="edge")[:, : last - first]
    breaks = {round(sample * ratio) for sample in recording.breaks}
    # A blank too brief to hold a sample at the new rate still ends a stretch.
    breaks |= {first for first, last in pairwise(places) if first == last}
    inside = tuple(sorted(sample for sample in breaks if 0 < sample < signal.shape[1]))
    window = recording.window
    if window and len(set(np.diff(edges))) == 1:  # a ready-cut trial's end must not round outwards
        window = (window[0], math.floor(window[1] * sfreq + 1e-6) / sfreq)
    return replace(recording, signal=signal, sfreq=sfreq, breaks=inside, window=window)


def with_targets(recording: Recording, names: Sequence[str]) -> Recording:
    """Move the named channels out of the signal, back in the units that their file gave them."""
    if not names or recording.targets is not None:
        return recording
    names = [name for wanted in names for name in picked_by(wanted, recording.channels) or [wanted]]
    rows = find_channels(names, recording.channels, recording.origin, "Correct task.targets.")
    rows = list(dict.fromkeys(rows))
    moved = tuple(recording.channels[row] for row in rows)
    gains = np.array([recording.gains.get(name, 1.0) for name in moved], np.float32)
    times = np.arange(recording.n_samples) / recording.sfreq
    recording = replace(recording, targets=Targets(moved, times, recording.signal[rows].T / gains))
    return with_channels(recording, [name for name in recording.channels if name not in moved])


def scaled(recording: Recording, scale: float) -> Recording:
    if scale == 1:
        return recording
    own = {name: recording.gains.get(name, 1.0) * scale for name in recording.channels}
    gains = {**recording.gains, **own}
    return replace(recording, signal=recording.signal * np.float32(scale), gains=gains)


def shared_names(lists: Sequence[Sequence[str]], owners: str, notes: list[str]) -> tuple[str, ...]:
    """Return the channels that every list has, in the first one's order, and note the others."""
    shared = tuple(name for name in lists[0] if all(name in names for names in lists))
    if lost := dict.fromkeys(name for names in lists for name in names if name not in shared):
        notes.append(f"Left out {listing(lost)}: not usable in all {owners}.")
    return shared


def smaller_caps(lists: Sequence[Sequence[str]]) -> dict[int, list[str]]:
    """Find the lists that lack too much of the usual cap: each one's index, and what it lacks.

    A few bad channels cost little, unless they are those over the hands in a sparse cap.
    """
    counts = Counter(name for names in lists for name in names)
    usual = [name for name, count in counts.items() if 2 * count >= len(lists)]
    lost = {name for name in usual if counts[name] < len(lists)}
    is_dense = len(sensorimotor([name for name in usual if name not in lost])) >= _DENSE_CAP
    if len(lost) <= _MOST_LOST * len(usual):
        lost &= _OVER_THE_HANDS
        if len(lost) <= (1 if is_dense else 0):
            return {}
    lacking = [[name for name in usual if name not in names] for names in lists]
    culprits = [number for number, names in enumerate(lacking) if lost & set(names)]
    return {number: lacking[number] for number in sorted(culprits, key=lambda n: -len(lacking[n]))}


def usual_rate(rates: Iterable[float]) -> float:
    """Return the most common rate, or the lowest among equally common ones."""
    counts = Counter(rates)
    return min(counts, key=lambda rate: (-counts[rate], rate))


def _in_one_unit(recording: Recording, first: Recording) -> Recording:
    """Convert the targets to the first recording's units, where one has mV and the other V."""
    if recording.targets is None or first.targets is None:
        return recording
    values = recording.targets.values.copy()
    for column, name in enumerate(recording.targets.names):
        factor = recording.gains.get(name, 1.0) / first.gains.get(name, 1.0)
        if factor != 1 and name in first.targets.names:
            # A file that declares no unit has no factor either, so the sizes must bear it out.
            wanted = np.nanstd(first.targets.values[:, first.targets.names.index(name)])
            own = np.nanstd(values[:, column])
            if wanted and own and abs(np.log(own * factor / wanted)) < abs(np.log(own / wanted)):
                values[:, column] *= factor
    return replace(recording, targets=replace(recording.targets, values=values))


def _wanted_channels(recording: Recording, preprocess: Preprocess, notes: list[str]) -> list[str]:
    brain = recording.channels_of(*BRAIN_KINDS)
    if preprocess.channels is None:
        return list(brain)
    if preprocess.channels == ("sensorimotor",):
        return list(sensorimotor(brain))
    if preprocess.channels == ("eyes",):
        if not (eyes := recording.channels_of("eog")):
            eyes = frontal(brain)
            notes.append(f"There are no EOG channels, so {listing(eyes)} are used instead.")
        return list(eyes)
    remedy = "Correct preprocess.channels."
    rows = find_channels(preprocess.channels, recording.channels, recording.origin, remedy)
    return [recording.channels[row] for row in dict.fromkeys(rows)]


def _usable(
    recording: Recording, names: Sequence[str], preprocess: Preprocess, notes: list[str]
) -> list[str]:
    """Return those of `names` that are not excluded, marked as bad or faulty."""
    excluded = _excluded(recording.channels, preprocess)
    if marked := [name for name in names if name in recording.bads and name not in excluded]:
        notes.append(f"{recording.origin}: left out {listing(marked)}, marked as bad.")
    kept = [name for name in names if name not in excluded and name not in marked]
    drop = preprocess.bad_channels == "drop"
    faults = checks.faulty_channels(recording, kept, allow_gaps=drop)
    faults = checks.misscaled_channels(recording, kept) | faults
    if drop:
        faults |= checks.dying_channels(recording, [name for name in kept if name not in faults])
    if faults and not drop:
        raise UserError(
            f"{recording.origin} has unusable channels: {checks.described(faults)}.",
            "Add preprocess.bad_channels=drop to leave out such channels and the trials with NaN. "
            "To leave out only these channels, add "
            f"{override('preprocess.exclude', [*preprocess.exclude, *faults])}",
        )
    if faults:
        notes.append(f"{recording.origin}: left out {checks.described(faults)}.")
    return [name for name in kept if name not in faults]


def _excluded(channels: Sequence[str], preprocess: Preprocess) -> set[str]:
    # One exclusion list serves all subjects, so a name may be absent from some.
    rows = match_channels(preprocess.exclude, channels)
    return {channels[row] for row in rows if row is not None}


def _with_eog(decoded: Recording, whole: Recording, preprocess: Preprocess) -> Recording:
    """Add the usable EOG channels. The user did not ask for them, so faults remove no trial."""
    names = [name for name in whole.channels_of("eog") if name not in whole.bads]
    names = [name for name in names if not _excluded([name], preprocess)]
    if not names or decoded.channels_of("eog"):
        return decoded
    faults = checks.faulty_channels(whole, names, allow_gaps=True)
    faults |= checks.misscaled_channels(whole, names)
    eog = with_channels(whole, [name for name in names if name not in faults])
    rows = np.nan_to_num(eog.signal, posinf=0, neginf=0)
    rows[:, np.isnan(decoded.signal[0])] = np.nan
    return _eog_appended(decoded, eog.channels, rows)


def _eog_appended(recording: Recording, names: Sequence[str], rows: Array) -> Recording:
    channels, kinds = (*recording.channels, *names), recording.kinds + ("eog",) * len(names)
    signal = np.vstack([recording.signal, rows])
    return replace(recording, signal=signal, channels=channels, kinds=kinds)


def _with_blank_eog(recording: Recording, decoded: Sequence[str], eog: Sequence[str]) -> Recording:
    """Keep just these channels. If the recording lacks any of the EOG, all of it is zeros."""
    if set(eog) <= set(recording.channels):
        return with_channels(recording, [*decoded, *eog])
    zeros = np.zeros((len(eog), recording.n_samples), recording.signal.dtype)
    return _eog_appended(with_channels(recording, decoded), eog, zeros)
