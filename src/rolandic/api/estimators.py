"""Any of our models as a scikit-learn estimator, for MOABB's evaluations and for pipelines."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, TypeAlias

import mne
import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.validation import check_consistent_length, check_is_fitted

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, unknown
from rolandic.config.models import model_in_python, warn_of_unused
from rolandic.data.channels import standard_names
from rolandic.data.fingerprints import Fingerprint
from rolandic.data.layout import Goal, Layout
from rolandic.data.preprocessing.epochs import (
    CheckedTrials,
    Use,
    array_trials,
    brain_channels,
    epoch_trials,
    facts_of_epochs,
    given_intake,
    require_enough,
    undecided,
)
from rolandic.data.quality.likeness import training_signal
from rolandic.data.trials import Trials
from rolandic.evaluation.adapted import reference_statistics
from rolandic.models.decoder import Split, predict_rows
from rolandic.training.fit import FitContext
from rolandic.training.lightning.devices import scoring_device
from rolandic.training.options import TrainerOptions

Windows: TypeAlias = Array | mne.BaseEpochs


class _Estimator(BaseEstimator):
    def __init__(
        self,
        model: str | Callable[..., Any] = "fbcnet",
        *,
        sfreq: float | None = None,
        options: Mapping[str, Any] | None = None,
        passband: tuple[float | None, float | None] | None = None,
        channels: Sequence[str] | None = None,
        tmin: float | None = None,
        seed: int = 0,
        device: str = "cpu",
    ) -> None:
        self.model = model
        self.sfreq = sfreq
        self.options = options
        self.passband = passband
        self.channels = channels
        self.tmin = tmin
        self.seed = seed
        self.device = device

    def _fit(self, X: Windows, targets: Array, outputs: Sequence[str], goal: Goal) -> Self:
        self._from_epochs = isinstance(X, mne.BaseEpochs)
        given = {name: getattr(self, name) for name in ("sfreq", "channels", "passband", "tmin")}
        given = {name: value for name, value in given.items() if value is not None}
        if "channels" in given:
            given["channels"] = standard_names(given["channels"])
        known = {**_recorded(X, given), "outputs": outputs, "goal": goal}
        # Later Epochs are matched to these, whatever the constructor calls their channels.
        self._input = Layout.parse(known if self._from_epochs else known | given, "")
        self._rows, layout = self._input.channels, Layout.parse(known | given, "")
        checked = self._checked(X, "fit")
        require_enough(checked, targets, layout)
        kept = [layout.channels[self._rows.index(name)] for name in checked.channels]
        self._input = self._input.changed(channels=checked.channels)
        layout = layout.changed(channels=tuple(kept))
        intake = given_intake(checked, targets, layout, X if self._from_epochs else None)
        windows = checked.windows
        if checked.dead.any():
            windows, targets = windows[~checked.dead], targets[~checked.dead]
        config = model_in_python(self.model, self.options or {}, goal=goal)
        trials = Trials.from_arrays(windows, targets, layout)
        context = FitContext(config, self.seed, _trainer_on(self.device))
        untrained = context.build(layout)
        warn_of_unused(untrained)
        everything = Split(np.arange(len(targets)), self.seed)
        context.check_fit(untrained, trials, everything)
        self.decoder_ = context.fit(trials, [everything], untrained).fits[0].decoder
        self.name_ = config.name
        # What `rolandic.save` records about the trials, of which it keeps only a few.
        trials = replace(trials, intake=intake)
        self.training_day_ = reference_statistics(self.decoder_, trials)
        self.training_signal_ = training_signal(trials)
        fingerprint = Fingerprint.of_trials(windows, layout.channels, layout.sfreq)
        self.trained_on_ = replace(
            trials, windows=windows[:0].copy(), fingerprint=fingerprint, _memo={}
        )
        return self

    def _checked(self, X: Windows, use: Use) -> CheckedTrials:
        layout, remedy = self._input, "Filter them, or correct `passband`."
        if not isinstance(X, mne.BaseEpochs):
            return array_trials(layout, X, self._rows, use, remedy)
        if not self._from_epochs:
            # The model was fitted on arrays, so what they left unspecified comes from the Epochs.
            if self.channels is None:
                names = brain_channels(X.info, with_marked=True)
                names = names if len(names) == len(self._rows) else brain_channels(X.info)
                if len(names) != len(self._rows):
                    raise UserError(
                        f"the model was fitted on {len(self._rows)} unnamed channels, but these "
                        f"epochs have {len(names)}.",
                        "Fit it on Epochs, or pass channels=...",
                    )
                read = tuple(names[self._rows.index(name)] for name in layout.channels)
                layout = layout.changed(channels=read)
            layout = layout.changed(tmin=X.tmin if self.tmin is None else self.tmin)
        return epoch_trials(layout, X, use, remedy)

    def _predictions(self, X: Windows) -> tuple[Array, Array]:
        """Return a row for each trial, and which trials are dead."""
        check_is_fitted(self)
        (windows, dead, _), layout = self._checked(X, "predict"), self.decoder_.layout
        trials = Trials.from_arrays(windows, np.zeros(len(windows)), layout)
        predictions = np.zeros((len(windows), layout.n_outputs), np.float32)
        if len(live := np.flatnonzero(~dead)):
            scorer = self.decoder_.scorer(scoring_device(_trainer_on(self.device)))
            found = predict_rows(scorer, trials, live)
            predictions = predictions.astype(found.dtype)
            predictions[live] = found
        return undecided(predictions, dead, layout.goal), dead


class Classifier(ClassifierMixin, _Estimator):
    """A scikit-learn classifier that fits any of rolandic's models, or your own network.

    At prediction, Epochs are matched to the training data by channel name, sampling rate and time.
    A flat or railed trial gets a warning and equal probabilities, and `fit` and `score` leave it
    out. `fit` also leaves out flat channels.

    Parameters
    ----------
    model : str, torch.nn.Module or its class
        A name from `rolandic list model`, or a network of your own, which is copied for the fit.
    sfreq : float, optional
        The sampling rate in Hz. Arrays need it.
    options : mapping, optional
        The model's own options and its recipe keys, such as `{"n_filters": 8, "lr": 0.01}`.
    passband : (float, float), optional
        The band in Hz to which an array has already been filtered. If it lies inside the model's
        own band, the model skips its band-pass filter.
    channels : sequence of str, optional
        The names of an array's channels.
    tmin : float, optional
        The time of an array's first sample, in seconds from the cue.
    seed : int
        The same seed gives the same fit on a CPU.
    device : str
        Where networks train and predict: `cpu`, `gpu`, `cuda`, `cuda:1`, `mps` or `auto`.

    Attributes
    ----------
    classes_ : array
        The sorted labels, `(n_classes,)`.
    decoder_ : torch.nn.Module
        The fitted module, from windows to logits. It is on the CPU.
    """

    def fit(self, X: Windows, y: Any) -> Self:
        """Train on all of these trials, and return the estimator.

        Parameters
        ----------
        X : mne.Epochs or array
            Epochs, or `(n_trials, n_chans, n_times)` in microvolts.
        y : array
            Labels of any kind, `(n_trials,)`.
        """
        self.classes_, targets = np.unique(np.asarray(y), return_inverse=True)
        if len(self.classes_) < 2:
            raise UserError("the trials contain only one class.", "Fit on at least two.")
        return self._fit(X, targets, [str(name) for name in self.classes_], "classes")

    def predict_proba(self, X: Windows) -> Array:
        """Return the probability of each class.

        Parameters
        ----------
        X : mne.Epochs or array
            Epochs, or `(n_trials, n_chans, n_times)` in microvolts.

        Returns
        -------
        array
            `(n_trials, n_classes)`, in the order of `classes_`.
        """
        return self._predictions(X)[0]

    def predict(self, X: Windows) -> Array:
        """Return the most probable class.

        Parameters
        ----------
        X : mne.Epochs or array
            Epochs, or `(n_trials, n_chans, n_times)` in microvolts.

        Returns
        -------
        array
            Labels, `(n_trials,)`.
        """
        best = self.predict_proba(X).argmax(axis=1)
        return np.asarray(self.classes_[best])

    def score(self, X: Windows, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy on the trials that are neither flat nor railed.

        Parameters
        ----------
        X : mne.Epochs or array
            Epochs, or `(n_trials, n_chans, n_times)` in microvolts.
        y : array
            Labels of any kind, `(n_trials,)`.
        sample_weight : array, optional
            `(n_trials,)`.
        """
        probabilities, dead = self._predictions(X)
        predictions = self.classes_[probabilities.argmax(axis=1)]
        return _score(accuracy_score, y, predictions, sample_weight, ~dead)


