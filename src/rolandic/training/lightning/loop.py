"""Training one network under Lightning's own loop, on one device or several."""

import logging
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch

from rolandic.common.errors import UserError
from rolandic.data.trials import Trials
from rolandic.data.windows import mapped
from rolandic.models.decoder import own_part
from rolandic.models.threads import in_batches
from rolandic.training.job import (
    KEY,
    NetworkRun,
    ProgressFile,
    Trained,
    TrainingJob,
    is_time_to_save,
)
from rolandic.training.lightning.callbacks import Stopping
from rolandic.training.lightning.data_module import TrialsDataModule
from rolandic.training.lightning.loggers import open_loggers
from rolandic.training.lightning.module import NetworkModule
from rolandic.training.lightning.trainer import fit, make_trainer
from rolandic.training.recipe.stopping import epoch_status

log = logging.getLogger(__name__)


class _Resumable(pl.callbacks.Checkpoint):
    """Saves the progress now and then, and the result at the end. Lightning calls it last."""

    def __init__(
        self, stopping: Stopping, file: ProgressFile | None, seed: int, *, saves: bool
    ) -> None:
        self._stopping, self._file, self._seed, self._saves = stopping, file, seed, saves
        self._saved_at = time.monotonic()
        self.on_progress: Callable[[str], None] | None = None
        self.result: Trained | None = None

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        # Dropout draws on torch's global generator, which a resumed training must find the same.
        entropy = [self._seed, trainer.current_epoch, trainer.global_rank]
        torch.manual_seed(int(np.random.SeedSequence(entropy).generate_state(1)[0]))

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        stages = self._stopping.stages
        due = is_time_to_save(self._saved_at)
        whole = trainer.is_last_batch and not stages.done
        if self._file and self._saves and whole and trainer.strategy.broadcast(due):
            trainer.save_checkpoint(self._file.path, weights_only=False)
            self._saved_at = time.monotonic()
        if self.on_progress and not stages.done:
            self.on_progress(epoch_status(stages.curve))

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if self._file:
            checkpoint[KEY] = self._file.key

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        stages = self._stopping.stages
        self.result = Trained(self._stopping.weights(), stages.curve, stages.best_score)
        if self._file and trainer.is_global_zero:
            self._file.write({"result": tuple(self.result)})


def train_in_lightning(
    job: TrainingJob, run: NetworkRun, on_progress: Callable[[str], None] | None = None
) -> Trained:
    """Train one network, or go on from its progress file, which is named after the job's."""
    with tempfile.TemporaryDirectory() as scratch:
        if job.checkpoint is None:
            file = ProgressFile(Path(scratch, "result.ckpt"), run.name)
        else:
            path = job.checkpoint.path
            file = replace(job.checkpoint, path=path.with_name(f"{path.stem}-{run.name}.ckpt"))
        if (saved := file.read()) and "result" in saved:
            return Trained(*saved["result"])
        if saved:
            log.info("Resuming %s after %d epochs.", run.name, saved["epoch"] + 1)
        return _fit(job, run, file, on_progress, resumes=bool(saved))


def _fit(
    job: TrainingJob,
    run: NetworkRun,
    file: ProgressFile,
    on_progress: Callable[[str], None] | None,
    *,
    resumes: bool,
) -> Trained:
    network, own = run.network, run.network.own_training
    trials, split = own_part(job.trials, run.split)
    data = TrialsDataModule(
        trials if own is None else _prepared(trials, run),
        batch_size=job.recipe.batch_size,
        validation_share=job.recipe.held_out_share,
        split=split,
    )
    probe = make_trainer(job.options)
    data.batches.num_replicas = probe.world_size
    steps_an_epoch = -(-len(data.batches) // probe.accumulate_grad_batches)
    recipe = job.recipe.with_length(steps_an_epoch, job.options.max_epochs)
    module = own or NetworkModule(network, recipe, split.seed, fast=job.options.fast)
    stopping = Stopping(network, recipe, prepared=own is not None)
    several, saves = probe.world_size > 1, job.checkpoint is not None
    keeper = _Resumable(stopping, file if saves or several else None, split.seed, saves=saves)
    keeper.on_progress = None if several else on_progress
    trainer = make_trainer(
        job.options,
        [stopping, keeper],
        max_epochs=(recipe.max_epochs or 0) + (recipe.refit_epochs or 0),
        logger=(job.logs and open_loggers(job.logs, run.name)) or False,
        default_root_dir=job.logs.folder / run.name if job.logs else None,
    )
    try:
        path = file.path if resumes else None
        fit(trainer, module, datamodule=data, ckpt_path=path, weights_only=True)
    except pl.utilities.exceptions.MisconfigurationException as error:
        raise UserError(f"Lightning cannot train so: {error}", "Correct that option.") from None
    except torch.multiprocessing.ProcessRaisedException as error:
        cause = str(error).strip().rpartition("Error: ")[2]
        raise UserError(f"one of the training's processes failed: {cause}") from None
    if keeper.result is not None:
        return keeper.result
    if not (saved := file.read()) or "result" not in saved:
        raise UserError("the Trainer ended before its first step.", "Check trainer's limits.")
    return Trained(*saved["result"])


def _prepared(trials: Trials, run: NetworkRun) -> Trials:
    """Filter and scale the trials for a LightningModule whose own steps do neither."""
    network, windows = run.network, trials.windows
    if network.own_filter.sections is not None:
        windows = mapped(lambda batch: in_batches(network.own_filter, batch).numpy(), windows)
    return replace(trials, windows=windows, targets=network.standardised(trials.targets))
