"""One PLS regression from the scalogram to every coordinate."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from rolandic.analysis.contributions import contribution_table
from rolandic.analysis.model_tables import Tables
from rolandic.analysis.window_spectrum import window_spectrum
from rolandic.common.arrays import Indices
from rolandic.data.layout import Goal, Layout
from rolandic.data.overlap import Overlap
from rolandic.data.trials import Trials
from rolandic.models.decoder import ClosedFormDecoder, ScoredFold, Split
from rolandic.models.regression.cross_products import TrainingRows, row_batches
from rolandic.models.regression.pls_solver import Regression, fit_pls
from rolandic.models.regression.scalogram import Features, Scalogram
from rolandic.signal.filters import Band

_ROWS_TO_SCORE_AT_ONCE = 2048

BinCount = Annotated[int, Field(ge=1, le=100)]
ComponentCount = Annotated[int, Field(ge=1, le=5000)]


class Pls(ClosedFormDecoder):
    """One partial least squares regression from a scalogram to all coordinates.

    Parameters
    ----------
    n_components
        The number of components. Without it, three contiguous inner folds choose. A fit stops early
        once only rounding error is left, and `folds.csv` has the number used.
    max_components
        The most that the inner folds may choose.
    band
        The scalogram's lowest and highest frequency in Hz.
    n_frequencies
        The number of wavelets in that band.
    n_lags
        The segments into which the window is cut, each with its own amplitudes.
    """

    goals: ClassVar[tuple[Goal, ...]] = ("coordinates",)

    mean: Tensor  # (features,)
    scale: Tensor  # (features,)
    weight: Tensor  # (states, features, outputs)
    bias: Tensor  # (states, outputs)

    def __init__(
        self,
        layout: Layout,
        n_components: ComponentCount | None = None,
        max_components: ComponentCount = 100,
        band: Band = (10.0, 110.0),
        n_frequencies: BinCount = 10,
        n_lags: BinCount = 5,
    ) -> None:
        super().__init__(layout)
        self.n_components, self.max_components = n_components, max_components
        if n_components is not None:
            self.unused.add("max_components")
        self.scalogram = Scalogram(layout, band, n_frequencies, n_lags)
        half = (band[1] - band[0]) / max(1, n_frequencies - 1) / 2
        bins = [(max(0, round(f - half)), round(f + half)) for f in self.scalogram.frequencies]
        self.notes += layout.empty_band_notes(bins)
        n_features, n_states = self.scalogram.n_features, len(self.states)
        self.register_buffer("mean", torch.zeros(n_features))
        self.register_buffer("scale", torch.ones(n_features))
        self.register_buffer("weight", torch.zeros(n_states, n_features, layout.n_outputs))
        self.register_buffer("bias", torch.zeros(n_states, layout.n_outputs))

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the movement states, each of which has its own regression."""
        return ("all",)

    def features(self, windows: Tensor) -> Tensor:
        return self.scalogram(windows)

    def standardised(self, features: Tensor) -> Tensor:
        return (features - self.mean) / self.scale

    def decide(self, features: Tensor) -> Tensor:
        return self.standardised(features) @ self.weight[0] + self.bias[0]

    def prepare(self, trials: Trials, splits: Sequence[Split]) -> Features:
        key = ("scalogram", self.scalogram.shape, *self.scalogram.frequencies)
        return trials.remember(key, lambda: self.scalogram.of_all(trials.windows))

    def fit(self, shared: Features, trials: Trials, split: Split) -> None:
        data = TrainingRows(shared, trials.targets, np.sort(split.train), Overlap.of(trials))
        self.mean = torch.tensor(data.mean[: data.n_features])
        self.scale = torch.tensor(data.scale[: data.n_features])
        self.solve(data, trials)

    def solve(self, data: TrainingRows, trials: Trials) -> None:
        regression, _ = fit_pls(data, data.rows, self.n_components, self.max_components)
        self.keep(0, regression, "components")

    def keep(self, state: int, regression: Regression, column: str) -> None:
        self.weight[state] = torch.from_numpy(regression.weight)
        self.bias[state] = torch.from_numpy(regression.bias)
        self.selected[column] = regression.n_components

    def score(self, shared: Features, rows: Indices) -> Tensor:
        return torch.cat([self.decide(batch) for batch in feature_batches(shared, rows)])

    def tables(self, trials: Trials, folds: Sequence[ScoredFold], shared: Any) -> Tables:
        weights = np.stack([fold.decoder.get_buffer("weight").numpy() for fold in folds])
        scalogram = self.scalogram
        contributions = contribution_table(
            weights.reshape(len(folds), len(self.states), *scalogram.shape, -1),
            self.states,
            scalogram.lags,
            self.layout.channels,
            scalogram.frequencies,
        )
        tested = np.unique(np.concatenate([fold.test for fold in folds]))
        return {"contributions": contributions, "spectra": window_spectrum(trials, tested)}


def feature_batches(features: Features, rows: Indices) -> Iterator[Tensor]:
    return (torch.from_numpy(features[part]) for part in row_batches(rows, _ROWS_TO_SCORE_AT_ONCE))
