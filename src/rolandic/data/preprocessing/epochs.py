"""Prepares trials that a Python user has cut, as arrays or `mne.Epochs`, for a model.

The trials get the same checks as a file. Earlier preprocessing steps are inferred from the trials,
where possible, so that a saved model can repeat them.
"""

import json
import logging
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import mne
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pydantic import ValidationError
from scipy.signal import periodogram

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError, listing
from rolandic.common.settings import Settings
from rolandic.data.channels import standard_names
from rolandic.data.layout import Goal, Layout
from rolandic.data.mne_raw import channel_facts, with_projectors
from rolandic.data.preprocessing.intake import (
    TOUCH_DEAD,
    dead_in_trials,
    fitted_channels,
    note_resampling,
    with_channels,
)
from rolandic.data.quality.checks import PLAUSIBLE_AMPLITUDE, still_channels
from rolandic.data.recording import BRAIN_KINDS, Recording, end_to_end
from rolandic.data.trials import Intake, Trials
from rolandic.signal.filters import resample

# Each of these removes slow signal from every trial, which matters only if a model uses that
# signal.
SlowStep = Literal["baseline", "detrending", "high-pass"]

_RECORD = re.compile(r"rolandic\.load_epochs (\{.*\})")
_SAMPLE_SIZE = 16  # trials
_LOST_DIMENSION = 1e-10  # of the largest variance; only arithmetic leaves so little
_HIGH_PASSED = 0.02  # the density of power at 1-3 Hz over that at 8-30 Hz; EEG has more than 1

log = logging.getLogger(__name__)

# A fit leaves a flat channel out, and a fitted model has it interpolated. `as_they_are` does
# neither, for a user who has accepted the risk.
Use = Literal["fit", "predict", "as_they_are"]

_ORIGIN = "the data"
# No brain signal is this small in microvolts, and every one is in volts.
_LARGEST_IN_VOLTS = 1e-3
_LOWEST_TELLING_EDGE = 4.0  # Hz; a trial is too short to show whether a lower high-pass has run
_MOST_OUTSIDE = 0.25  # of the power, far outside the band of a filter that has run


class Loading(Settings):
    """Records how `load_epochs` made some epochs. It is stored in their `info["description"]`."""

    simulated: bool = False
    filters: dict[str, Any] | None = None  # as `preprocess` options
    markers: dict[str, list[str]] = {}  # noqa: RUF012 (pydantic copies it)
    cue_delay: float = 0.0
    scale: float = 1.0
    averaged: bool = False
    cleaning: str | None = None  # a spatial step that the epochs do not hold, in words

    def description(self) -> str:
        record = f"rolandic.load_epochs {json.dumps(self.model_dump(exclude_defaults=True))}"
        return f"These epochs are simulated. {record}" if self.simulated else record

    @classmethod
    def of(cls, info: mne.Info) -> "Loading":
        if found := _RECORD.search(info["description"] or ""):
            with suppress(ValidationError):
                return cls.model_validate_json(found[1])
        return cls()


@dataclass(frozen=True)
class EarlierSteps:
    """The preprocessing that the user's trials have already had."""

    sample: Array  # a few of the windows, on which a step can be tried
    loading: Loading = field(default_factory=Loading)
    averaged: bool = False  # they have the average reference of just these channels
    rereferenced: bool = False  # they have another one, which MNE does not name
    cleaning: str | None = None  # a spatial step that cannot be recovered from them, in words
    slow: tuple[SlowStep, ...] = ()


class CheckedTrials(NamedTuple):
    windows: Array  # float32 (trials, channels, times) in microvolts
    dead: Array  # bool (trials,)
    channels: tuple[str, ...]  # the model's; for a fit, without the flat ones


def trials_from_epochs(epochs: mne.BaseEpochs, targets: Any = None) -> Trials:
    """Return the good EEG and ECoG channels in microvolts, without flat or railed trials.

    `targets` are class labels (n_epochs,), or coordinates: a table or floats. Without them,
    `event_id` names the classes.
    """
    if not isinstance(epochs, mne.BaseEpochs):
        raise UserError(f"this takes mne.Epochs, not a {type(epochs).__name__}.")
    facts = facts_of_epochs(epochs)
    values, outputs, goal = _targets(epochs, targets)
    layout = Layout(**facts, outputs=outputs, goal=goal)
    checked = epoch_trials(layout, epochs, "fit", "Correct the band in their info.")
    require_enough(checked, values, layout)
    layout = layout.changed(channels=checked.channels)
    intake = given_intake(checked, values, layout, epochs)
    trials = Trials(checked.windows, values, _meta(epochs, checked.windows), layout, intake)
    return trials.take(np.flatnonzero(~checked.dead))


