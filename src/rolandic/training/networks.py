"""Fitting networks under Lightning: each step advances the unfinished folds for a moment."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, cast

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from rolandic.common.threads import map_in_threads
from rolandic.models.decoder import Split
from rolandic.models.network import Network, Recipe
from rolandic.training.checkpoint import Checkpoint, training_key
from rolandic.training.job import Fit, FitJob, Fits
from rolandic.training.learner import Learner, TorchLearner
from rolandic.training.lightning import make_trainer, one_thread_each, release, run_steps
from rolandic.training.options import TrainerOptions
from rolandic.training.two_stages import TwoStages

# Lightning's own work for a step takes longer than an epoch of a small network. The clock decides
# only when a fold computes, never what.
STEP_SECONDS = 1.0
CHECKPOINT_SECONDS = 3.0


class NetworkFit(pl.LightningModule):
    """With `fast` learners the folds run side by side; without, in turn on Lightning's device."""

    def __init__(self, job: FitJob, networks: Sequence[Network]) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.job, self.saved_at = job, -math.inf
        self.recipe = _capped(networks[0].recipe, job.trainer.max_epochs)
        self.fast = _fast_learners(job, networks)
        self.plain = nn.ModuleList([] if self.fast else networks)
        self.folds: list[TwoStages] = []
        self.checkpoint: Checkpoint | None = None
        if job.checkpoint:
            key = training_key(job, networks[0], fast=bool(self.fast))
            self.checkpoint = Checkpoint(job.checkpoint, key)

    def configure_optimizers(self) -> Any:
        return [torch.optim.Adam(net.parameters(), self.recipe.lr) for net in self.plain] or None

    def on_train_start(self) -> None:
        for learner, split in zip(
            self.fast or self._plain_learners(), self.job.splits, strict=True
        ):
            self.folds.append(TwoStages(learner, self.recipe, self.job.trials, split))
        if self.checkpoint:
            self.checkpoint.resume(self.folds)

    def steps(self) -> Iterator[int]:
        while not self.folds or self._unfinished():
            yield 0

    def training_step(self, _: int) -> None:
        deadline = time.monotonic() + STEP_SECONDS

        def advance(fold: TwoStages) -> None:
            while not fold.progress.done and time.monotonic() < deadline:
                fold.run_epoch()

        # Those furthest behind go first, so that all cores stay busy until the end.
        waiting = sorted(self._unfinished(), key=lambda fold: fold.epochs)
        if self.fast:
            map_in_threads(advance, waiting)
        else:
            for fold in waiting:
                advance(fold)
        self._record()

    def _unfinished(self) -> list[TwoStages]:
        return [fold for fold in self.folds if not fold.progress.done]

    def _plain_learners(self) -> list[Learner]:
        found = self.optimizers()
        wrapped: list[Any] = found if isinstance(found, list) else [found]
        # State that is loaded into Lightning's wrapper never reaches the optimiser inside it.
        return [
            TorchLearner(
                cast(Network, net), self.job.trials, w.optimizer, partial(self._descend, w)
            )
            for net, w in zip(self.plain, wrapped, strict=True)
        ]

    def _descend(self, optimiser: torch.optim.Optimizer, loss: Tensor) -> None:
        self.manual_backward(loss)
        optimiser.step()
        optimiser.zero_grad()

    def _record(self) -> None:
        left, total = len(self._unfinished()), len(self.folds)
        if self.checkpoint and (not left or time.monotonic() > self.saved_at + CHECKPOINT_SECONDS):
            self.checkpoint.save(self.folds)
            self.saved_at = time.monotonic()
        epoch = max(fold.epochs for fold in self.folds)
        self.job.on_progress(f"epoch {epoch}, {total - left}/{total} folds done")


def _capped(recipe: Recipe, most: int | None) -> Recipe:
    if most is None:
        return recipe
    stages = {name: min(most, getattr(recipe, name)) for name in ("max_epochs", "refit_epochs")}
    return replace(recipe, **stages)


def _suits_fast_path(options: TrainerOptions) -> bool:
    trainer = make_trainer(options)
    on_cpu = trainer.strategy.root_device.type == "cpu"
    return options.fast and on_cpu and trainer.precision == "32-true"


def _fast_learners(job: FitJob, networks: Sequence[Network]) -> list[Learner]:
    if not _suits_fast_path(job.trainer):
        return []
    from rolandic.training.twin_learner import twin_learners

    with one_thread_each():
        return twin_learners(networks, job.trials)


def _untrained(job: FitJob, split: Split) -> Network:
    torch.manual_seed(split.seed)
    network = cast(Network, job.build())
    network.calibrate(job.trials.targets[split.train])
    return network


def _result(job: FitJob, fold: TwoStages, split: Split, seconds: float) -> Fit:
    # A new decoder is free of the device, precision and memory layout that training used.
    decoder = _untrained(job, split)
    decoder.load_state_dict(fold.learner.state_dict())
    score = None if split.validation is None else fold.progress.best_merit
    return Fit(decoder.eval(), seconds, fold.epochs, score, fold.curve())


def fit_networks(job: FitJob) -> Fits:
    """Train a network for each split. The caller's random state is left as it was."""
    started = time.perf_counter()
    with torch.random.fork_rng(devices=[]):
        module = NetworkFit(job, [_untrained(job, split) for split in job.splits])
        with one_thread_each() if module.fast else nullcontext():
            run_steps(module, module.steps(), job.trainer)
        per_epoch = (time.perf_counter() - started) / sum(fold.epochs for fold in module.folds)
        pairs = zip(module.folds, job.splits, strict=True)
        fits = [_result(job, fold, split, per_epoch * fold.epochs) for fold, split in pairs]
    release(module)
    return Fits(fits)
