"""A scikit-learn pipeline as a decoder, from the user's own code or from one of MOABB's files."""

import copy
from functools import partial
from typing import Any, ClassVar

import mne
import numpy as np
import torch
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, ParameterGrid
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from torch import Tensor

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.common.settings import Texts
from rolandic.common.user_code import load_factory
from rolandic.data.layout import Goal, Layout
from rolandic.data.trials import Trials
from rolandic.models.decoder import ClosedFormDecoder, Split
from rolandic.models.window_filter import BandPass
from rolandic.signal.filters import Band

# These are the bands of MOABB's filter-bank imagery paradigms.
_BANK = ((8.0, 12.0), (12.0, 16.0), (16.0, 20.0), (20.0, 24.0), (24.0, 28.0), (28.0, 32.0))
_WANTS_EPOCHS = ("'numpy.ndarray' object has no attribute", "Epochs")


class SklearnPipeline(ClosedFormDecoder):
    """Your own scikit-learn estimator, which gets arrays (trials, channels, times) in microvolts.

    Parameters
    ----------
    factory
        The class or function that returns the estimator: `package.module:Name` or `file.py:Name`.
        The file is looked for beside the config.
    options
        The factory's keywords.
    band
        A zero-phase band-pass in Hz that is applied before the estimator. By default there is none.
    params
        Parameters that are set on the estimator. A model option of the form `STEP__OPTION` goes
        here, so that `select` can choose it.
    """

    goals: ClassVar[tuple[Goal, ...]] = ("classes", "coordinates")
    savable: ClassVar[bool] = False

    def __init__(
        self,
        layout: Layout,
        factory: str,
        options: dict[str, Any] | None = None,
        band: Band | None = None,
        params: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(layout)
        self.band_pass = BandPass(layout, band)
        make = load_factory(factory)
        try:
            self.estimator = clone(make(**(options or {})))
        except TypeError as error:
            raise UserError(
                f"{factory} gives no scikit-learn estimator: {error}",
                "It must take the model's `options` as keywords and return an estimator.",
            ) from None
        try:
            self.estimator.set_params(**(params or {}))
        except ValueError as error:
            raise UserError(
                str(error), "Name the pipeline's parameters in the form STEP__OPTION."
            ) from None

    def features(self, windows: Tensor) -> Tensor:
        filtered: Tensor = self.band_pass(windows)
        return filtered

    def seeded(self, seed: int) -> Any:
        """Return the estimator, with this seed wherever it has none."""
        unseeded = [
            name
            for name, value in self.estimator.get_params().items()
            if name.endswith("random_state") and value is None
        ]
        return self.estimator.set_params(**dict.fromkeys(unseeded, seed))

    def skip_search(self) -> None:
        """Replace a grid search by the grid's first point, so that the model's check is short."""
        if isinstance(self.estimator, GridSearchCV):
            first = ParameterGrid(self.estimator.param_grid)[0]
            self.estimator = self.estimator.estimator.set_params(**first)

    def fit(self, shared: Tensor, trials: Trials, split: Split) -> None:
        windows = shared[split.train].double().numpy()
        self.seeded(split.seed).fit(windows, trials.targets[split.train])

    def decide(self, features: Tensor) -> Tensor:
        windows = features.double().numpy()
        if self.layout.goal == "coordinates":
            scores = self.estimator.predict(windows).reshape(len(windows), -1)
        elif hasattr(self.estimator, "decision_function"):
            # Preferred, as in scikit-learn's own scorers: probabilities round to 0 and 1.
            scores = self.estimator.decision_function(windows)
            scores = np.stack([-scores, scores], axis=1) / 2 if scores.ndim == 1 else scores
        elif hasattr(self.estimator, "predict_proba"):
            if ((probabilities := self.estimator.predict_proba(windows)) < 0).any():
                raise UserError(
                    "the pipeline's predict_proba gives negative numbers.",
                    "Return probabilities from `predict_proba`, or logits from "
                    "`decision_function`.",
                )
            scores = np.log(np.maximum(probabilities, 1e-300))
        else:
            scores = np.eye(self.layout.n_outputs)[self.estimator.predict(windows)]
        return torch.as_tensor(scores)


def assembled(steps: list[dict[str, Any]]) -> Pipeline:
    from moabb.pipelines import create_pipeline_from_config

    try:
        return create_pipeline_from_config(copy.deepcopy(steps))
    except Exception as error:  # someone else's code may raise anything
        raise UserError(
            f"the pipeline cannot be built: {error}",
            "Correct its steps, or install the package that they name.",
        ) from None


class MoabbPipeline(SklearnPipeline):
    """A pipeline from one of MOABB's YAML files. `model=FILE.yml` selects this family.

    Its `param_grid` is read as the model's `select`.

    Parameters
    ----------
    pipeline
        The steps, each with a class as `name` and its module as `from`.
    paradigms
        The MOABB paradigms that the pipeline is for. At least one must be an imagery paradigm. If
        all of the imagery paradigms are filter banks, the pipeline gets MOABB's six bands in place
        of `band`.
    band
        A zero-phase band-pass in Hz in front of the pipeline.
    code
        A hash of the libraries that the steps use, so that results are recomputed when those
        change. It is filled in when the file is read.
    """

    goals: ClassVar[tuple[Goal, ...]] = ("classes",)

    def __init__(
        self,
        layout: Layout,
        pipeline: list[dict[str, Any]],
        paradigms: Texts = (),
        band: Band | None = (8.0, 32.0),
        code: str = "",
        params: dict[str, Any] | None = None,
    ) -> None:
        imagery = [name for name in paradigms if name.endswith("Imagery")]
        if paradigms and not imagery:
            raise UserError(
                f"the pipeline is for {listing(paradigms)}, and none of those is an imagery "
                "paradigm.",
                "If the pipeline also suits motor imagery, add MotorImagery to its `paradigms`.",
            )
        self.has_bank = bool(imagery) and all(name.startswith("FilterBank") for name in imagery)
        band = None if self.has_bank else band
        super().__init__(layout, f"{__name__}:assembled", {"steps": pipeline}, band, params)
        if self.has_bank:
            self.unused.add("band")
            if layout.sfreq <= 2 * _BANK[-1][1]:
                raise UserError(
                    f"the pipeline's filter bank needs a sampling rate above {2 * _BANK[-1][1]:g} "
                    f"Hz, but the data has {layout.sfreq:g} Hz.",
                    "Raise preprocess.resample, or leave it out.",
                )
            self.notes.append(
                "the filter bank is applied to each trial, whereas MOABB applies it to the whole "
                "recording."
            )

    def features(self, windows: Tensor) -> Tensor:
        if not self.has_bank:
            return super().features(windows)
        signal, sfreq = windows.double().numpy(), self.layout.sfreq
        bands = [
            mne.filter.filter_data(signal, sfreq, *band, method="iir", verbose="error")
            for band in _BANK
        ]
        return torch.from_numpy(np.stack(bands, axis=-1)).float()

    def fit(self, shared: Tensor, trials: Trials, split: Split) -> None:
        steps = self.estimator.steps
        try:
            super().fit(shared, trials, split)
        except (AttributeError, TypeError, ValueError) as error:
            # A file does not say that its steps need Epochs. Such steps fail on an array.
            if not any(sign in str(error) for sign in _WANTS_EPOCHS):
                raise
            as_epochs = FunctionTransformer(partial(_epochs, layout=self.layout))
            self.estimator = Pipeline([("as_epochs", as_epochs), *steps])
            super().fit(shared, trials, split)


def _epochs(windows: Array, layout: Layout) -> mne.EpochsArray:
    info = mne.create_info(list(layout.channels), layout.sfreq, "eeg")
    return mne.EpochsArray(windows * 1e-6, info, tmin=layout.tmin, verbose="error")