def brain_channels(info: mne.Info, *, with_marked: bool = False) -> tuple[str, ...]:
    facts = channel_facts(info)[1]
    pairs = zip(facts["channels"], facts["kinds"], strict=True)
    brain = [name for name, kind in pairs if kind in BRAIN_KINDS]
    return tuple(name for name in brain if with_marked or name not in facts["bads"])


def facts_of_epochs(epochs: mne.BaseEpochs) -> dict[str, Any]:
    """Return the Layout's fields that epochs give: good brain channels, rate, band and times."""
    info, good = epochs.info, brain_channels(epochs.info)
    for note in channel_facts(info, _ORIGIN)[1]["notes"]:
        log.warning(note)
    if marked := [name for name in brain_channels(info, with_marked=True) if name not in good]:
        log.warning(f"{_ORIGIN}: left out {listing(marked)}, marked as bad.")
    if not good:
        raise UserError("the epochs have no usable EEG or ECoG channel.", "Check their types.")
    if not len(epochs.drop_bad(verbose="error")):
        raise UserError("there are no epochs.", "Their `drop_log` says why MNE dropped them.")
    lowpass = info["lowpass"] if info["lowpass"] < info["sfreq"] / 2 else None
    return {
        "channels": good,
        "sfreq": info["sfreq"],
        "passband": (info["highpass"] or None, lowpass),
        "tmin": epochs.tmin,
        "n_times": len(epochs.times),
    }


def array_trials(
    layout: Layout, trials: ArrayLike, channels: Sequence[str] | None, use: Use, remedy: str
) -> CheckedTrials:
    """Check an array and pick the layout's channels. `channels` names its rows, if they differ.

    `remedy` says how to filter the trials, should they need it.
    """
    windows = np.asarray(trials, np.float32)
    names = layout.channels if channels is None else standard_names(channels)
    if windows.shape[1:] != (len(names), layout.n_times):
        raise UserError(
            f"the trials have the shape {windows.shape}, but the model takes (trials, "
            f"{len(names)} channels, {layout.n_times} samples at {layout.sfreq:g} Hz).",
            "Cut them as in training, or pass mne.Epochs, which are matched by name and rate.",
        )
    recording = Recording(end_to_end(windows), layout.sfreq, names, ("eeg",) * len(names), _ORIGIN)
    checked = _checked(layout, recording, use, layout.n_times)
    if use != "as_they_are":
        _require_filtered(layout, checked, None, remedy)
    return checked


def epoch_trials(layout: Layout, epochs: mne.BaseEpochs, use: Use, remedy: str) -> CheckedTrials:
    """Cut the model's channels and window, in microvolts and at its rate. Time zero is the cue."""
    picks, facts = channel_facts(epochs.info)
    trials = with_projectors(epochs).get_data(picks, verbose="error")
    trials = trials * np.array([[gain] for gain in facts["gains"].values()])
    sfreq, n_given = float(epochs.info["sfreq"]), trials.shape[-1]
    note_resampling(_ORIGIN, sfreq, layout.sfreq)
    start = _window_start(layout, epochs)
    seen = np.array([start, start + layout.n_times]) * sfreq / layout.sfreq
    recording = Recording(end_to_end(trials), sfreq, origin=_ORIGIN, **facts)
    checked = _checked(layout, recording, use, n_given, slice(*np.rint(seen).astype(int)))
    rows = resample(checked.windows.reshape(-1, n_given), sfreq, layout.sfreq)
    windows = rows.reshape(*checked.windows.shape[:2], rows.shape[-1])
    windows = np.ascontiguousarray(windows[..., start : start + layout.n_times])
    checked = checked._replace(windows=windows)
    if use != "as_they_are":
        _require_filtered(layout, checked, epochs, remedy)
    return checked


def require_enough(checked: CheckedTrials, targets: Array, layout: Layout) -> None:
    """Refuse a fit if a class, or every trial, was lost to flat or railed signal."""
    if len(checked.windows) != len(targets):
        raise UserError(f"there are {len(checked.windows)} trials but {len(targets)} targets.")
    least = layout.n_outputs if layout.goal == "classes" else 1
    if len(np.unique(targets[~checked.dead])) < least:
        raise UserError(
            "too few trials are left after removing those that are flat or railed.",
            "Leave out the channel that fails, or add trials.",
        )