class Regressor(RegressorMixin, _Estimator):
    """A scikit-learn regressor that fits any of rolandic's models of coordinates.

    It takes the same parameters as `Classifier`, and also has the attribute `decoder_`. The windows
    must be in order of time, because a network uses the last block of them for validation. The
    prediction for a flat or railed window is NaN.
    """

    def fit(self, X: Windows, y: Any) -> Self:
        """Train on all of these windows, and return the estimator.

        Parameters
        ----------
        X : mne.Epochs or array
            Epochs, or `(n_trials, n_chans, n_times)` in microvolts.
        y : array
            Coordinates `(n_trials, n_outputs)`, or `(n_trials,)` for one.
        """
        targets = np.asarray(y, np.float32)
        self.target_shape_ = targets.shape[1:]
        columns = targets.reshape(len(targets), -1)
        return self._fit(X, columns, [str(axis) for axis in range(columns.shape[1])], "coordinates")

    def predict(self, X: Windows) -> Array:
        """Return the coordinates.

        Parameters
        ----------
        X : mne.Epochs or array
            Epochs, or `(n_trials, n_chans, n_times)` in microvolts.

        Returns
        -------
        array
            A row for each window, shaped and scaled like the `y` of `fit`.
        """
        return self._predictions(X)[0].reshape(-1, *self.target_shape_)

    def score(self, X: Windows, y: Any, sample_weight: Any = None) -> float:
        """Return the coefficient of determination on the windows that are neither flat nor railed.

        Parameters
        ----------
        X : mne.Epochs or array
            Epochs, or `(n_trials, n_chans, n_times)` in microvolts.
        y : array
            Coordinates `(n_trials, n_outputs)`, or `(n_trials,)` for one.
        sample_weight : array, optional
            `(n_trials,)`.
        """
        predictions, dead = self._predictions(X)
        return _score(r2_score, y, predictions, sample_weight, ~dead)


