"""`rolandic.load`: a saved folder or an ONNX file, ready to decode."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

import mne
import numpy as np
from numpy.typing import ArrayLike

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.data.mne_raw import from_raw
from rolandic.data.trials import SlidingWindows
from rolandic.runtime.intake import filtered_for
from rolandic.runtime.manifest import Manifest, not_a_model
from rolandic.runtime.model_folder import MANIFEST, read_folder
from rolandic.runtime.windows import checked_windows, epoch_windows

_VALUES_IN_A_BATCH = 2**19


class SavedModel:
    """A trained decoder. `manifest` gives its channels, rate, window and outputs.

    Trials are an array (trials, channels, times) in microvolts, or `mne.Epochs`. Like the ONNX
    graph, the model starts at the window: the continuous filters must have run, as they have in
    trials cut from `preprocess(raw)`.
    """

    def __init__(self, manifest: Manifest, engine: Callable[[Array], Array]) -> None:
        self.manifest = manifest
        self._engine = engine

    def __repr__(self) -> str:
        manifest = self.manifest
        return (
            f"<{manifest.model.name}: {len(manifest.channels)} channels x {manifest.n_times} "
            f"samples at {manifest.sfreq:g} Hz -> {', '.join(manifest.outputs)}>"
        )

    def predict(
        self, trials: ArrayLike | mne.BaseEpochs, channels: Sequence[str] | None = None
    ) -> Array:
        """Class names (trials,), or coordinates (trials, outputs).

        `channels` names an array's rows, where they are not `manifest.channels`.
        """
        answers = self.answer(self._windows(trials, channels))
        if self.manifest.goal == "coordinates":
            return answers
        return np.array(self.manifest.outputs)[answers.argmax(axis=1)]

    def predict_proba(
        self, trials: ArrayLike | mne.BaseEpochs, channels: Sequence[str] | None = None
    ) -> Array:
        """Probabilities (trials, classes), in the order of `manifest.outputs`."""
        if self.manifest.goal == "coordinates":
            raise UserError("this model decodes coordinates, not classes.", "Use predict.")
        return self.answer(self._windows(trials, channels))

    def preprocess(self, raw: mne.io.BaseRaw) -> mne.io.RawArray:
        """A copy of `raw` with the model's channels, rate and continuous filters."""
        recording = filtered_for(self.manifest, from_raw(raw, "the recording"))
        info = mne.create_info(list(recording.channels), recording.sfreq, list(recording.kinds))
        low, high = self.manifest.model.passband
        with info._unlock():  # MNE's own filters record their band in the same way
            info["highpass"], info["lowpass"] = low or 0.0, high or info["lowpass"]
        result = mne.io.RawArray(recording.signal.astype(np.float64) * 1e-6, info, verbose="error")
        notes = raw.annotations
        onsets = notes.onset - raw.first_time
        return result.set_annotations(mne.Annotations(onsets, notes.duration, notes.description))

    def answer(self, windows: Array | SlidingWindows) -> Array:
        """Probabilities or coordinates (windows, outputs) for float32 windows, unchecked."""
        manifest = self.manifest
        size = max(1, _VALUES_IN_A_BATCH // (len(manifest.channels) * manifest.n_times))
        answers = np.empty((len(windows), len(manifest.outputs)), np.float32)
        for start in range(0, len(windows), size):
            answers[start : start + size] = self._engine(windows[start : start + size])
        return answers

    def _windows(self, trials: ArrayLike | mne.BaseEpochs, channels: Sequence[str] | None) -> Array:
        if isinstance(trials, mne.BaseEpochs):
            return checked_windows(self.manifest, epoch_windows(self.manifest, trials))
        return checked_windows(self.manifest, trials, channels)


def load(path: str | os.PathLike[str]) -> SavedModel:
    """Open the `out` folder of `rolandic train`, or an ONNX file from `rolandic export`."""
    where = Path(path).expanduser()
    if not where.exists():
        raise not_a_model(where, "there is no such file or folder")
    if where.is_dir():
        manifest, pipeline = read_folder(where)
        return SavedModel(manifest, pipeline.answer)
    if where.name == MANIFEST or where.suffix == ".safetensors":
        raise not_a_model(where, "it is at most one part of a model's folder")
    from rolandic.runtime.onnx_file import read_onnx

    manifest, graph = read_onnx(where)
    return SavedModel(manifest, graph.answer)
