"""Applies a pretrained checkpoint to a recording with another cap, rate, window or markers."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeGuard

import mne
import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.common.shipped import SHIPPED, checkpoint_folder
from rolandic.data.channels import (
    match_channels,
    mirrored_name,
    sensorimotor,
    standard_name,
    standard_names,
)
from rolandic.data.layout import Layout
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.quality.checks import still_channels
from rolandic.data.quality.likeness import for_any_amplifier
from rolandic.data.recording import Event, Recording
from rolandic.data.tasks.class_guess import guess_classes, physionet_task
from rolandic.data.tasks.class_task import ClassTask
from rolandic.data.tasks.trial_window import end_of_trials
from rolandic.data.trials import Trials
from rolandic.data.windows import Windows
from rolandic.deploy.cues import CueReader
from rolandic.deploy.manifest import ContinuousFilter, Manifest
from rolandic.deploy.model_folder import read_weights
from rolandic.signal.adaptation import ReferenceStatistics, sampled_covariances
from rolandic.signal.later_day import LaterDay
from rolandic.signal.realignment import TangentPlane, inverse_root, mean_covariance

if TYPE_CHECKING:
    from rolandic.deploy.inference_module import InferenceModule
    from rolandic.deploy.onnx_file import OnnxGraph

log = logging.getLogger(__name__)

Window = tuple[float, float]

_RATES = (100.0, 5000.0)  # Hz
_SPAN = (-2.0, 10.0)  # seconds from the cue, between which a window lies


def shipped_manifests() -> dict[str, Manifest]:
    return {name: read_weights(checkpoint_folder(name))[0] for name in SHIPPED}


def usable_channels(recording: Recording) -> list[str]:
    """Return the scalp channels that are neither marked as bad nor flat."""
    unsound = {*recording.bads, *still_channels(recording)}
    return [name for name in recording.channels_of("eeg") if name not in unsound]


def channels_read(manifest: Manifest, cap: Sequence[str]) -> tuple[str, ...]:
    """Return the checkpoint's channels in the cap's order, or none if they do not suffice.

    A channel is used only with its mirror image on the other hemisphere. Otherwise, the side with
    fewer channels would look like the side with less power.
    """
    places = match_channels(cap, manifest.channels)
    known = [manifest.channels[at] for at in dict.fromkeys(places) if at is not None]
    lonely = {mirrored_name(name) for name in manifest.channels if name not in known}
    shared = [name for name in known if name not in lonely]
    over_a_hand = [name for name in sensorimotor(shared) if not name.endswith("z")]
    return tuple(shared) if over_a_hand else ()


def can_be_carried(opened: object, manifest: Manifest) -> TypeGuard["InferenceModule"]:
    """Return whether the model is a checkpoint's folder. An export's cap and window are fixed."""
    return manifest.pretrained is not None and hasattr(opened, "decoder")


def opened_for(
    manifest: Manifest,
    opened: "InferenceModule | OnnxGraph",
    channels: Sequence[str] | None = None,
    sfreq: float | None = None,
    window: Window | None = None,
) -> tuple[Manifest, "InferenceModule | OnnxGraph"]:
    """Apply the user's channels, rate and window, which only a pretrained checkpoint allows."""
    asked = {"--channels": channels, "--sfreq": sfreq, "--window": window}
    if not (given := [flag for flag, value in asked.items() if value is not None]):
        return manifest, opened
    if not can_be_carried(opened, manifest):
        remedy = "To fit a saved model to another recording, use `rolandic train init=MODEL`."
        if given == ["--sfreq"]:
            remedy = "Add --streaming for a graph that starts at the amplifier's samples."
        raise UserError(
            f"{' and '.join(given)} would have no effect, since this model has its own channels, "
            f"rate and window. Only the pretrained checkpoints ({listing(SHIPPED)}) can change "
            "them.",
            remedy,
        )
    if channels and len(set(map(standard_name, channels))) < len(channels):
        raise UserError(
            f"--channels names a channel twice: {listing(channels, 64)}.", "Name each channel once."
        )
    manifest, module = carried_over(manifest, opened, channels, sfreq, window)
    if window and manifest.pretrained:
        manifest = manifest.changed(pretrained=manifest.pretrained.changed(window_is_chosen=True))
    places = match_channels(channels or (), manifest.channels)
    if unread := [name for name, at in zip(channels or (), places, strict=True) if at is None]:
        log.warning(
            f"The checkpoint does not know {listing(unread)}, or lacks their mirror images on the "
            f"other hemisphere. The model uses only {listing(manifest.channels, 64)}."
        )
    return manifest, module