def _trainer_on(device: object) -> TrainerOptions:
    if not (found := re.fullmatch(r"(cpu|gpu|cuda|mps|auto)(?::(\d+))?", str(device))):
        raise unknown("device", device, ["cpu", "gpu", "cuda", "cuda:0", "mps", "auto"])
    kind, number = found.groups()
    is_named = number and kind in ("gpu", "cuda")
    options = TrainerOptions(accelerator=kind, devices=[int(number)] if is_named else 1)
    try:
        return TrainerOptions() if scoring_device(options).type == "cpu" else options
    except UserError:
        raise UserError(
            f"this machine has no device {device}.",
            'Use device="cpu". For a fitted estimator, call set_params(device="cpu").',
        ) from None


def _score(metric: Callable[..., float], y: Any, found: Array, weights: Any, live: Array) -> float:
    check_consistent_length(y, found)
    if not live.any():
        return np.nan
    weights = None if weights is None else np.asarray(weights)[live]
    return float(metric(np.asarray(y)[live], found[live], sample_weight=weights))


def _recorded(X: Windows, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the channels, rate and times that the trials themselves record."""
    if isinstance(X, mne.BaseEpochs):
        return facts_of_epochs(X)
    if len(shape := np.shape(X)) != 3:
        raise UserError("trials must be shaped (trials, channels, times).")
    if "sfreq" not in given:
        raise UserError("the sampling rate of an array is unknown.", "Pass sfreq=..., or Epochs.")
    return {"channels": [str(index) for index in range(shape[1])], "n_times": shape[2]}
