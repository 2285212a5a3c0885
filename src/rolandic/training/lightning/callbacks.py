"""The recipe's stopping as a Lightning callback."""

import copy
import math
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError
from rolandic.models.network import Network
from rolandic.models.recipe import Recipe
from rolandic.training.lightning.data_module import TrialsDataModule
from rolandic.training.recipe.loss import Performance, class_weights, performance, require_finite
from rolandic.training.recipe.stopping import Stages, Weights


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
        stages.end_epoch(self.recipe, self, trainer.global_step, trained, validated)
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