def carried_over(
    manifest: Manifest,
    module: "InferenceModule",
    cap: Sequence[str] | None = None,
    sfreq: float | None = None,
    window: Window | None = None,
) -> tuple[Manifest, "InferenceModule"]:
    """Return the checkpoint for the channels that the cap has, and for this rate and window."""
    layout = _layout(manifest, cap, sfreq, window)
    if layout == manifest.layout:
        return manifest, module
    from rolandic.deploy.inference_module import InferenceModule
    from rolandic.models.decoder import Split
    from rolandic.models.networks.devices import own_generators
    from rolandic.training.fit import FitContext

    with own_generators(0):
        unfitted = module.decoder.carried_over(layout, range(layout.n_outputs))
    silence = np.zeros((1, layout.n_chans, layout.n_times), np.float32)
    trials = Trials.from_arrays(silence, np.zeros(1, np.int64), layout)
    without_trials = [Split(np.arange(0), 0)]
    (fit,) = unfitted.fit_splits(trials, without_trials, FitContext(unfitted.config)).fits

    kept = [manifest.channels.index(name) for name in layout.channels]
    day, signal = manifest.adaptation, manifest.signal
    shorter = max(1.0, manifest.n_times / manifest.sfreq / (layout.n_times / layout.sfreq))
    sections = Preprocess.parse(manifest.training.preprocess, "preprocess").sections(layout.sfreq)
    changed = manifest.changed(
        **layout.model_dump(include={"channels", "sfreq", "n_times", "tmin"}),
        model=manifest.model.changed(channels=layout.channels, passband=layout.passband),
        filter=ContinuousFilter(sections=sections.tolist(), zero_phase=manifest.filter.zero_phase),
        adaptation=day and _reference_for(day, kept, shorter),
        signal=signal and for_any_amplifier(signal, kept, layout),
    )
    return changed, InferenceModule(fit.decoder, None)


def carrying_matrix(manifest: Manifest, windows: Windows) -> Array | None:
    """Return the matrix that gives the windows the training covariance, if there is one."""
    if (day := manifest.adaptation) is None:
        return None
    alive, covariances = sampled_covariances(
        lambda row: windows[row][0], np.arange(len(windows)), day.band, manifest.sfreq
    )
    if not len(alive):
        return None
    plane, today = TangentPlane(np.array(day.covariance)), mean_covariance(covariances)
    # Adaptation corrects for an average reference itself, and this matrix would hide it.
    return (
        None if plane.is_averaged(today) else (plane.root @ inverse_root(today)).astype(np.float32)
    )


def how_it_reads(manifest: Manifest, *, adapts: bool) -> str:
    layout = manifest.layout
    how = "adapts as it goes" if adapts else "is aligned on the whole recording"
    return (
        f"The checkpoint reads {listing(layout.channels, 4)} from {layout.tmin:.2g} to "
        f"{layout.tmax:.2g} s after a cue, and {how}, without labels."
    )


def window_of_epochs(manifest: Manifest, epochs: mne.BaseEpochs) -> Window | None:
    """Return the checkpoint's window for these epochs, or None if its own window fits."""
    # An EpochsArray starts at zero by default, which says nothing about the time of the cue.
    first = 0.0
    if isinstance(epochs, mne.EpochsArray) and not epochs.tmin:
        is_as_long = abs(epochs.tmax * manifest.sfreq - manifest.n_times) <= 2
        first = manifest.tmin if is_as_long else 0.0
    return _window_within(manifest, first + epochs.tmin, first + epochs.tmax)


def _window_within(manifest: Manifest, first: float, last: float) -> Window | None:
    """Return the checkpoint's window for trials of this span, or None if its own one fits."""
    own, about, slack = manifest.layout, manifest.pretrained, 1.5 / manifest.sfreq
    fits = first <= own.tmin + slack and own.tmax <= last + slack
    if about is None or about.window_is_chosen or fits:
        return None
    stop = min(last, max(first, own.tmin) + own.tmax - own.tmin)
    return max(first, min(own.tmin, stop - about.shortest)), stop


def window_of_trials(manifest: Manifest, recording: Recording, reader: CueReader) -> Window | None:
    """Return a shorter window if the recording's trials end before the checkpoint's window does."""
    cues = {name: set[str]() for name in manifest.outputs}
    for event in recording.events:
        if (cue := reader.read(event)) and cue.label:
            cues[cue.label].add(event.label)
    task = ClassTask.model_construct(classes={name: tuple(own) for name, own in cues.items()})
    first, last = recording.window or (0.0, np.inf)
    return _window_within(manifest, first, min(last, end_of_trials(task, [recording])))


