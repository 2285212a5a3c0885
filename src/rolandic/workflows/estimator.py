"""Any of our models as a scikit-learn estimator, for MOABB's evaluations and for pipelines."""

from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeAlias

import mne
import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.data.channels import standard_names
from rolandic.data.checks import PLAUSIBLE_AMPLITUDE
from rolandic.data.layout import Goal, Layout
from rolandic.data.trials import Trials
from rolandic.models.decoder import Split
from rolandic.models.registry import build_decoder
from rolandic.training.fit import fit_decoders, predict_rows
from rolandic.training.job import FitJob
from rolandic.workflows.presets import preset

Windows: TypeAlias = Array | mne.BaseEpochs


class _Estimator(BaseEstimator):
    def __init__(
        self,
        model: str = "fbcnet",
        *,
        sfreq: float | None = None,
        options: Mapping[str, Any] | None = None,
        passband: tuple[float | None, float | None] | None = None,
        channels: Sequence[str] | None = None,
        tmin: float | None = None,
        seed: int = 0,
    ) -> None:
        self.model = model
        self.sfreq = sfreq
        self.options = options
        self.passband = passband
        self.channels = channels
        self.tmin = tmin
        self.seed = seed

    def _fit(self, X: Windows, targets: Array, outputs: Sequence[str], goal: Goal) -> Self:
        windows = _microvolts(X)
        if len(windows) != len(targets):
            raise UserError(f"there are {len(windows)} trials but {len(targets)} targets.")
        layout = Layout.parse(
            {**self._recorded(X), "n_times": windows.shape[2], "outputs": outputs, "goal": goal}, ""
        )
        config = {**preset("model", self.model), **(self.options or {})}
        job = FitJob(
            lambda: build_decoder(self.model, config, layout),
            Trials.from_arrays(windows, targets, layout),
            [Split(np.arange(len(targets)), self.seed)],
        )
        self.decoder_ = fit_decoders(job).fits[0].decoder
        return self

    def _recorded(self, X: Windows) -> dict[str, Any]:
        """What Epochs know about themselves, unless the constructor was told otherwise."""
        known: dict[str, Any]
        if isinstance(X, mne.BaseEpochs):
            band = X.info["highpass"] or None, X.info["lowpass"]
            known = {"sfreq": X.info["sfreq"], "channels": _names(X), "passband": band}
            known["tmin"] = X.tmin
        elif self.sfreq is None:
            raise UserError(
                "an array does not say its sampling rate.", "Pass sfreq=..., or Epochs."
            )
        else:
            known = {"channels": [str(index) for index in range(np.shape(X)[1])]}
        told = {name: getattr(self, name) for name in ("sfreq", "channels", "passband", "tmin")}
        known |= {name: value for name, value in told.items() if value is not None}
        return known | {"channels": standard_names(known["channels"])}

    def _answers(self, X: Windows) -> Array:
        check_is_fitted(self)
        windows, layout = _microvolts(X), self.decoder_.layout
        if windows.shape[1:] != (layout.n_chans, layout.n_times):
            raise UserError(
                f"the model was fitted on {layout.n_chans} channels x {layout.n_times} samples, "
                f"but these trials have {windows.shape[1]} x {windows.shape[2]}."
            )
        trials = Trials.from_arrays(windows, np.zeros(len(windows)), layout)
        return predict_rows(self.decoder_, trials, np.arange(len(windows)))


class Classifier(ClassifierMixin, _Estimator):
    """A model by its config name, on `mne.Epochs` or (trials, channels, times) in microvolts.

    `options` are the model's own, such as `{"n_filters": 8}`. Arrays need `sfreq`. `passband` says
    what filtering has left, so that a model does not apply the same band twice.
    """

    def fit(self, X: Windows, y: Any) -> Self:
        self.classes_, targets = np.unique(np.asarray(y), return_inverse=True)
        if len(self.classes_) < 2:
            raise UserError("the trials hold only one class.", "Fit on at least two.")
        return self._fit(X, targets, [str(name) for name in self.classes_], "classes")

    def predict_proba(self, X: Windows) -> Array:
        return self._answers(X)

    def predict(self, X: Windows) -> Array:
        best = self._answers(X).argmax(axis=1)
        return np.asarray(self.classes_[best])


class Regressor(RegressorMixin, _Estimator):
    """Like `Classifier`, for models of coordinates. Windows are taken to be in order of time."""

    def fit(self, X: Windows, y: Any) -> Self:
        targets = np.asarray(y, np.float32)
        self.target_shape_ = targets.shape[1:]
        columns = targets.reshape(len(targets), -1)
        return self._fit(X, columns, [str(axis) for axis in range(columns.shape[1])], "coordinates")

    def predict(self, X: Windows) -> Array:
        return self._answers(X).reshape(-1, *self.target_shape_)


def _names(epochs: mne.BaseEpochs) -> list[str]:
    return [epochs.ch_names[row] for row in mne.pick_types(epochs.info, eeg=True, ecog=True)]


def _microvolts(X: Windows) -> Array:
    windows = X.get_data(_names(X)) * 1e6 if isinstance(X, mne.BaseEpochs) else np.asarray(X)
    if windows.ndim != 3 or not np.isfinite(windows).all():
        raise UserError("trials must be finite and shaped (trials, channels, times).")
    if 0 < (amplitude := float(np.median(windows.std(axis=-1)))) < PLAUSIBLE_AMPLITUDE[0] / 100:
        raise UserError(
            f"the trials' typical amplitude is {amplitude:.2g}, which looks like volts.",
            "Arrays are in microvolts: multiply by 1e6, or pass mne.Epochs.",
        )
    return windows.astype(np.float32)
