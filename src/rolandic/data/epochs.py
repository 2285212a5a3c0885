"""`mne.Epochs` as the trials that a decoder learns from."""

from collections.abc import Mapping, Sequence
from typing import Any

import mne
import numpy as np
import pandas as pd

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError
from rolandic.data.layout import Goal, Layout
from rolandic.data.preprocessing.earlier_steps import earlier_steps
from rolandic.data.preprocessing.given_trials import (
    CheckedTrials,
    epoch_trials,
    facts_of_epochs,
    require_enough,
)
from rolandic.data.trials import Intake, Trials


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


def given_intake(
    trials: CheckedTrials, targets: Array, layout: Layout, epochs: mne.BaseEpochs | None
) -> Intake:
    """Reconstruct the steps that led from the amplifier to trials that the user has cut."""
    steps = earlier_steps(trials.windows[~trials.dead], layout, epochs)
    cleaning = np.eye(layout.n_chans) - 1 / layout.n_chans if steps.averaged else None
    markers: Mapping[str, list[str]] = {}
    if epochs is not None and layout.goal == "classes":
        markers = _markers(epochs, layout.outputs, targets, steps.loading.markers)
    return Intake(layout.channels, cleaning, markers, steps.loading.cue_delay, earlier=steps)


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
        found[classes[target]].update(
            known.get(names[code]) or texts or [names[code], *on_the_line]
        )
    return {name: sorted(texts) for name, texts in found.items()}


def _cue_times(epochs: mne.BaseEpochs) -> Array:
    # After resampling, events still count the recording's samples; MNE keeps that rate private.
    rate = getattr(epochs, "_raw_sfreq", epochs.info["sfreq"])
    return np.asarray(epochs.events[:, 0] / np.ravel(rate)[0])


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
    """Return whether trials share signal where their events say so. Made-up events may not."""
    order, n_times = np.argsort(starts, kind="stable"), windows.shape[2]
    shifts = np.diff(starts[order])
    alike = []
    for pair in np.flatnonzero(shifts < n_times - 8)[:16]:
        end = np.diff(windows[order[pair], :, shifts[pair] :])
        start = np.diff(windows[order[pair + 1], :, : n_times - shifts[pair]])
        alike.append(np.vdot(end, start) > 0.5 * np.linalg.norm(end) * np.linalg.norm(start))
    return 2 * sum(alike) >= len(alike)
