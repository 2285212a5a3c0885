"""When a training ends, and with which weights.

`two_stage` is the early stop and reset of Mane et al. (2021). Stage 1 trains until the validation
part stops improving. The reset returns to its best weights and optimiser state. Stage 2 trains on
all trials, until the former validation trials are fitted as well as the others were at the end of
stage 1. `early` is stage 1 alone, and `none` is a stage 1 that watches nothing.

The reset also rewinds the schedule. If the schedule decays to zero, stage 2 ends at the latest when
the schedule does.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import pandas as pd
import torch
from torch import Tensor

from rolandic.models.recipe import Recipe
from rolandic.training.recipe_parts import Performance

_CURVE = ("stage", "train_loss", "train_accuracy", "validation_loss", "validation_accuracy")
Weights = dict[str, Tensor]


class Trainee(Protocol):
    """The methods that stopping needs from a training loop."""

    def weights(self) -> Weights:
        """Return a copy of the weights and running statistics."""

    def set_weights(self, weights: Weights) -> None: ...

    def optimiser_state(self) -> Any:
        """Return a copy of the optimiser's and the schedule's state, as tensors and plain data."""

    def set_optimiser_state(self, state: Any) -> None: ...

    def training_loss(self) -> float:
        """Return the loss on the first stage's training trials, in eval mode."""

    def join_validation(self) -> None:
        """From now on, train on the validation trials too."""


class Stages:
    """The state of stopping. It is all tensors and plain data, so `vars` can save it."""

    def __init__(self) -> None:
        self.stage, self.epoch, self.done = 1, 0, False  # the epoch within the stage
        self.best_epoch, self.best_score, self.loss_to_reach = 0, -math.inf, 0.0
        self.n_steps, self.best_steps, self.last_step = 0, 0, math.inf  # the last of stage 2
        self.fewest_epochs = 0  # before which no patience runs out
        self.has_own_schedule = False  # of a LightningModule, which may span the first stage
        self.best: dict[str, Any] = {}
        self.recent: list[Weights] = []  # for averaging
        self.curve: list[tuple[float, ...]] = []

    def out_of_steps(self, recipe: Recipe, n_steps: int) -> bool:
        return n_steps >= ((recipe.max_steps or math.inf) if self.stage == 1 else self.last_step)

    def end_epoch(
        self,
        recipe: Recipe,
        trainee: Trainee,
        n_steps: int,
        trained: Performance,
        validated: Performance | None,
        before_first_ends: Callable[[], None] = lambda: None,
    ) -> None:
        seen = validated or Performance(math.nan, math.nan)
        self.epoch, self.n_steps = self.epoch + 1, n_steps
        row = (self.stage, trained.loss, trained.accuracy, seen.loss, seen.accuracy)
        self.curve.append((*row, *trained.terms))
        if recipe.average:
            so_far = self.epoch + self.best_epoch if self.stage == 2 else self.epoch
            count = math.ceil(recipe.average * (so_far if recipe.average < 1 else 1))
            self.recent = [*self.recent, trainee.weights()][-count:]
        if self.stage == 2:
            is_long = self.epoch >= (recipe.refit_epochs or 0) or self.out_of_steps(recipe, n_steps)
            if is_long or seen.loss <= self.loss_to_reach:
                self.finish(trainee)
            return
        if recipe.stopping == "none" and validated:
            self.best_score = seen.score  # of the weights that are kept
        elif seen.score > self.best_score:
            self.best_epoch, self.best_steps, self.best_score = self.epoch, n_steps, seen.score
            state = trainee.optimiser_state()
            self.best = {"weights": trainee.weights(), "state": state, "recent": self.recent}
        if self.first_is_over(recipe, n_steps):
            before_first_ends()
            self.end_first(recipe, trainee)

    def first_is_over(self, recipe: Recipe, n_steps: int) -> bool:
        return self.epoch >= self._last_epoch(recipe) or self.out_of_steps(recipe, n_steps)

    def first_is_overrun(self, recipe: Recipe, n_steps: int) -> bool:
        """Whether it has gone further than this recipe allows, as under a longer one."""
        return self.epoch > self._last_epoch(recipe) or n_steps > (recipe.max_steps or math.inf)

    def end_first(self, recipe: Recipe, trainee: Trainee) -> None:
        steps_left = self._steps_left(recipe)
        if recipe.stopping == "two_stage" and recipe.refit_epochs and steps_left > 0:
            self.loss_to_reach = trainee.training_loss()
            self._return_to_best(trainee)
            trainee.join_validation()
            self.stage, self.epoch, self.last_step = 2, 0, self.n_steps + steps_left
        else:
            self.finish(trainee)

    def finish(self, trainee: Trainee) -> None:
        """Leave the final weights in the network. A Trainer may call for this at any moment."""
        self._return_to_best(trainee)
        if self.recent:
            trainee.set_weights({name: self._mean(name) for name in self.recent[-1]})
        self.recent, self.done = [], True

    def resume(self, state: Mapping[str, Any], trainee: Trainee) -> None:
        vars(self).update(state)
        if self.stage == 2:
            trainee.join_validation()

    def _last_epoch(self, recipe: Recipe) -> float:
        last = recipe.max_epochs or math.inf
        if recipe.stopping == "none":
            return last
        return min(last, max(self.best_epoch + (recipe.patience or math.inf), self.fewest_epochs))

    def _steps_left(self, recipe: Recipe) -> float:
        """Return the steps from the best epoch to the end of a schedule that runs down."""
        if not ((recipe.anneals or self.has_own_schedule) and self.best_steps):
            return math.inf
        by_epochs = (recipe.max_epochs or math.inf) * self.best_steps / self.best_epoch
        return min(by_epochs, recipe.max_steps or math.inf) - self.best_steps

    def _return_to_best(self, trainee: Trainee) -> None:
        if self.best:
            trainee.set_weights(self.best["weights"])
            trainee.set_optimiser_state(self.best["state"])
            self.recent, self.best = self.best["recent"], {}

    def _mean(self, name: str) -> Tensor:
        values = [weights[name] for weights in self.recent]
        return torch.stack(values).mean(dim=0) if values[-1].is_floating_point() else values[-1]


def curve_table(curve: list[tuple[float, ...]], terms: Sequence[str] = ()) -> pd.DataFrame:
    table = pd.DataFrame(curve, columns=[*_CURVE, *terms])
    table.insert(0, "epoch", range(1, len(table) + 1))
    return table


def epoch_metrics(row: tuple[float, ...], terms: Sequence[str] = ()) -> dict[str, float]:
    """Return a row of the curve under the names that `DecoderModule` logs."""
    names = [name.replace("validation", "val") for name in _CURVE] + list(terms)
    return {k: v for k, v in zip(names, row, strict=False) if not math.isnan(v)}


def epoch_status(curve: list[tuple[float, ...]]) -> str:
    metrics = epoch_metrics(curve[-1]) if curve else {}
    losses = [f"{name} {value:.3f}" for name, value in metrics.items() if "loss" in name]
    return ", ".join([f"epoch {len(curve)}", *losses])