def undecided(predictions: Array, rows: Array, goal: Goal) -> Array:
    """Blank the predictions of the masked rows: equal probabilities, or NaN for coordinates."""
    if not rows.any():
        return predictions
    predictions = predictions.copy()
    predictions[rows] = 1 / predictions.shape[1] if goal == "classes" else np.nan
    return predictions


def given_intake(
    trials: CheckedTrials, targets: Array, layout: Layout, epochs: mne.BaseEpochs | None
) -> Intake:
    """Reconstruct the steps that led from the amplifier to trials that the user has cut."""
    steps = _earlier_steps(trials.windows[~trials.dead], layout, epochs)
    cleaning = np.eye(layout.n_chans) - 1 / layout.n_chans if steps.averaged else None
    markers: Mapping[str, list[str]] = {}
    if epochs is not None and layout.goal == "classes":
        markers = _markers(epochs, layout.outputs, targets, steps.loading.markers)
    return Intake(layout.channels, cleaning, markers, steps.loading.cue_delay, earlier=steps)


def _checked(
    layout: Layout, trials: Recording, use: Use, n_times: int, seen: slice = slice(None)
) -> CheckedTrials:
    """Check trials of `n_times` that lie end to end. Only the part `seen` of each is checked."""
    names, notes = layout.channels, list[str]()
    if not trials.n_samples:
        windows = np.empty((0, len(names), n_times), np.float32)
        return CheckedTrials(windows, np.empty(0, bool), names)
    remedy = "The model needs every channel that it was trained on."
    trials = fitted_channels(trials, names, remedy, notes, as_they_are=use != "predict")
    windows = trials.signal.reshape(len(names), -1, n_times).swapaxes(0, 1)
    if broken := int((~np.isfinite(windows[..., seen]).all(axis=(1, 2))).sum()):
        raise UserError(f"{broken} trial(s) contain NaN or infinite samples.", "Leave them out.")
    if use == "fit" and (flat := still_channels(trials)):
        notes.append(f"{_ORIGIN}: left out {listing(flat)} (flat).")
        kept = [row for row, name in enumerate(trials.channels) if name not in flat]
        trials = with_channels(trials, [trials.channels[row] for row in kept])
        names, windows = tuple(names[row] for row in kept), windows[:, kept]
    _check_units(windows[:: max(1, len(windows) // 16), :, seen], use)
    samples, faults = dead_in_trials(trials, n_times)
    dead = np.asarray(samples.reshape(-1, n_times)[:, seen].any(axis=1))
    if dead.any():
        notes.append(
            f"{_ORIGIN}: {faults[0].describe()}; left out {dead.sum()} trial(s) that {TOUCH_DEAD}, "
            f"at the indices {listing(np.flatnonzero(dead))}."
        )
    for note in notes:
        log.warning(note)
    return CheckedTrials(np.ascontiguousarray(windows), dead, names)


def _check_units(windows: Array, use: Use) -> None:
    """Refuse trials that look like volts, and for a fit any other implausible amplitude."""
    spreads = windows.std(axis=-1)
    # What a filter leaves of a dead signal is far smaller than any signal in volts.
    moving = spreads[spreads > 1e-9]
    amplitude = float(np.median(moving)) if moving.size else np.nan
    units = "Arrays are in microvolts, and `mne.Epochs` in volts."
    if amplitude < _LARGEST_IN_VOLTS:
        raise UserError(
            f"the trials' typical amplitude is {amplitude:.2g}, far too small for microvolts; "
            "they look like volts.",
            f"Multiply them by 1e6. {units}",
        )
    low, high = PLAUSIBLE_AMPLITUDE
    if use == "fit" and (amplitude < low or amplitude > high):
        raise UserError(
            f"the trials have a typical amplitude of {amplitude:.3g} microvolts, where brain "
            "signals have 1 to 1,000.",
            f"Rescale them. {units}",
        )


def _window_start(layout: Layout, epochs: mne.BaseEpochs) -> int:
    """Return the window's first sample in each epoch, at the model's rate."""
    n_times = resample(np.zeros((1, len(epochs.times))), epochs.info["sfreq"], layout.sfreq).size
    start = round(layout.tmin * layout.sfreq) - round(epochs.tmin * layout.sfreq)
    # An EpochsArray starts at zero by default, which says nothing about the time of the cue.
    if isinstance(epochs, mne.EpochsArray) and n_times == layout.n_times and not epochs.tmin:
        return 0
    if not 0 <= start <= n_times - layout.n_times:
        raise UserError(
            f"the epochs run from {epochs.tmin:g} to {epochs.tmax:g} s, but the model needs "
            f"{layout.tmin:g} to {layout.tmax:g} s from the cue.",
            f"Cut them with tmin={layout.tmin:g}, tmax={layout.tmax:g}.",
        )
    return start


def _require_filtered(
    layout: Layout, trials: CheckedTrials, epochs: mne.BaseEpochs | None, remedy: str
) -> None:
    """Refuse trials that lack the model's filter, going by the epochs' info or else the power."""
    low, high = layout.passband[0] or 0.0, layout.passband[1] or layout.sfreq / 2
    too_low = epochs is not None and epochs.info["highpass"] < low / 2
    too_high = epochs is not None and min(epochs.info["lowpass"], layout.sfreq / 2) > 1.5 * high
    if epochs is not None and not isinstance(epochs, mne.EpochsArray):
        is_unfiltered = too_low or too_high
    else:
        slow = low / 2 if low >= _LOWEST_TELLING_EDGE else 0.0
        fast = 1.5 * high if too_high else np.inf
        is_unfiltered = _share_outside(trials, layout.sfreq, slow, fast) > _MOST_OUTSIDE
    if is_unfiltered:
        raise UserError(
            f"the model takes a signal that was filtered to {low:g}-{high:g} Hz, and these trials "
            "were not.",
            remedy,
        )


def _share_outside(trials: CheckedTrials, sfreq: float, slow: float, fast: float) -> float:
    """Return the typical channel's share of power below `slow` and above `fast` Hz."""
    live = np.flatnonzero(~trials.dead)
    if not len(live) or (not slow and fast == np.inf):
        return 0.0
    frequencies, power = periodogram(trials.windows[live[:: max(1, len(live) // 8)]], sfreq, "hann")
    outside = power[..., (frequencies < slow) | (frequencies > fast)].sum(axis=2)
    return float(np.median(outside / (power.sum(axis=2) + 1e-30)))


def _earlier_steps(windows: Array, layout: Layout, epochs: mne.BaseEpochs | None) -> EarlierSteps:
    """Infer the steps from the windows (trials, channels, times), and from their epochs if any."""
    sample = windows[:: -(-len(windows) // _SAMPLE_SIZE)].copy()
    averaged = layout.n_chans > 1 and np.abs(sample.mean(axis=1)).max() < 1e-4 * sample.std()
    loading = Loading() if epochs is None else _still_true(Loading.of(epochs.info), layout)
    cleaning, rereferenced = loading.cleaning, False
    slow: list[SlowStep] = []
    if epochs is not None:
        others = [one for one in epochs.info["projs"] if "average" not in one["desc"].casefold()]
        has_average = len(others) < len(epochs.info["projs"])
        is_new = epochs.info["custom_ref_applied"] or has_average or loading.averaged
        rereferenced = bool(is_new) and not averaged
        # Files of MEG with EEG hold projectors for the MEG alone.
        if any(set(one["data"]["col_names"]) & set(epochs.ch_names) for one in others):
            cleaning = "MNE's projectors"
        if epochs.baseline is not None:
            slow.append("baseline")
        if epochs.detrend is not None:
            slow.append("detrending")
    if not cleaning and (lost := _lost_dimensions(sample) - int(averaged or rereferenced)) > 0:
        cleaning = f"a step that removed {lost} spatial dimension(s), such as ICA or interpolation"
    if not layout.passband[0] and _lacks_slow_waves(sample, layout.sfreq):
        slow.append("high-pass")
    return EarlierSteps(sample, loading, bool(averaged), rereferenced, cleaning, tuple(slow))


def _still_true(loading: Loading, layout: Layout) -> Loading:
    """Drop the recorded filters if the epochs have been filtered again since they were loaded."""
    low, high = (loading.filters or {}).get("band", (None, None))
    nyquist = layout.sfreq / 2
    recorded = low or 0.0, min(high or nyquist, nyquist)
    found = layout.passband[0] or 0.0, min(layout.passband[1] or nyquist, nyquist)
    return loading if np.allclose(recorded, found) else loading.changed(filters=None)


def _lost_dimensions(sample: Array) -> int:
    rows = (sample - sample.mean(axis=2, keepdims=True)).swapaxes(0, 1).reshape(sample.shape[1], -1)
    if rows.shape[1] < 4 * len(rows):
        return 0
    variances = np.linalg.eigvalsh(rows.astype(float) @ rows.T.astype(float))
    return int(np.sum(variances < _LOST_DIMENSION * variances[-1]))


def _lacks_slow_waves(sample: Array, sfreq: float) -> bool:
    frequencies, power = periodogram(sample, sfreq, "hann")
    slow = (frequencies >= 1) & (frequencies <= 3)
    rhythms = (frequencies >= 8) & (frequencies <= 30)
    if not (slow.any() and rhythms.any()):
        return False
    return bool(np.median(power[..., slow]) < _HIGH_PASSED * np.median(power[..., rhythms]))


def _targets(epochs: mne.BaseEpochs, given: Any) -> tuple[Array, tuple[str, ...], Goal]:
    if given is None:
        codes = epochs.events[:, 2].tolist()
        names = {code: name for name, code in epochs.event_id.items() if code in codes}
        classes, values = list(names.values()), np.array([list(names).index(c) for c in codes])
    else:
        values = np.asarray(given)
        if values.ndim not in (1, 2) or len(values) != len(epochs):
            raise UserError(
                f"there are {len(epochs)} epochs, but the targets have the shape {values.shape}.",
                "Give a label or a row of coordinates for each epoch that MNE has kept.",
            )
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            raise UserError(
                "the targets contain NaN or infinite values.", "Leave those epochs out."
            )
        if values.ndim == 2 or (values.dtype.kind == "f" and (values % 1).any()):
            columns = values.reshape(len(values), -1).astype(np.float32)
            axes = getattr(given, "columns", range(columns.shape[1]))
            return columns, tuple(map(str, axes)), "coordinates"
        labels, values = np.unique(values, return_inverse=True)
        classes = labels.tolist()
    if len(classes) < 2:
        raise UserError(
            "the trials contain only one class.", "Give epochs of at least two classes."
        )
    return values.astype(np.int64), tuple(map(str, classes)), "classes"


def _markers(
    epochs: mne.BaseEpochs, classes: Sequence[str], targets: Indices, known: Mapping[str, list[str]]
) -> Mapping[str, list[str]]:
    """Return the markers of each class's cues, by which a saved model finds them in a file.

    They are those `known` for the event, else the annotations at time zero, else its own name.
    """
    names = {code: name for name, code in epochs.event_id.items()}
    near, found = 1 / epochs.info["sfreq"], {name: set[str]() for name in classes}
    marks = epochs.annotations or mne.Annotations([], [], [])
    for target, code, time in zip(targets, epochs.events[:, 2], _cue_times(epochs), strict=True):
        texts = {str(marks.description[n]) for n in np.flatnonzero(abs(marks.onset - time) <= near)}
        texts = (texts & {names[code]}) or {one for one in texts if one[:3].lower() != "bad"}
        # An EpochsArray's codes were made up, and may mean something else on a trigger line.
        on_the_line = [] if isinstance(epochs, mne.EpochsArray) else [str(code)]
        own = known.get(names[code]) or texts or [names[code], *on_the_line]
        found[classes[target]].update(own)
    return {name: sorted(texts) for name, texts in found.items()}


def _cue_times(epochs: mne.BaseEpochs) -> Array:
    # After resampling, events still count the recording's samples; MNE keeps that rate private.
    rate = getattr(epochs, "_raw_sfreq", epochs.info["sfreq"])
    return np.asarray(epochs.events[:, 0] / np.ravel(rate)[0])


def _meta(epochs: mne.BaseEpochs, windows: Array) -> pd.DataFrame:
    given = pd.DataFrame() if epochs.metadata is None else epochs.metadata
    meta = pd.DataFrame(index=range(len(windows)))
    for name in ("subject", "session", "run"):
        meta[name] = given[name].astype(str).to_numpy() if name in given else "1"
    if {"run", "onset"} <= set(given) and pd.api.types.is_numeric_dtype(given["onset"]):
        return meta.assign(onset=given["onset"].to_numpy(float))
    onsets, sfreq = _cue_times(epochs), epochs.info["sfreq"]
    if not _overlap_is_real(np.rint(onsets * sfreq).astype(int), windows):
        onsets = np.arange(len(windows)) * windows.shape[2] / sfreq
    return meta.assign(onset=onsets)


def _overlap_is_real(starts: Indices, windows: Array) -> bool:
    """Return whether trials share signal where their events say so. Made-up events may not."""
    order, n_times = np.argsort(starts, kind="stable"), windows.shape[2]
    shifts = np.diff(starts[order])
    alike = []
    for pair in np.flatnonzero(shifts < n_times - 8)[:16]:
        end = np.diff(windows[order[pair], :, shifts[pair] :])
        start = np.diff(windows[order[pair + 1], :, : n_times - shifts[pair]])
        alike.append(np.vdot(end, start) > 0.5 * np.linalg.norm(end) * np.linalg.norm(start))
    return 2 * sum(alike) >= len(alike)
