"""A network and its recipe as a LightningModule.

This defines what training means, and tests hold the compiled loop to it.
"""

import math
from functools import cached_property
from typing import Any, cast

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from rolandic.common.errors import UserError
from rolandic.models.decoder import Decoder
from rolandic.models.network import Network
from rolandic.models.recipe import Recipe
from rolandic.training.lightning.data_module import TrialsDataModule
from rolandic.training.lightning.plan import (
    callbacks_in,
    fewest_steps_an_epoch,
    require_no_clash,
    steps_in,
)
from rolandic.training.lightning.stopper import Stopping
from rolandic.training.objective import Objective
from rolandic.training.recipe_parts import Performance, build_optimiser
from rolandic.training.schedule import Schedule, Scheduler

# A `TrialBatch`, or `(windows, targets)` from a loader of the user's own.
AnyBatch = Any


class NetworkModule(pl.LightningModule):
    """It logs `train_loss`, `val_loss` and, for classes, `train_accuracy` and `val_accuracy`."""

    def __init__(self, decoder: Decoder, recipe: Recipe, seed: int, *, fast: bool) -> None:
        super().__init__()
        self.decoder, self.layout, self.recipe = decoder, decoder.layout, recipe
        self.validated: list[Tensor] = []  # the validation scores of the present weights
        self._seed, self._fast = seed, fast
        self._was_validated = self._schedule_is_told = False  # in this epoch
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
        if self.recipe.scheduler.torch_name == "constant" and not self.recipe.warmup:
            return optimiser
        scheduler = Scheduler(optimiser, Schedule(self.recipe, *self._length()))
        schedule = {"scheduler": scheduler, "interval": "step"}
        return {"optimizer": optimiser, "lr_scheduler": schedule}

    def configure_callbacks(self) -> list[pl.Callback]:
        recipe = self.recipe
        wanted = recipe.held_out_share or recipe.average or recipe.has_length
        if wanted and not callbacks_in(self.trainer, Stopping):
            return [Stopping(self.network, recipe)]
        return []

    def optimizer_step(self, *arguments: Any, **keywords: Any) -> None:
        super().optimizer_step(*arguments, **keywords)
        self.network.constrain()

    def setup(self, stage: str) -> None:
        if stage == "fit":
            require_no_clash(self.trainer, self.recipe)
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
        self._was_validated = self._schedule_is_told = False
        for scheduler in self._schedulers():
            scheduler.start_epoch()

    def on_train_batch_start(self, batch: AnyBatch, batch_idx: int) -> None:
        self.validated = []

    def on_validation_epoch_start(self) -> None:
        self.validated, self._was_validated = [], True

    def on_train_epoch_end(self) -> None:
        self.tell_schedule()

    def tell_schedule(self) -> None:
        """Tell the schedule how this epoch went, unless it knows already."""
        metrics = self.trainer.callback_metrics

        def of(part: str) -> Performance:
            is_new = part == "train" or self._was_validated
            found = (metrics.get(f"{part}_{kind}", math.nan) for kind in ("loss", "accuracy"))
            loss, accuracy = (float(value) if is_new else math.nan for value in found)
            return Performance(loss, accuracy)

        for scheduler in () if self._schedule_is_told else self._schedulers():
            scheduler.schedule.observe(of("train"), of("val") if self._validates() else None)
        self._schedule_is_told = True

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

    def _schedulers(self) -> list[Scheduler]:
        """Return our scheduler, unless there is none or a callback has put its own in its place."""
        schedulers = (config.scheduler for config in self.trainer.lr_scheduler_configs)
        return [one for one in schedulers if isinstance(one, Scheduler)]

    def _validates(self) -> bool:
        if (data := self._data()) is not None and not len(data.validation_rows):
            return False
        return self.trainer.enable_validation

    def _length(self) -> tuple[float, float]:
        """Return the steps and epochs that a schedule spans."""
        trainer, recipe = self.trainer, self.recipe
        if trainer.train_dataloader is None:
            trainer.fit_loop.setup_data()  # as `estimated_stepping_batches` does
        epochs = _least(trainer.max_epochs, recipe.max_epochs)
        steps, n_batches = _least(trainer.max_steps, recipe.max_steps), trainer.num_training_batches
        if epochs < math.inf:
            steps = min(steps, sum(steps_in(trainer, n_batches, range(int(epochs)))))
        if steps < math.inf:
            epochs = min(
                epochs, max(1, math.ceil(steps / fewest_steps_an_epoch(trainer, n_batches)))
            )
        return steps, epochs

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


def _least(*limits: int | None) -> float:
    """Return the least of the limits that are set. Lightning writes -1 for none."""
    return min((limit for limit in limits if limit and limit > 0), default=math.inf)
