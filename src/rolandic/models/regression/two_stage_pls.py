"""LDA tells which arms move; that state's own PLS then gives every coordinate."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, cast

import numpy as np
import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor

from rolandic.analysis.model_tables import Tables, state_tables
from rolandic.common.arrays import Array, Indices
from rolandic.data.layout import Layout
from rolandic.data.tasks.arm_states import DEFAULT_THRESHOLD, StateRule, state_names
from rolandic.data.trials import Trials
from rolandic.models.decoder import ScoredFold
from rolandic.models.regression.cross_products import TrainingRows
from rolandic.models.regression.pls import BinCount, ComponentCount, Pls, feature_batches
from rolandic.models.regression.pls_solver import fit_pls
from rolandic.models.regression.scalogram import Features
from rolandic.signal.filters import Band

_NEVER = -1e9  # the logit of a state that training never saw


class TwoStagePls(Pls):
    """LDA picks the movement state, and that state's own PLS gives the coordinates.

    Parameters
    ----------
    switch
        `hard` takes the likeliest state's regression, and `blend` weighs them all by the states'
        probabilities.
    shrinkage
        The shrinkage of the LDA's covariance towards the identity.
    min_samples
        A state with fewer training windows uses the single-stage model, with a note.
    distance_threshold
        An arm moves while its distance from rest passes this share of the more active arm's 98th
        percentile.
    speed_threshold
        It also moves while its speed passes this share of that percentile of speed.
    """

    state_weight: Tensor  # (features, states)
    state_bias: Tensor  # (states,)
    rule: StateRule  # how the fit labelled its rows; decoding does not need it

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
        # Labelled afresh from the training rows: the states in `meta` have seen the test rows.
        positions, meta = trials.targets[data.rows], trials.meta.iloc[data.rows]
        self.rule = StateRule.fit(self.layout.outputs, positions, meta, *self.thresholds)
        labels = self.rule.label(positions, meta)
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
            observed.append(names[decoder.rule.label(trials.targets[fold.test], meta)])
            decoded.append(names[decoder.decoded_states(features, fold.test)])
        tested = trials.meta.iloc[np.concatenate([fold.test for fold in folds])]
        states = state_tables(tested, np.concatenate(observed), np.concatenate(decoded))
        return super().tables(trials, folds, shared) | states
