"""`rolandic.load`, which opens a saved folder or an ONNX file for decoding.

The model converts a recording to the channels, units, rate and filters of its training. It
withholds its decision on a signal that is unlike the training signal, and says why.
"""

import logging
import os
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import mne
import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.common.risks import accepted_in_python
from rolandic.common.shipped import model_path
from rolandic.data.mne_raw import channel_facts, from_raw, to_raw, with_projectors
from rolandic.data.preprocessing.conform import at_rate, scaled
from rolandic.data.preprocessing.epochs import Use, array_trials, epoch_trials, undecided
from rolandic.data.preprocessing.intake import fitted_channels, note_resampling, screened
from rolandic.data.preprocessing.options import filtered_signal
from rolandic.data.quality.checks import check_amplitude
from rolandic.data.quality.likeness import SignalCheck, Unlike
from rolandic.data.recording import Recording
from rolandic.data.windows import Windows, take_windows
from rolandic.deploy.checkpoint_file import is_checkpoint
from rolandic.deploy.manifest import Manifest, not_a_model
from rolandic.deploy.model_folder import read_folder
from rolandic.deploy.pretrained import (
    Window,
    can_be_carried,
    carried_over,
    channels_read,
    opened_for,
    usable_channels,
    window_of_epochs,
)
from rolandic.models.own_config import MANIFEST
from rolandic.signal.adaptation import Adapter

if TYPE_CHECKING:
    from torch import nn

    from rolandic.deploy.inference_module import InferenceModule
    from rolandic.deploy.onnx_file import OnnxGraph

log = logging.getLogger(__name__)

UNLIKE = "unlike the training signal"
_CAP = "Check that the cap is on, and that its reference and ground have contact."
_VALUES_IN_A_BATCH = 2**19


