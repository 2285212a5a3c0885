"""`mne.Epochs` as the trials that a decoder learns from."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import mne
import numpy as np
import pandas as pd

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError, listing
from rolandic.data.layout import Goal, Layout
from rolandic.data.mne_raw import channel_facts, with_projectors
from rolandic.data.preprocessing.intake import TOUCH_DEAD, dead_in_trials, fitted_channels
from rolandic.data.quality.checks import PLAUSIBLE_AMPLITUDE, typical_amplitude
from rolandic.data.recording import BRAIN_KINDS, Recording
from rolandic.data.trials import Intake, Trials

log = logging.getLogger(__name__)

# What `load_epochs` writes in their `info["description"]`, which then becomes a note.
SIMULATED_EPOCHS = "These epochs are simulated."
EPOCHS_WITHOUT_EYES = "The EOG alone tells the classes, so its share is removed from all trials."
_ORIGIN = "the data"


def trials_from_epochs(epochs: mne.BaseEpochs, targets: Any = None) -> Trials:
    """The good EEG and ECoG channels in microvolts, without the trials that are flat or railed.

    `targets` are class labels (n_epochs,), or coordinates: a table or floats. Without them,
    `event_id` names the classes.
    """
    if not isinstance(epochs, mne.BaseEpochs):
        raise UserError(f"this takes mne.Epochs, not a {type(epochs).__name__}.")
    notes: list[str] = []
    windows, channels, dead = _signal(epochs, notes)
    values, outputs, goal = _targets(epochs, targets)
    if dead.all() or (goal == "classes" and len(np.unique(values[~dead])) < len(outputs)):
        raise UserError(
            "too few trials are left without those that are flat or railed.",
            "Leave out the channel that fails, or add trials.",
        )
    for note in notes:
        log.warning(note)
    info, rows = epochs.info, np.flatnonzero(~dead)
    lowpass = info["lowpass"] if info["lowpass"] < info["sfreq"] / 2 else None
    layout = Layout(
        channels=channels,
        sfreq=info["sfreq"],
        n_times=windows.shape[2],
        outputs=outputs,
        goal=goal,
        tmin=epochs.tmin,
        passband=(info["highpass"] or None, lowpass),
    )
    intake, unrepeated = epochs_intake(epochs, layout, windows, values)
    meta = _meta(epochs, windows)
    trials = Trials(windows, values, meta, layout, intake, notes=(*notes, *unrepeated))
    return trials.take(rows)


def epochs_intake(
    epochs: mne.BaseEpochs, layout: Layout, windows: Array, targets: Array
) -> tuple[Intake, list[str]]:
    """What a saved model can repeat of the way to these windows, and notes on what it cannot."""
    sample, notes, cleaning = windows[:: max(1, len(windows) // 8)], [], None
    if layout.n_chans > 1 and np.abs(sample.mean(axis=1)).max() < 1e-4 * sample.std():
        cleaning = np.eye(layout.n_chans) - 1 / layout.n_chans  # the average reference
    elif epochs.info["custom_ref_applied"]:
        notes.append("The epochs were re-referenced, which the saved model does not repeat.")
    if epochs.baseline is not None:
        notes.append("The epochs were baseline-corrected, which the saved model does not repeat.")
    description = epochs.info["description"] or ""
    notes += [fact for fact in (SIMULATED_EPOCHS, EPOCHS_WITHOUT_EYES) if fact in description]
    markers = _markers(epochs, layout.outputs, targets) if layout.goal == "classes" else {}
    return Intake(layout.channels, cleaning, markers), notes


def _signal(epochs: mne.BaseEpochs, notes: list[str]) -> tuple[Array, tuple[str, ...], Array]:
    """The windows, their channels, and which are dead."""
    picks, facts = channel_facts(epochs.info)
    brain = [n for n, kind in enumerate(facts["kinds"]) if kind in BRAIN_KINDS]
    if marked := [facts["channels"][n] for n in brain if facts["channels"][n] in facts["bads"]]:
        notes.append(f"{_ORIGIN}: left out {listing(marked)}, marked as bad.")
    good = [n for n in brain if facts["channels"][n] not in marked]
    if not good:
        raise UserError("the epochs have no usable EEG or ECoG channel.", "Check their types.")
    if not len(epochs.drop_bad(verbose="error")):
        raise UserError("there are no epochs.", "See their `drop_log`.")
    volts = with_projectors(epochs).get_data([picks[n] for n in good], verbose="error")
    windows, names = (volts * 1e6).astype(np.float32), tuple(facts["channels"][n] for n in good)
    if broken := int((~np.isfinite(windows).all(axis=(1, 2))).sum()):
        raise UserError(f"{broken} trial(s) hold NaN or infinite samples.", "Leave them out.")
    joined = windows.swapaxes(0, 1).reshape(len(names), -1)
    recording = Recording(joined, epochs.info["sfreq"], names, ("eeg",) * len(names), _ORIGIN)
    recording = fitted_channels(recording, names, "", notes)
    amplitude = typical_amplitude(recording)
    if amplitude < PLAUSIBLE_AMPLITUDE[0] or amplitude > PLAUSIBLE_AMPLITUDE[1]:
        raise UserError(
            f"the epochs have a typical amplitude of {amplitude:.3g} microvolts, where brain "
            "signals have 1 to 1,000.",
            "`mne.Epochs` hold volts; rescale them.",
        )
    samples, faults = dead_in_trials(recording, windows.shape[2])
    if (dead := samples.reshape(len(windows), -1).any(axis=1)).any():
        notes.append(
            f"{_ORIGIN}: {faults[0].describe()}; left out {dead.sum()} trial(s) that {TOUCH_DEAD}, "
            f"at the indices {listing(np.flatnonzero(dead))}."
        )
    return windows, names, np.asarray(dead)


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
            raise UserError("the targets hold NaN or infinite values.", "Leave those epochs out.")
        if values.ndim == 2 or (values.dtype.kind == "f" and (values % 1).any()):
            columns = values.reshape(len(values), -1).astype(np.float32)
            axes = getattr(given, "columns", range(columns.shape[1]))
            return columns, tuple(map(str, axes)), "coordinates"
        labels, values = np.unique(values, return_inverse=True)
        classes = labels.tolist()
    if len(classes) < 2:
        raise UserError("the trials hold only one class.", "Give epochs of at least two.")
    return values.astype(np.int64), tuple(map(str, classes)), "classes"


def _markers(
    epochs: mne.BaseEpochs, classes: Sequence[str], targets: Indices
) -> Mapping[str, list[str]]:
    """What marked each class's cues: an annotation at time zero, or else the event itself."""
    names = {code: name for name, code in epochs.event_id.items()}
    near, found = 1 / epochs.info["sfreq"], {name: set[str]() for name in classes}
    marks = epochs.annotations or mne.Annotations([], [], [])
    for target, code, time in zip(targets, epochs.events[:, 2], _cue_times(epochs), strict=True):
        texts = {str(marks.description[n]) for n in np.flatnonzero(abs(marks.onset - time) <= near)}
        texts = (texts & {names[code]}) or {one for one in texts if one[:3].lower() != "bad"}
        # An EpochsArray's codes were made up, and may mean something else on a trigger line.
        on_the_line = [] if isinstance(epochs, mne.EpochsArray) else [str(code)]
        found[classes[target]].update(texts or [names[code], *on_the_line])
    return {name: sorted(texts) for name, texts in found.items()}


