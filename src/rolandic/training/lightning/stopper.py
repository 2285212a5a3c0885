"""The callback that makes a Trainer follow our stages of early stopping."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import StochasticWeightAveraging

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError
from rolandic.models.network import Network
from rolandic.models.recipe import Recipe
from rolandic.training.batches import in_order
from rolandic.training.lightning.data_module import TrialsDataModule
from rolandic.training.lightning.plan import callbacks_in, fewest_epochs
from rolandic.training.losses.criterion import term_names
from rolandic.training.losses.main_loss import class_weights
from rolandic.training.recipe_parts import Performance, performance, require_finite
from rolandic.training.stopping import Stages, Weights


def _nothing(trainer: pl.Trainer) -> None:
    """Do nothing. Unlike a lambda, this function can be pickled for DDP's processes."""


class Stopping(pl.Callback):
    """Ends a training, and leaves `network` with the weights that its recipe chooses.

    It serves a `NetworkModule` or, with `own_steps`, a user's LightningModule. With `extends`, the
    Trainer's `max_epochs` is that of the first stage, and the second one comes on top.
    """

    def __init__(
        self, network: Network, recipe: Recipe, *, own_steps: bool = False, extends: bool = False
    ) -> None:
        self.network, self.recipe = network, recipe
        self._own_steps, self._extends = own_steps, extends
        self.stages = Stages()
        self._losses: list[torch.Tensor] = []
        self._resumed = self._cut_epoch_short = False
        self.before_first_stage_ends: Callable[[pl.Trainer], None] = _nothing

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        self._trainer: Any = trainer
        data = getattr(trainer, "datamodule", None)
        self._data = data if isinstance(data, TrialsDataModule) else None
        watches = self._data is not None and len(self._data.validation_rows)
        if stage == "fit" and self.recipe.stopping != "none" and not watches:
            raise UserError(
                f"stopping={self.recipe.stopping} needs a TrialsDataModule with a validation part.",
                "Pass one to `fit`, or stop with a callback of your own.",
            )
        self._averages = bool(callbacks_in(trainer, StochasticWeightAveraging))
        if stage == "fit" and self._averages and self.recipe.has_length and not self._extends:
            raise UserError(
                "StochasticWeightAveraging follows the Trainer's length, and not the recipe's.",
                "Leave max_epochs and max_steps out of the recipe, and give them to the Trainer.",
            )

    def on_fit_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        # Only now, since the schedulers had to see the length of the first stage.
        if self._resumed and self.stages.stage == 2:
            self.join_validation()
            self._allow_second_stage(trainer)

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if not self._resumed:
            self.stages = Stages()
        self._resumed, self._minimum = False, (trainer.min_epochs, trainer.min_steps)
        stages, schedulers = self.stages, trainer.lr_scheduler_configs
        stages.fewest_epochs = fewest_epochs(trainer, trainer.num_training_batches)
        stages.has_own_schedule = self._own_steps and not all(
            one.reduce_on_plateau for one in schedulers
        )

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._losses = []

    def on_train_batch_end(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, outputs: Any, *batch: Any
    ) -> None:
        if outputs and "loss" in outputs:
            self._losses.append(outputs["loss"].detach() * trainer.accumulate_grad_batches)
        if self.stages.out_of_steps(self.recipe, trainer.global_step):
            self._cut_epoch_short = not trainer.should_stop
            _stop(trainer)

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        stages, metrics = self.stages, trainer.callback_metrics
        if stages.done:
            return
        loss = metrics.get("train_loss", torch.stack(self._losses).mean() if self._losses else None)
        if loss is not None:
            require_finite(float(loss))
        accuracy = float(metrics.get("train_accuracy", math.nan))
        terms = tuple(float(metrics.get(name, math.nan)) for name in term_names(self.recipe))
        trained = Performance(math.nan if loss is None else float(loss), accuracy, terms=terms)
        validated = None
        if self._data is not None and len(rows := self._data.validation_rows):
            validated = self._performance(rows, [] if self._own_steps else pl_module.validated)
        if not self._own_steps:
            pl_module.update_schedule()  # before its state is kept, or taken back
        if self._cut_epoch_short:
            trainer.should_stop = self._cut_epoch_short = False
        pl_module.log("stage", float(stage := stages.stage), sync_dist=True)
        before = partial(self.before_first_stage_ends, trainer)
        stages.end_epoch(self.recipe, self, trainer.global_step, trained, validated, before)
        if validated and not self._own_steps and (stages.done or stages.stage != stage):
            self._renew_metrics(metrics)
        self.steer(trainer)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self.stages.finish(self)
        _set_minimum(trainer, *self._minimum)

    def steer(self, trainer: pl.Trainer) -> None:
        """Make the Trainer continue or stop, as the stages require."""
        self._allow_second_stage(trainer)
        # StochasticWeightAveraging ends with an epoch of its own, for the norms' statistics.
        if self.stages.done and not self._averages:
            _stop(trainer)

    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self.stages))

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self.stages).update(state_dict)
        self._resumed = True

    def weights(self) -> Weights:
        return {name: value.cpu().clone() for name, value in self.network.state_dict().items()}

    def set_weights(self, weights: Weights) -> None:
        self.network.load_state_dict(weights)

    def optimiser_state(self) -> Any:
        return copy.deepcopy([part.state_dict() for part in self._optimising()])

    def set_optimiser_state(self, state: Any) -> None:
        for part, own in zip(self._optimising(), state, strict=True):
            part.load_state_dict(own)

    def training_loss(self) -> float:
        assert self._data is not None
        return self._performance(self._data.training_rows, []).loss

    def join_validation(self) -> None:
        assert self._data is not None
        self._data.join_validation()
        # The epochs grow longer, which Lightning sees only when it asks for the loader again.
        self._trainer.reload_dataloaders_every_n_epochs = 1

    def _allow_second_stage(self, trainer: pl.Trainer) -> None:
        if self._extends and self.stages.stage == 2:
            first = len(self.stages.curve) - self.stages.epoch
            both = first + (self.recipe.refit_epochs or 0)
            trainer.fit_loop.max_epochs = max(both, trainer.max_epochs or 0)

    def _renew_metrics(self, metrics: dict[str, torch.Tensor]) -> None:
        """Recompute the validation metrics after the weights change, to rank checkpoints by."""
        assert self._data is not None
        now = self._performance(self._data.validation_rows, [])
        for name, value in (("val_loss", now.loss), ("val_accuracy", now.accuracy)):
            if name in metrics:
                metrics[name] = metrics[name].new_tensor(value)

    def _optimising(self) -> list[Any]:
        schedulers = [config.scheduler for config in self._trainer.lr_scheduler_configs]
        criteria = [] if self._own_steps else [self._trainer.lightning_module.criteria]
        return [*self._trainer.optimizers, *schedulers, *criteria]

    def _performance(self, rows: Indices, known: list[torch.Tensor]) -> Performance:
        assert self._data is not None
        targets = self._data.trials.targets
        whole = sum(map(len, known)) == len(rows)
        scores = torch.cat(known).cpu().numpy() if whole else self._scores(rows)
        weights = class_weights(self.recipe, self.network.layout, targets[self._data.training_rows])
        truth = self.network.standardised(targets[rows])
        # Each process has running statistics of its own, and all must decide alike.
        found: Performance = self._trainer.strategy.broadcast(performance(scores, truth, weights))
        return found

    @torch.no_grad()
    def _scores(self, rows: Indices) -> Array:
        assert self._data is not None
        network, module, parts = self.network, self._trainer.lightning_module, []
        if self._data.filtered is None:  # a subclass has replaced the module's `on_train_start`
            self._data.filter_for(network, module.device)
        assert self._data.filtered is not None
        modes = {layer: layer.training for layer in network.modules()}
        network.eval()
        for batch in map(self._data.filtered.batch, in_order(rows, self._data.batch_size)):
            parts.append(
                network.scores(batch.windows) if self._own_steps else module.scores_of(batch)
            )
        for layer, mode in modes.items():
            layer.training = mode
        return torch.cat(parts).float().cpu().numpy()


def _stop(trainer: pl.Trainer) -> None:
    """End the training now. As in Lightning, a maximum takes precedence over a minimum."""
    _set_minimum(trainer, 0, None)
    trainer.should_stop = True


def _set_minimum(trainer: pl.Trainer, epochs: int | None, steps: int | None) -> None:
    # The Trainer's own properties can only be read.
    trainer.fit_loop.min_epochs, trainer.fit_loop.epoch_loop.min_steps = epochs, steps