def require_window(manifest: Manifest, window: Window) -> None:
    """Refuse a window that is too short for the checkpoint, or too far from the cue."""
    assert manifest.pretrained is not None
    (start, stop), about, own = window, manifest.pretrained, manifest.layout
    if not (_SPAN[0] <= start <= stop - about.shortest + 2 / own.sfreq and stop <= _SPAN[1]):
        raise UserError(
            f"{about.name} needs a window of at least {about.shortest:g} s, between {_SPAN[0]:g} "
            f"and {_SPAN[1]:g} s from the cue, but this one runs from {start:.3g} to {stop:.3g} s.",
            f"The checkpoint was trained on {own.tmin:g} to {own.tmax:g} s. For shorter trials, "
            "train a model of your own.",
        )


def require_its_classes(manifest: Manifest, recording: Recording) -> None:
    """Refuse a recording whose cues ask for other movements than the checkpoint knows."""
    assert manifest.pretrained is not None
    classes = guess_classes([recording.events]).classes
    events = list(recording.events)
    if physionet := physionet_task([Path(recording.origin).name]):
        classes = list(physionet[1])
        events = [Event(0, name) for name in classes]
    if len(classes) < 2 or len(set(classes_known(manifest, events).values())) > 1:
        return
    name, outputs = manifest.pretrained.name, manifest.outputs
    others = [
        f"`rolandic predict {other}` knows them. "
        for other, one in shipped_manifests().items()
        if len(set(classes_known(one, events).values())) > 1
    ]
    raise UserError(
        f"{name} decodes {' against '.join(outputs)}, but the classes of {recording.origin} seem "
        f"to be {listing(classes)}.",
        f"{''.join(others)}If these are the checkpoint's classes under other names, add --label "
        f"MARKER={outputs[0]} and --label MARKER={outputs[1]}. To learn other classes from "
        f"labelled trials, use `rolandic train init={name}`. To ignore the cues, add --slide.",
    )


def classes_known(manifest: Manifest, events: Sequence[Event]) -> Mapping[str, str]:
    """Return the checkpoint's class for each label among the events that it knows."""
    reader = CueReader(manifest)
    cues = ((event.label, reader.read(event)) for event in reader.own_events(events))
    return {label: cue.label for label, cue in cues if cue and cue.label}


def _layout(
    manifest: Manifest, cap: Sequence[str] | None, sfreq: float | None, window: Window | None
) -> Layout:
    assert manifest.pretrained is not None
    own, name = manifest.layout, manifest.pretrained.name
    channels = own.channels if cap is None else channels_read(manifest, cap)
    if not channels:
        given = listing(standard_names(cap or ()), 24) or "no usable scalp channel"
        raise UserError(
            f"{name} needs a usable EEG channel over the motor cortex on each side, at mirrored "
            f"positions, but it was given {given}.",
            "C3, Cz and C4 are enough. The checkpoint knows these channel names: "
            f"{listing(own.channels, 64)}. If your file does not name its electrodes, name them "
            "with --channel-names. For another cap, train a model of your own, as "
            "`rolandic inspect` suggests.",
        )
    sfreq = own.sfreq if sfreq is None else sfreq
    if not _RATES[0] <= sfreq <= _RATES[1]:
        raise UserError(
            f"{name} reads rates from {_RATES[0]:g} to {_RATES[1]:g} Hz, and not {sfreq:g} Hz.",
            "Give the sampling rate of the windows that the model will decode.",
        )
    start, stop = window or (own.tmin, own.tmax)
    require_window(manifest, (start, stop))
    if sfreq == own.sfreq and window is None:
        return own.changed(channels=channels)
    first = round(start * sfreq)
    low, high = own.passband
    return own.changed(
        channels=channels,
        sfreq=float(sfreq),
        n_times=round(stop * sfreq) - first + 1,
        tmin=first / sfreq,
        passband=(low, sfreq / 2 if high == own.sfreq / 2 else high),
    )


def _reference_for(
    trained: ReferenceStatistics, kept: list[int], shorter: float
) -> ReferenceStatistics:
    """Return the statistics for the `kept` channels, and for windows `shorter` times shorter."""
    narrowed = LaterDay.of(trained, kept, range(len(trained.logit_centre)), kept, len(kept)).before
    return narrowed.changed(scatter=narrowed.scatter * shorter)