def _cue_times(epochs: mne.BaseEpochs) -> Array:
    # After resampling, events still count the recording's samples; MNE keeps that rate private.
    rate = getattr(epochs, "_raw_sfreq", epochs.info["sfreq"])
    return np.asarray(epochs.events[:, 0] / float(rate))


def _meta(epochs: mne.BaseEpochs, windows: Array) -> pd.DataFrame:
    given = pd.DataFrame() if epochs.metadata is None else epochs.metadata
    meta = pd.DataFrame(
        {
            name: given[name].astype(str).to_numpy() if name in given else ["1"] * len(windows)
            for name in ("subject", "session", "run")
        }
    )
    if {"run", "onset"} <= set(given) and pd.api.types.is_numeric_dtype(given["onset"]):
        return meta.assign(onset=given["onset"].to_numpy(float))
    onsets, sfreq = _cue_times(epochs), epochs.info["sfreq"]
    if not _overlap_is_real(np.rint(onsets * sfreq).astype(int), windows):
        onsets = np.arange(len(windows)) * windows.shape[2] / sfreq
    return meta.assign(onset=onsets)


def _overlap_is_real(starts: Indices, windows: Array) -> bool:
    """Made-up events, such as 0, 1, 2, claim an overlap that the signal does not have."""
    order, n_times = np.argsort(starts, kind="stable"), windows.shape[2]
    shifts = np.diff(starts[order])
    alike = []
    for pair in np.flatnonzero(shifts < n_times - 8)[:16]:
        end = np.diff(windows[order[pair], :, shifts[pair] :])
        start = np.diff(windows[order[pair + 1], :, : n_times - shifts[pair]])
        alike.append(np.vdot(end, start) > 0.5 * np.linalg.norm(end) * np.linalg.norm(start))
    return 2 * sum(alike) >= len(alike)
