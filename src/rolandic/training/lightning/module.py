"""A network and its recipe as a LightningModule, with the callback that stops its training.

This defines what training means, and tests hold the compiled loop to it.
"""

import copy
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError
from rolandic.models.decoder import Decoder
from rolandic.models.network import Network
from rolandic.models.recipe import Recipe
from rolandic.training.lightning.data_module import TrialsDataModule
from rolandic.training.losses import class_weights
from rolandic.training.objective import Objective
from rolandic.training.recipe_parts import (
    Performance,
    Schedule,
    Scheduler,
    build_optimiser,
    performance,
    require_finite,
)
from rolandic.training.stopping import Stages, Weights

# A `TrialBatch`, or `(windows, targets)` from a loader of the user's own.
AnyBatch = Any


def _nothing(trainer: pl.Trainer) -> None:
    """Unlike a lambda, it can be sent to the processes that train together."""


class Stopping(pl.Callback):
    """Ends a training, and leaves `network` with the weights that its recipe chooses.

    It asks nothing of the LightningModule, so it serves a user's own as well. `prepared` says that
    the data module's trials have passed the network's filter and have standardised targets.
    """

    def __init__(self, network: Network, recipe: Recipe, *, prepared: bool = False) -> None:
        self.network, self.recipe, self._prepared = network, recipe, prepared
        self.stages = Stages()
        self._losses: list[torch.Tensor] = []
        self._resumed = False
        self.before_first_stage_ends: Callable[[pl.Trainer], None] = _nothing

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        self._trainer = trainer
        data = getattr(trainer, "datamodule", None)
        self._data = data if isinstance(data, TrialsDataModule) else None
        watches = self._data is not None and len(self._data.validation_rows)
        if stage == "fit" and self.recipe.stopping != "none" and not watches:
            raise UserError(
                f"stopping={self.recipe.stopping} needs a TrialsDataModule with a validation part.",
                "Pass one to `fit`, or stop with a callback of your own.",
            )

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if not self._resumed:
            self.stages = Stages()
        self._resumed = False

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._losses = []
        getattr(pl_module, "validated", []).clear()

    def on_train_batch_end(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, outputs: Any, *batch: Any
    ) -> None:
        if outputs and "loss" in outputs:
            self._losses.append(outputs["loss"].detach() * trainer.accumulate_grad_batches)
        if self.stages.out_of_steps(self.recipe, trainer.global_step):
            trainer.should_stop = True

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        stages, metrics = self.stages, trainer.callback_metrics
        if stages.done:
            return
        loss = metrics.get("train_loss", torch.stack(self._losses).mean() if self._losses else None)
        if loss is not None:
            require_finite(float(loss))
        accuracy = float(metrics.get("train_accuracy", math.nan))
        trained = Performance(math.nan if loss is None else float(loss), accuracy)
        validated = None
        if self._data is not None and len(rows := self._data.validation_rows):
            validated = self._performance(rows, getattr(pl_module, "validated", []))
        if stages.out_of_steps(self.recipe, trainer.global_step):
            trainer.should_stop = False
        pl_module.log("stage", float(stages.stage), sync_dist=True)
        before = partial(self.before_first_stage_ends, trainer)
        stages.end_epoch(self.recipe, self, trainer.global_step, trained, validated, before)
        trainer.should_stop |= stages.done

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self.stages.finish(self)

    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self.stages))

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.stages.resume(state_dict, self)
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
        self._trainer.reload_dataloaders_every_n_epochs = 1  # type: ignore[attr-defined]

    def _optimising(self) -> list[Any]:
        schedulers = [config.scheduler for config in self._trainer.lr_scheduler_configs]
        return [*self._trainer.optimizers, *schedulers]

    def _performance(self, rows: Indices, known: list[torch.Tensor]) -> Performance:
        assert self._data is not None
        targets = self._data.trials.targets
        whole = sum(map(len, known)) == len(rows)
        scores = torch.cat(known).cpu().numpy() if whole else self._scores(rows)
        weights = class_weights(self.recipe, self.network.layout, targets[self._data.training_rows])
        truth = targets[rows] if self._prepared else self.network.standardised(targets[rows])
        # Each process has running statistics of its own, and all must decide alike.
        return self._trainer.strategy.broadcast(performance(scores, truth, weights))

    @torch.no_grad()
    def _scores(self, rows: Indices) -> Array:
        assert self._data is not None
        network, parts = self.network, []
        modes = {layer: layer.training for layer in network.modules()}
        network.eval()
        for windows, _ in self._data.loader_of(rows):
            windows = windows.to(next(network.parameters()))
            filtered = windows if self._prepared else network.own_filter(windows)
            parts.append(network.scores(filtered).float().cpu().numpy())
        for layer, mode in modes.items():
            layer.training = mode
        return np.concatenate(parts)