class SavedModel:
    """A trained decoder, as `load` returns it.

    Like the ONNX graph, the model takes windows to which the continuous filters have already been
    applied. To get such windows, cut the trials from `preprocess(raw)`.

    A trial gets a warning and no decision if it has a flat or railed stretch, or if its signal is
    unlike the training signal. Such a trial has equal probabilities, the class `""`, or NaN
    coordinates.

    Attributes
    ----------
    manifest : Manifest
        Describes the model's `channels`, `sfreq`, `n_times`, `tmin`, `goal` and `outputs`, and how
        it was trained.
    """

    adapting = False

    def __init__(
        self,
        manifest: Manifest,
        engine: Callable[[Array], Array],
        opened: "InferenceModule | OnnxGraph | None" = None,  # the module or graph of the engine
    ) -> None:
        self.manifest, self._opened = manifest, opened
        self._check = None
        if manifest.checked_signal is not None:
            self._check = SignalCheck(manifest.checked_signal, adapting=self.adapting)
        self._engine = engine
        self._has_warned = False
        self._carried: dict[Hashable, SavedModel] = {}

    def __repr__(self) -> str:
        manifest = self.manifest
        return (
            f"<{manifest.model.name}: {len(manifest.channels)} channels x {manifest.n_times} "
            f"samples at {manifest.sfreq:g} Hz -> {', '.join(manifest.outputs)}>"
        )

    def predict(
        self, trials: ArrayLike | mne.BaseEpochs, channels: Sequence[str] | None = None
    ) -> Array:
        """Decode trials.

        Parameters
        ----------
        trials : mne.Epochs or array
            Epochs, or `(n_trials, n_chans, n_times)` in microvolts.
        channels : sequence of str, optional
            The channel names of an array, if they differ from `manifest.channels`.

        Returns
        -------
        array
            Class names `(n_trials,)`, or coordinates `(n_trials, n_outputs)`.
        """
        predictions, left_out = self._decide_trials(trials, channels)
        if self.manifest.goal == "coordinates":
            return predictions
        return np.where(left_out, "", np.array(self.manifest.outputs)[predictions.argmax(axis=1)])

    def predict_proba(
        self, trials: ArrayLike | mne.BaseEpochs, channels: Sequence[str] | None = None
    ) -> Array:
        """Return the probability of each class for each trial.

        Parameters
        ----------
        trials : mne.Epochs or array
            Epochs, or `(n_trials, n_chans, n_times)` in microvolts.
        channels : sequence of str, optional
            The channel names of an array, if they differ from `manifest.channels`.

        Returns
        -------
        array
            `(n_trials, n_classes)`, in the order of `manifest.outputs`.
        """
        if self.manifest.goal == "coordinates":
            raise UserError("this model decodes coordinates, not classes.", "Use predict.")
        return self._decide_trials(trials, channels)[0]

    def features(
        self, trials: ArrayLike | mne.BaseEpochs, channels: Sequence[str] | None = None
    ) -> Array:
        """Return the input of the model's last layer for each trial.

        The trials are checked as in `predict`. A trial without a decision has NaN features.

        Parameters
        ----------
        trials : mne.Epochs or array
            Epochs, or `(n_trials, n_chans, n_times)` in microvolts.
        channels : sequence of str, optional
            The channel names of an array, if they differ from `manifest.channels`.

        Returns
        -------
        array
            `(n_trials, n_features)`.
        """
        if (suited := self._for_trials(trials, channels)) is not self:
            return suited.features(trials, channels)
        compute = self._unadapted("features").features
        windows, live, left_out = self._taken(trials, channels)
        unlike = self._check(windows[live]) if self._check else {}
        self._withhold(unlike, live, left_out)
        noise = np.random.default_rng(0).standard_normal((1, *windows.shape[1:]), np.float32)
        width = compute(noise).shape[1]
        features = np.full((len(windows), width), np.nan, np.float32)
        features[~left_out] = self._in_batches(compute, windows[~left_out], width)
        return features

    @cached_property
    def module(self) -> "nn.Module":
        """A copy of the torch module, in eval mode, for a model of a built-in family.

        The module maps windows `(batch, n_chans, n_times)` in microvolts, on `manifest.channels`,
        to logits or coordinates. It does not check its input. If a cleaning matrix or a front end
        (alignment or resampling) comes first, the family's own module is the attribute `decoder`.
        """
        if not hasattr(opened := self._unadapted("module"), "scoring_module"):
            raise UserError(
                f"{self.manifest.model.name} runs as an ONNX graph, so it has no torch module.",
                "Load the folder of a built-in model. For a network of your own, build it and load "
                "the folder's safetensors file.",
            )
        return opened.scoring_module()

    def adapted(self, step: float | None = None) -> "SavedModel":
        """Return a model that adapts to one session without labels. This model is not changed.

        The new model updates itself with every window that it decodes. Give it each window once, in
        the order of recording, and call `adapted` again for each new session.

        Parameters
        ----------
        step : float, optional
            The seconds between sliding windows. Without it, the windows are cued trials.

        References
        ----------
        He and Wu (2020), for the alignment.
        """
        manifest = self.manifest
        if manifest.goal != "classes":
            raise UserError(
                "adaptation is for models of classes, and this one decodes coordinates.",
                "Use it without adaptation, or recalibrate it with `rolandic train init=MODEL`.",
            )
        if step is not None and not 0 < step < np.inf:
            raise UserError(f"step is {step}.", "Give the seconds between two sliding windows.")
        if manifest.adaptation is None and not self._has_warned:
            self._has_warned = True
            log.warning(
                "This model keeps no record of its training trials (models of format 1 never do). "
                "Adaptation therefore only re-centres the output on cued trials, and does not "
                "change sliding windows. Train the model again to have its input aligned too."
            )
        return _AdaptedModel(self, step)

    def adapted_behind(self, matrix: Array | None, step: float | None = None) -> "SavedModel":
        """Return a model like `adapted`, which first multiplies each window by this matrix."""
        return _AdaptedModel(self, step, matrix)

    def preprocess(self, raw: mne.io.BaseRaw) -> mne.io.RawArray:
        """Return a copy of `raw` with the model's channels, rate and continuous filters.

        The copy keeps the times, annotations and montage. Projectors are applied, and channels that
        are flat or marked as bad are interpolated. Flat, railed or missing stretches are annotated
        as bad.

        Parameters
        ----------
        raw : mne.io.Raw
            A continuous recording, as it was recorded.
        """
        recording, manifest = from_raw(with_projectors(raw), "the recording"), self.manifest
        if manifest.pretrained:
            manifest = self.on_cap(usable_channels(recording)).manifest
        return to_raw(filtered_for(manifest, recording), raw, manifest.model.passband)

    def on_cap(self, channels: Sequence[str], window: Window | None = None) -> "SavedModel":
        """Return a pretrained checkpoint for these channels, or any other model unchanged."""
        if (key := (tuple(channels), window)) not in self._carried:
            self._carried[key] = self._carried_over(channels, window)
        return self._carried[key]

    def _carried_over(self, channels: Sequence[str], window: Window | None) -> "SavedModel":
        if not can_be_carried(self._opened, self.manifest):
            return self
        # An array without names has its rows in the checkpoint's order, whatever the cap's is.
        read = sorted(channels_read(self.manifest, channels), key=self.manifest.channels.index)
        manifest, module = carried_over(self.manifest, self._opened, read or channels, None, window)
        return self if module is self._opened else SavedModel(manifest, module.answer, module)

    def _for_trials(
        self, trials: ArrayLike | mne.BaseEpochs, channels: Sequence[str] | None
    ) -> "SavedModel":
        if self.manifest.pretrained is None:
            return self
        if not isinstance(trials, mne.BaseEpochs):
            return self if channels is None else self.on_cap(channels)
        facts = channel_facts(trials.info)[1]
        sound = [name for name in facts["channels"] if name not in facts["bads"]]
        return self.on_cap(sound, window_of_epochs(self.manifest, trials))

    def answer(self, windows: Windows) -> Array:
        """Return probabilities or coordinates (windows, outputs), without checking the windows."""
        return self._in_batches(self._engine, windows, len(self.manifest.outputs))

    def decide(self, windows: Windows) -> tuple[Array, dict[int, Unlike]]:
        """Return `answer` with NaN for windows unlike the training signal, and the reasons."""
        unlike = self._check(windows) if self._check else {}
        if not unlike:
            return self.answer(windows), unlike
        answers = np.full((len(windows), len(self.manifest.outputs)), np.nan, np.float32)
        sound = np.delete(np.arange(len(windows)), list(unlike))
        answers[sound] = self.answer(take_windows(windows, sound))
        return answers, unlike

    def _decide_trials(
        self, trials: ArrayLike | mne.BaseEpochs, channels: Sequence[str] | None
    ) -> tuple[Array, Array]:
        """Return the predictions, and a mask of the trials that have no decision."""
        if (suited := self._for_trials(trials, channels)) is not self:
            return suited._decide_trials(trials, channels)
        windows, live, left_out = self._taken(trials, channels)
        answers = np.zeros((len(windows), len(self.manifest.outputs)), np.float32)
        answers[live], unlike = self.decide(windows[live])
        self._withhold(unlike, live, left_out)
        return undecided(answers, left_out, self.manifest.goal), left_out

    def _taken(
        self, trials: ArrayLike | mne.BaseEpochs, channels: Sequence[str] | None
    ) -> tuple[Array, Array, Array]:
        """Return the model's windows, the indices of the usable ones, and a mask of the others."""
        manifest = self.manifest
        layout = manifest.layout.changed(channels=manifest.channels)
        use: Use = "as_they_are" if manifest.takes_any_signal else "predict"
        remedy = "Cut the trials from `model.preprocess(raw)`, which filters as training did."
        if isinstance(trials, mne.BaseEpochs):
            windows, dead, _ = epoch_trials(layout, trials, use, remedy)
        else:
            windows, dead, _ = array_trials(layout, trials, channels, use, remedy)
        return windows, np.flatnonzero(~dead), dead.copy()

    def _withhold(self, unlike: dict[int, Unlike], live: Array, left_out: Array) -> None:
        """Mark the trials that are unlike the training signal as left out, and warn of them."""
        if unlike:
            left_out[rows := live[list(unlike)]] = True
            cause, remedy = explain(unlike.values(), self.manifest, self.adapting, in_python=True)
            log.warning(
                f"No decision on {len(rows)} trial(s), at the indices {listing(rows)}, whose "
                f"signal is {UNLIKE}: {cause}. {remedy}"
            )

    def _in_batches(self, compute: Callable[[Array], Array], windows: Windows, width: int) -> Array:
        manifest = self.manifest
        size = max(1, _VALUES_IN_A_BATCH // (len(manifest.channels) * manifest.n_times))
        rows = np.empty((len(windows), width), np.float32)
        for start in range(0, len(windows), size):
            rows[start : start + size] = compute(windows[start : start + size])
        return rows

    def _unadapted(self, wanted: str) -> "InferenceModule | OnnxGraph":
        if self._opened is None:
            raise UserError(
                f"an adapted model has no fixed `{wanted}`, since it changes with every window.",
                "Use the model that `load` returned instead.",
            )
        return self._opened


class _AdaptedModel(SavedModel):
    adapting = True

    def __init__(self, plain: SavedModel, step: float | None, matrix: Array | None = None) -> None:
        manifest = plain.manifest
        adapter = Adapter(plain._engine, manifest.adaptation, manifest.sfreq, step)
        super().__init__(manifest, adapter if matrix is None else lambda x: adapter(matrix @ x))
        self._plain, self._step = plain, step
        self._pools = ThreadpoolController().select(user_api="blas")

    def adapted(self, step: float | None = None) -> SavedModel:
        return self._plain.adapted(step)

    def _carried_over(self, channels: Sequence[str], window: Window | None) -> SavedModel:
        plain = self._plain.on_cap(channels, window)
        return self if plain is self._plain else plain.adapted(self._step)

    def answer(self, windows: Windows) -> Array:
        # On such small matrices, threads that wait for each other cost many milliseconds.
        with self._pools.limit(limits=1):
            return super().answer(windows)


def load(
    path: str | os.PathLike[str], *, accept: Sequence[str] = (), window: Window | None = None
) -> SavedModel:
    """Open a saved model from any release. Loading never runs code from the file.

    Parameters
    ----------
    path : path
        A folder from `train` or `save`, or an ONNX file from `export`. An ONNX file needs no torch.
        You can also give the name of a pretrained checkpoint, such as `"left_right"`, which works
        with other caps too.
    accept : sequence of str
        With `["signal"]`, the model also decides on a signal that is unlike the training signal.
    window : (float, float), optional
        For a pretrained checkpoint, another window to decode, in seconds from the cue.

    Returns
    -------
    SavedModel
        The decoder.
    """
    accepted = accepted_in_python(accept, "signal")
    manifest, opened = opened_for(*_opened(model_path(path)), window=window)
    return SavedModel(manifest.accepting(accepted), opened.answer, opened)


def _opened(where: Path) -> tuple[Manifest, "InferenceModule | OnnxGraph"]:
    if not where.exists():
        raise not_a_model(where, "there is no such file or folder")
    if where.is_dir() or is_checkpoint(where):
        return read_folder(where)
    if where.name == MANIFEST or where.suffix.lower() == ".safetensors":
        raise not_a_model(where, "it is at most one part of a model's folder")
    if where.suffix == ".json" and where.with_suffix(".onnx").exists():
        raise not_a_model(where, f"it is only the manifest of {where.with_suffix('.onnx').name}")
    from rolandic.deploy.onnx_file import read_onnx

    return read_onnx(where)


def filtered_for(manifest: Manifest, recording: Recording, scale: float = 1.0) -> Recording:
    """Return the recording preprocessed for the model. `scale` has already been applied."""
    remedy = "The model needs every channel that it was trained on; `rolandic inspect` lists them."
    notes: list[str] = []
    picked = fitted_channels(
        recording, manifest.channels, remedy, notes, as_they_are=manifest.takes_any_signal
    )
    picked = screened(_in_microvolts(picked, scale, manifest.training.scale), notes)
    for note in notes:
        log.warning(note)
    note_resampling(recording.origin, recording.sfreq, manifest.sfreq)
    picked = at_rate(picked, manifest.sfreq)
    cascade, zero_phase = manifest.filter.cascade, manifest.filter.zero_phase
    return replace(picked, signal=filtered_signal(picked, cascade, zero_phase=zero_phase))


def _in_microvolts(recording: Recording, scale: float, scale_in_training: float) -> Recording:
    """Check the amplitude, and apply the training files' scale if that makes it plausible."""
    try:
        check_amplitude(recording, scale, "--scale")
    except UserError as refusal:
        if scale != 1:
            raise
        recording = scaled(recording, scale_in_training)
        try:
            check_amplitude(recording)
        except UserError:
            raise refusal from None
        log.warning(f"{recording.origin}: scaled by {scale_in_training:g}, as in training.")
    return recording


def explain(
    verdicts: Collection[Unlike], manifest: Manifest, adapting: bool, *, in_python: bool = False
) -> tuple[str, str]:
    """Return the commonest cause among some withheld windows, and its remedy."""
    measure = Counter(one.measure for one in verdicts).most_common(1)[0][0]
    alike = [one for one in verdicts if one.measure == measure]
    factor = float(np.median([one.factor for one in alike]))
    channel = manifest.model.channels[Counter(one.channel for one in alike).most_common(1)[0][0]]
    size = (
        f"{factor:.3g} times as large as" if factor > 1 else f"{1 / factor:.3g} times smaller than"
    )
    if measure == "level":
        cause, remedy = f"its amplitude is {size} in training", f"{_CAP} Check the units too."
        if manifest.goal == "classes" and not adapting:
            adapt = "adapted()" if in_python else "--adapt"
            remedy += f" If only the gain has changed, {adapt} corrects for it."
    elif measure in ("loudest", "quietest"):
        cause = f"{channel} is {size} in training, relative to the other channels"
        remedy = "Check that electrode. In a file, mark it as bad to have it interpolated."
    elif factor > 1:
        cause = "it looks like noise, without the correlations and rhythms of the training signal"
        remedy = f"{_CAP} Check the channels' names and order too."
    else:
        cause = "its channels are far more alike, or its waves far slower, than in training"
        remedy = f"{_CAP} Check for gel bridges between electrodes too."
    accept = 'load(..., accept=["signal"])' if in_python else "--accept signal"
    return cause, (
        f"{remedy} If the signal is correct, train again on such a signal. To decode it anyway, "
        f"use {accept}."
    )
