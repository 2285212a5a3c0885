"""Arrays and `mne.Epochs` from Python users, turned into the windows that a model takes."""

import logging
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import mne
import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import periodogram

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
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
from rolandic.data.recording import BRAIN_KINDS, Recording
from rolandic.signal.resampling import resample

log = logging.getLogger(__name__)

# A fit leaves a flat channel out, and a fitted model has it interpolated. `as_they_are` does
# neither, for a user who has accepted the risk.
Use = Literal["fit", "predict", "as_they_are"]

ORIGIN = "the data"
# No brain signal is this small in microvolts, and every one is in volts.
_LARGEST_IN_VOLTS = 1e-3
_LOWEST_TELLING_EDGE = 4.0  # Hz; a trial is too short to show whether a lower high-pass has run
_MOST_OUTSIDE = 0.25  # of the power, far outside the band of a filter that has run


class CheckedTrials(NamedTuple):
    windows: Array  # float32 (trials, channels, times) in microvolts
    dead: Array  # bool (trials,)
    channels: tuple[str, ...]  # the model's; for a fit, without the flat ones


def brain_channels(info: mne.Info, *, with_marked: bool = False) -> tuple[str, ...]:
    facts = channel_facts(info)[1]
    pairs = zip(facts["channels"], facts["kinds"], strict=True)
    brain = [name for name, kind in pairs if kind in BRAIN_KINDS]
    return tuple(name for name in brain if with_marked or name not in facts["bads"])


def facts_of_epochs(epochs: mne.BaseEpochs) -> dict[str, Any]:
    """Return the Layout's fields that epochs give: good brain channels, rate, band and times."""
    info, good = epochs.info, brain_channels(epochs.info)
    for note in channel_facts(info, ORIGIN)[1]["notes"]:
        log.warning(note)
    if marked := [name for name in brain_channels(info, with_marked=True) if name not in good]:
        log.warning(f"{ORIGIN}: left out {listing(marked)}, marked as bad.")
    if not good:
        raise UserError("the epochs have no usable EEG or ECoG channel.", "Check their types.")
    if not len(epochs.drop_bad(verbose="error")):
        raise UserError("there are no epochs.", "See their `drop_log`.")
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
    recording = Recording(_joined(windows), layout.sfreq, names, ("eeg",) * len(names), ORIGIN)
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
    note_resampling(ORIGIN, sfreq, layout.sfreq)
    start = _window_start(layout, epochs)
    seen = np.array([start, start + layout.n_times]) * sfreq / layout.sfreq
    recording = Recording(_joined(trials), sfreq, origin=ORIGIN, **facts)
    checked = _checked(layout, recording, use, n_given, slice(*np.rint(seen).astype(int)))
    rows = resample(checked.windows.reshape(-1, n_given), sfreq, layout.sfreq)
    windows = rows.reshape(*checked.windows.shape[:2], rows.shape[-1])
    windows = np.ascontiguousarray(windows[..., start : start + layout.n_times])
    checked = checked._replace(windows=windows)
    if use != "as_they_are":
        _require_filtered(layout, checked, epochs, remedy)
    return checked


def require_enough(checked: CheckedTrials, targets: Array, layout: Layout) -> None:
    """Refuse a fit that the dead trials have left without a class, or without any trial."""
    if len(checked.windows) != len(targets):
        raise UserError(f"there are {len(checked.windows)} trials but {len(targets)} targets.")
    least = layout.n_outputs if layout.goal == "classes" else 1
    if len(np.unique(targets[~checked.dead])) < least:
        raise UserError(
            "too few trials are left without those that are flat or railed.",
            "Leave out the channel that fails, or add trials.",
        )


def undecided(predictions: Array, rows: Array, goal: Goal) -> Array:
    """Blank the predictions of the masked rows: equal probabilities, or NaN for coordinates."""
    if not rows.any():
        return predictions
    predictions = predictions.copy()
    predictions[rows] = 1 / predictions.shape[1] if goal == "classes" else np.nan
    return predictions


def _joined(trials: Array) -> Array:
    """Lay (trials, channels, times) end to end, as float32 (channels, trials * times)."""
    joined = np.array(trials.swapaxes(0, 1), np.float32, order="C")
    return joined.reshape(trials.shape[1], trials.shape[0] * trials.shape[2])


def _checked(
    layout: Layout, trials: Recording, use: Use, n_times: int, seen: slice = slice(None)
) -> CheckedTrials:
    """Check trials of `n_times` that lie end to end. Only the part `seen` of each is judged."""
    names, notes = layout.channels, list[str]()
    if not trials.n_samples:
        return CheckedTrials(
            np.empty((0, len(names), n_times), np.float32), np.empty(0, bool), names
        )
    remedy = "The model needs every channel that it was trained on."
    trials = fitted_channels(trials, names, remedy, notes, as_they_are=use != "predict")
    windows = trials.signal.reshape(len(names), -1, n_times).swapaxes(0, 1)
    if broken := int((~np.isfinite(windows[..., seen]).all(axis=(1, 2))).sum()):
        raise UserError(f"{broken} trial(s) hold NaN or infinite samples.", "Leave them out.")
    if use == "fit" and (flat := still_channels(trials)):
        notes.append(f"{ORIGIN}: left out {listing(flat)} (flat).")
        kept = [row for row, name in enumerate(trials.channels) if name not in flat]
        trials = with_channels(trials, [trials.channels[row] for row in kept])
        names, windows = tuple(names[row] for row in kept), windows[:, kept]
    _check_units(windows[:: max(1, len(windows) // 16), :, seen], use)
    samples, faults = dead_in_trials(trials, n_times)
    dead = np.asarray(samples.reshape(-1, n_times)[:, seen].any(axis=1))
    if dead.any():
        notes.append(
            f"{ORIGIN}: {faults[0].describe()}; left out {dead.sum()} trial(s) that {TOUCH_DEAD}, "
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
    # An EpochsArray starts at zero unless it is told otherwise, so that says nothing of the cue.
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