class NetworkModule(pl.LightningModule):
    """It logs `train_loss`, `val_loss` and, for classes, `train_accuracy` and `val_accuracy`."""

    def __init__(self, decoder: Decoder, recipe: Recipe, seed: int, *, fast: bool) -> None:
        super().__init__()
        self.decoder, self.layout, self.recipe = decoder, decoder.layout, recipe
        self.validated: list[Tensor] = []  # the scores of the latest validation
        self._seed, self._fast = seed, fast
        self._scheduler: Scheduler | None = None
        described = {"layout": self.layout.as_json(), "recipe": recipe.as_json()}
        self.save_hyperparameters({**described, "seed": seed, "fast": fast})

    @property
    def network(self) -> Network:
        return cast(Network, self.decoder)

    @cached_property
    def _objective(self) -> Objective:
        return Objective(self.network, self.recipe, self._seed, fast=self._fast)

    def forward(self, windows: Tensor) -> Tensor:
        scores: Tensor = self.decoder(windows)
        return scores

    def training_step(self, batch: AnyBatch, batch_idx: int = 0) -> Tensor | None:
        windows, targets = batch
        loss, accuracy = self._objective.training(
            windows, targets, getattr(batch, "subjects", None)
        )
        self._log("train", loss, accuracy, len(windows))
        return loss

    def validation_step(self, batch: AnyBatch, batch_idx: int = 0) -> Tensor | None:
        return self._score("val", batch)

    def test_step(self, batch: AnyBatch, batch_idx: int = 0) -> Tensor:
        return self._score("test", batch)

    def predict_step(self, batch: AnyBatch, batch_idx: int = 0) -> Tensor:
        """Return probabilities, or coordinates."""
        scores = self(batch if isinstance(batch, Tensor) else batch[0])
        return scores.softmax(dim=1) if self.layout.goal == "classes" else scores

    def configure_optimizers(self) -> Any:
        learned = [weight for weight in self.parameters() if weight.requires_grad]
        optimiser = build_optimiser(self.recipe, learned)
        if self.recipe.scheduler.name == "constant" and not self.recipe.warmup:
            return optimiser
        self._scheduler = Scheduler(optimiser, Schedule(self.recipe, *self._length()))
        schedule = {"scheduler": self._scheduler, "interval": "step"}
        return {"optimizer": optimiser, "lr_scheduler": schedule}

    def configure_callbacks(self) -> list[pl.Callback]:
        recipe = self.recipe
        wanted = recipe.held_out_share or recipe.average or recipe.has_length
        present = any(isinstance(one, Stopping) for one in self.trainer.callbacks)  # type: ignore[attr-defined]
        if wanted and not present:
            return [Stopping(self.network, recipe)]
        return []

    def optimizer_step(self, *arguments: Any, **keywords: Any) -> None:
        super().optimizer_step(*arguments, **keywords)
        self.network.constrain()

    def setup(self, stage: str) -> None:
        if (data := self._data()) is not None and data.layout != self.layout:
            raise UserError(
                "the data module's channels, rate, window or classes differ from the module's.",
                "Build the module with this data module's `layout`.",
            )

    def on_train_start(self) -> None:
        if (data := self._data()) is not None:
            data.batches.keeps_donors_together = self._objective.augmentation.needs_donors
            self._objective.prepare(data.trials.targets[data.training_rows])
        else:
            targets = torch.cat([batch[1] for batch in self.trainer.train_dataloader or ()])
            self._objective.prepare(targets.cpu().numpy())

    def on_train_epoch_start(self) -> None:
        if self._scheduler is not None:
            self._scheduler.start_epoch()

    def on_validation_epoch_start(self) -> None:
        self.validated = []

    def on_train_epoch_end(self) -> None:
        if self._scheduler is not None:
            metrics = self.trainer.callback_metrics
            loss = metrics.get("val_loss", metrics.get("train_loss", math.inf))
            self._scheduler.schedule.last_loss = float(loss)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["augmentation"] = self._objective.augmentation.state()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = checkpoint["state_dict"].items()
        own = {k.removeprefix("decoder."): v for k, v in state if k.startswith("decoder.")}
        self.decoder.restore(own)
        if "augmentation" in checkpoint:
            self._objective.augmentation.resume(checkpoint["augmentation"])

    def _data(self) -> TrialsDataModule | None:
        data = getattr(self._trainer, "datamodule", None)
        return data if isinstance(data, TrialsDataModule) else None

    def _length(self) -> tuple[float, float]:
        """Return the steps and epochs that a schedule spans."""
        trainer, recipe = self.trainer, self.recipe
        steps = trainer.estimated_stepping_batches
        an_epoch = max(1.0, np.ceil(trainer.num_training_batches / trainer.accumulate_grad_batches))
        limits = (steps, recipe.max_steps, recipe.max_epochs and recipe.max_epochs * an_epoch)
        steps = min((limit for limit in limits if limit and limit > 0), default=math.inf)
        return (
            (int(steps), max(1, math.ceil(steps / an_epoch))) if steps < math.inf else (steps,) * 2
        )

    def _scores_and_targets(self, batch: AnyBatch) -> tuple[Tensor, Tensor]:
        return self._objective.evaluating(*batch)

    def _score(self, part: str, batch: AnyBatch) -> Tensor:
        scores, targets = self._scores_and_targets(batch)
        if part == "val":
            self.validated.append(scores.detach().float())
        if self.layout.goal == "classes":
            loss = nn.functional.cross_entropy(scores, targets)
            self._log(part, loss, (scores.argmax(dim=1) == targets).float().mean(), len(targets))
        else:
            self._log(part, loss := nn.functional.mse_loss(scores, targets), None, len(targets))
        return loss

    def _log(self, part: str, loss: Tensor, accuracy: Tensor | None, size: int) -> None:
        metrics = {f"{part}_loss": loss} | (
            {} if accuracy is None else {f"{part}_accuracy": accuracy}
        )
        if self._trainer is not None:
            self.log_dict(
                metrics,
                prog_bar=True,
                on_step=False,
                on_epoch=True,
                batch_size=size,
                sync_dist=True,
            )
