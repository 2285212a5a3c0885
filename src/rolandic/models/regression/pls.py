"""Decoders that regress from the scalogram to every coordinate by partial least squares.

`Pls` has one regression. In `TwoStagePls`, LDA predicts which arms move, and each such movement
state has its own regression.
"""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any, ClassVar, Literal, cast

import numpy as np
import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor

from rolandic.analysis.model_tables import Tables, contribution_table, state_tables, window_spectrum
from rolandic.common.arrays import Array, Indices
from rolandic.data.layout import Goal, Layout
from rolandic.data.overlap import Overlap
from rolandic.data.tasks.arm_states import DEFAULT_THRESHOLD, StateRule, state_names
from rolandic.data.trials import Trials
from rolandic.models.decoder import ClosedFormDecoder, ScoredFold, Split
from rolandic.models.regression.pls_solver import Regression, TrainingRows, fit_pls, row_batches
from rolandic.models.regression.scalogram import Features, Scalogram
from rolandic.signal.filters import Band

_ROWS_TO_SCORE_AT_ONCE = 2048

BinCount = Annotated[int, Field(ge=1, le=100)]
ComponentCount = Annotated[int, Field(ge=1, le=5000)]

_NEVER = -1e9  # the logit of a state that training never saw


class Pls(ClosedFormDecoder):
    """One partial least squares regression from a scalogram to all coordinates.

    Parameters
    ----------
    n_components
        The number of components. By default it is chosen on three contiguous inner folds. A fit
        uses fewer components if only rounding error is left to explain, and `folds.csv` records the
        number that was used.
    max_components
        The largest number of components that the inner folds may choose.
    band
        The scalogram's lowest and highest frequency in Hz.
    n_frequencies
        The number of wavelets in that band.
    n_lags
        The number of segments into which the window is cut. Each segment has its own amplitudes.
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


class TwoStagePls(Pls):
    """LDA picks the movement state, and that state's own PLS gives the coordinates.

    Parameters
    ----------
    switch
        `hard` uses the regression of the most likely state. `blend` averages all regressions,
        weighted by the states' probabilities.
    shrinkage
        The shrinkage of the LDA's covariance towards the identity.
    min_samples
        A state with fewer training windows than this uses the single-stage model instead, and a
        note says so.
    distance_threshold
        An arm counts as moving while its distance from rest exceeds this share of a reference
        distance. The reference is the 98th percentile of the more active arm.
    speed_threshold
        An arm also counts as moving while its speed exceeds this share of the 98th percentile of
        the more active arm's speed.
    """

    state_weight: Tensor  # (features, states)
    state_bias: Tensor  # (states,)

    def __init__(
        self,
        layout: Layout,
        n_components: ComponentCount | None = None,
        max_components: ComponentCount = 100,
        band: Band = (10.0, 110.0),
        n_frequencies: BinCount = 10,
        n_lags: BinCount = 5,
        switch: Literal["hard", "blend"] = "hard",
        shrinkage: Annotated[float, Field(ge=0.001, le=1)] = 0.5,
        min_samples: PositiveInt = 100,
        distance_threshold: PositiveFloat = DEFAULT_THRESHOLD,
        speed_threshold: PositiveFloat = DEFAULT_THRESHOLD,
    ) -> None:
        super().__init__(layout, n_components, max_components, band, n_frequencies, n_lags)
        self.switch, self.shrinkage, self.min_samples = switch, shrinkage, min_samples
        self.thresholds = (distance_threshold, speed_threshold)
        n_states = len(self.states)
        self.register_buffer("state_weight", torch.zeros(self.scalogram.n_features, n_states))
        self.register_buffer("state_bias", torch.zeros(n_states))

    @property
    def states(self) -> tuple[str, ...]:
        return state_names(self.layout.outputs)

    def state_logits(self, standardised: Tensor) -> Tensor:
        return standardised @ self.state_weight + self.state_bias

    def decide(self, features: Tensor) -> Tensor:
        standardised = self.standardised(features)
        logits = self.state_logits(standardised)
        if self.switch == "hard":
            numbers = torch.arange(len(self.states), device=logits.device)
            shares = (logits.argmax(dim=1, keepdim=True) == numbers).to(logits.dtype)
        else:
            shares = logits.softmax(dim=1)
        predictions = [
            standardised @ self.weight[s] + self.bias[s] for s in range(len(self.states))
        ]
        return (torch.stack(predictions, dim=1) * shares[:, :, None]).sum(dim=1)

    def solve(self, data: TrainingRows, trials: Trials) -> None:
        positions, meta = trials.targets[data.rows], trials.meta.iloc[data.rows]
        labels = self._rule(trials, data.rows).label(positions, meta)
        counts = np.bincount(labels, minlength=len(self.states))
        scatter = np.zeros((data.n_features,) * 2, data.mean.dtype)
        means, single = [], None
        for state, name in enumerate(self.states):
            rows = data.rows[labels == state]
            if len(rows) >= self.min_samples:
                regression, products = fit_pls(data, rows, self.n_components, self.max_components)
            else:
                single = (
                    single or fit_pls(data, data.rows, self.n_components, self.max_components)[0]
                )
                regression, products = single, data.products(rows)
                self.notes.append(
                    f"the state '{name}' has fewer than {self.min_samples} training windows "
                    "(min_samples), so it falls back to the single-stage model."
                )
            self.keep(state, regression, f"components_{name}")
            scatter += products.centred[0]
            means.append(products.means[0])
        self._fit_classifier(scatter, np.stack(means), counts)

    def _rule(self, trials: Trials, train: Indices) -> StateRule:
        """Fit the state rule on the training rows. The states in `meta` depend on test rows."""
        rows = np.sort(train)
        positions, meta = trials.targets[rows], trials.meta.iloc[rows]
        return StateRule.fit(self.layout.outputs, positions, meta, *self.thresholds)

    def _fit_classifier(self, scatter: Array, means: Array, counts: Array) -> None:
        """Fit LDA to the scatter within states, shrunk towards the identity."""
        covariance = torch.from_numpy(scatter).mul_((1 - self.shrinkage) / counts.sum())
        covariance.diagonal().add_(self.shrinkage)
        centres = torch.from_numpy(means).T
        weight = torch.cholesky_solve(centres, torch.linalg.cholesky(covariance))
        priors = torch.from_numpy(counts / counts.sum()).log().clamp_min(_NEVER)
        self.state_weight.copy_(weight)
        self.state_bias.copy_(priors - (centres * weight).sum(dim=0) / 2)

    def decoded_states(self, features: Features, rows: Indices) -> Indices:
        batches = map(self.standardised, feature_batches(features, rows))
        return torch.cat([self.state_logits(batch).argmax(dim=1) for batch in batches]).numpy()

    def tables(self, trials: Trials, folds: Sequence[ScoredFold], shared: Any) -> Tables:
        features, names = self.prepare(trials, []), np.array(self.states)
        observed, decoded = [], []
        for fold in folds:
            decoder, meta = cast(TwoStagePls, fold.decoder), trials.meta.iloc[fold.test]
            rule = self._rule(trials, fold.train)
            observed.append(names[rule.label(trials.targets[fold.test], meta)])
            decoded.append(names[decoder.decoded_states(features, fold.test)])
        tested = trials.meta.iloc[np.concatenate([fold.test for fold in folds])]
        states = state_tables(tested, np.concatenate(observed), np.concatenate(decoded))
        return super().tables(trials, folds, shared) | states
