"""A network and its recipe as a LightningModule.

This module defines what training computes, and tests check the compiled loop against it.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError
from rolandic.data.trials import Trials
from rolandic.models.decoder import Decoder
from rolandic.models.network import Network
from rolandic.models.recipe import Recipe
from rolandic.models.stored_config import without_code
from rolandic.training.filtered_trials import FilteredBatch, filtered_batch
from rolandic.training.lightning.data_module import TrialsDataModule
from rolandic.training.lightning.plan import (
    callbacks_in,
    fewest_steps_an_epoch,
    require_32_bits,
    require_no_clash,
    steps_in,
)
from rolandic.training.lightning.stopper import Stopping
from rolandic.training.losses.criterion import Criterion, Domains, progress_span, term_names
from rolandic.training.losses.main_loss import class_weights
from rolandic.training.objective import Objective
from rolandic.training.recipe_parts import Performance, build_optimiser
from rolandic.training.schedule import Schedule, Scheduler

# A `TrialBatch`, or `(windows, targets)` from a loader of the user's own.
AnyBatch = Any

_CRITERIA = "criteria."
_WINDOWS_FOR_A_SCALE = 512


class NetworkModule(pl.LightningModule):
    """Trains a network. It logs `train_loss`, `val_loss`, each term, and any accuracies."""

    def __init__(self, decoder: Decoder, recipe: Recipe, seed: int, *, fast: bool) -> None:
        super().__init__()
        self.decoder, self.layout, self.recipe = decoder, decoder.layout, recipe
        self.criteria = nn.ModuleList()  # one for each seed, built when a fit's trials are known
        self._progress_span = math.inf
        self.validated: list[Tensor] = []  # the validation scores of the present weights
        self._seed, self._fast = seed, fast
        self._was_validated = self._schedule_is_updated = False  # in this epoch
        described = {"layout": self.layout.as_json(), "recipe": without_code(recipe.as_json())}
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
        if not self.criteria:  # it is called without a Trainer
            self._build_criteria(Domains(), np.arange(self.layout.n_outputs))
            self.criteria.to(self.device)
        data, place = self._data(), (self.global_step, self.global_rank)
        unlabelled = data.filtered_unlabelled if data else None
        batch = filtered_batch(batch, self.network)
        outcome = self._objective.training(
            self.criteria, batch, self._progress(), place, unlabelled
        )
        terms = dict(zip(term_names(self.recipe), outcome.terms, strict=True))
        self._log("train", outcome.loss, outcome.accuracy, len(batch.targets), terms)
        # DDP needs a gradient for every weight, also for one that a term has left out of this step.
        learned = [weight for weight in self.criteria.parameters() if weight.requires_grad]
        return sum((0 * weight.sum() for weight in learned), outcome.loss)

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
        if self.trainer.state.fn == "fit" and self.decoder.trains_in_steps:
            # A callback that averages weights copies the module before `setup` has run.
            self._build_criteria(self._domains(), np.arange(self.layout.n_outputs))
        wanted = recipe.held_out_share or recipe.average or recipe.has_length
        if wanted and not callbacks_in(self.trainer, Stopping):
            return [Stopping(self.network, recipe)]
        return []

    def optimizer_step(self, *arguments: Any, **keywords: Any) -> None:
        super().optimizer_step(*arguments, **keywords)
        self.network.constrain()

    def setup(self, stage: str) -> None:
        require_32_bits(self.trainer)
        if stage == "fit":
            require_no_clash(self.trainer, self.recipe)
        if (data := self._data()) is not None and data.layout != self.layout:
            raise UserError(
                "the data module's channels, rate, window or classes differ from the module's.",
                "Build the module with this data module's `layout`.",
            )
        if stage == "fit" and self.decoder.trains_in_steps:
            is_balanced = self.recipe.class_weights == "balanced"
            labels = self._training_targets() if is_balanced else np.arange(self.layout.n_outputs)
            self._build_criteria(self._domains(), labels)

    def on_train_start(self) -> None:
        if not self.network.has_target_scale:
            self.network.fit_target_scale(self._training_targets())
            if self.network.framing is not None:
                self.network.fit_input_scale(*self._training_trials())
        if (data := self._data()) is not None:
            data.batches.keeps_donors_together = self._objective.augmentation.needs_donors
            on_stretches = self.network.trains_on_stretches(self.recipe)
            data.batches.keeps_neighbours_together = on_stretches
            data.filter_for(self.network, self.device, framed=on_stretches and self._fast)
        if self.recipe.terms:
            an_epoch = fewest_steps_an_epoch(self.trainer, self.trainer.num_training_batches)
            self._progress_span = progress_span(self.recipe, self._length()[0], an_epoch)
            if math.isinf(self._progress_span):
                raise UserError(
                    "a term's `step.progress` depends on the length of training, but that length "
                    "is not set.",
                    "Give the Trainer max_epochs or max_steps.",
                )

    def on_train_epoch_start(self) -> None:
        self._was_validated = self._schedule_is_updated = False
        for scheduler in self._schedulers():
            scheduler.start_epoch()

    def on_train_batch_start(self, batch: AnyBatch, batch_idx: int) -> None:
        self.validated = []

    def on_validation_epoch_start(self) -> None:
        self.validated, self._was_validated = [], True

    def on_train_epoch_end(self) -> None:
        self.update_schedule()

    def update_schedule(self) -> None:
        """Pass this epoch's result to the schedule, once per epoch."""
        if self._schedule_is_updated:
            return
        metrics = self.trainer.callback_metrics

        def of(part: str) -> Performance:
            is_new = part == "train" or self._was_validated
            found = (metrics.get(f"{part}_{kind}", math.nan) for kind in ("loss", "accuracy"))
            loss, accuracy = (float(value) if is_new else math.nan for value in found)
            return Performance(loss, accuracy)

        for scheduler in self._schedulers():
            scheduler.schedule.observe(of("train"), of("val") if self._validates() else None)
        self._schedule_is_updated = True

    def scores_of(self, batch: FilteredBatch) -> Tensor:
        return self._objective.evaluating(batch)[0]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["augmentation"] = self._objective.augmentation.state()
        # They are kept apart, so that the checkpoint also loads where the terms are not built.
        state = checkpoint["state_dict"]
        checkpoint[_CRITERIA] = {k: state.pop(k) for k in list(state) if k.startswith(_CRITERIA)}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = checkpoint["state_dict"].items()
        own = {k.removeprefix("decoder."): v for k, v in state if k.startswith("decoder.")}
        self.decoder.restore(own)
        for name, fresh in self.criteria.state_dict(prefix=_CRITERIA).items():
            checkpoint["state_dict"][name] = checkpoint.get(_CRITERIA, {}).get(name, fresh)
        if "augmentation" in checkpoint:
            self._objective.augmentation.resume(checkpoint["augmentation"])

    def _data(self) -> TrialsDataModule | None:
        data = getattr(self._trainer, "datamodule", None)
        return data if isinstance(data, TrialsDataModule) else None

    def _training_targets(self) -> Array:
        if (data := self._data()) is not None:
            return data.trials.targets[data.training_rows]
        return torch.cat([batch[1] for batch in self._training_loader()]).cpu().numpy()

    def _training_trials(self) -> tuple[Trials, Indices]:
        """Return the trials and the training rows, or some windows of every batch of a loader."""
        if (data := self._data()) is not None:
            return data.trials, data.training_rows
        count = max(1, int(_WINDOWS_FOR_A_SCALE / self.trainer.num_training_batches))
        some = [batch[0][:count].float().cpu().clone() for batch in self._training_loader()]
        rows = np.arange(len(windows := torch.cat(some).numpy()))
        return Trials.from_arrays(windows, rows, self.layout), rows

    def _training_loader(self) -> Any:
        if self.trainer.train_dataloader is None:
            self.trainer.fit_loop.setup_data()  # as `estimated_stepping_batches` does
        return self.trainer.train_dataloader

    def _domains(self) -> Domains:
        if (data := self._data()) is None:
            return Domains()
        # A batch numbers its subjects among all of the data module's.
        return Domains.of(data.trials, replace(data.split, train=np.arange(len(data.trials))))

    def _build_criteria(self, domains: Domains, labels: Array) -> None:
        weights = class_weights(self.recipe, self.layout, labels)
        self.criteria = nn.ModuleList(
            Criterion(self.recipe, replica.core, domains, weights, self._seed + number)
            for number, replica in enumerate(self.network.replicas)
        )

    def _progress(self) -> float:
        data = self._data()
        is_second_stage = data is not None and len(data.batches.rows) > len(data.training_rows)
        return 1.0 if is_second_stage else min(1.0, self.global_step / self._progress_span)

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
        self._training_loader()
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
        return self._objective.evaluating(filtered_batch(batch, self.network))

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

    def _log(
        self,
        part: str,
        loss: Tensor,
        accuracy: Tensor | None,
        size: int,
        terms: Mapping[str, Tensor] | None = None,
    ) -> None:
        metrics = {f"{part}_loss": loss, **(terms or {})}
        if accuracy is not None:
            metrics[f"{part}_accuracy"] = accuracy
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
