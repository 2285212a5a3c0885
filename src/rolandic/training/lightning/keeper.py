"""The callback that keeps a network's progress, and completes the checkpoints that others write."""

import logging
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch

from rolandic.common.errors import UserError
from rolandic.models.networks.devices import seed_generators
from rolandic.training.checkpoints import RECORD, read_record
from rolandic.training.job import NetworkRun, SaveTimer, Trained
from rolandic.training.lightning.stopper import Stopping
from rolandic.training.progress import KEY, ProgressFile
from rolandic.training.stopping import epoch_status

log = logging.getLogger(__name__)


class Keeper(pl.callbacks.Checkpoint):
    """Saves the progress periodically, and the result at the end. Lightning calls it last."""

    def __init__(
        self, stopping: Stopping, run: NetworkRun, file: ProgressFile | None, *, saves: bool
    ) -> None:
        self._stopping, self._run, self._file, self._saves = stopping, run, file, saves
        self._timer = SaveTimer()
        self._first_stage: torch.Tensor | None = None
        self.on_progress: Callable[[str], None] | None = None
        self.result: Trained | None = None
        if run.record is not None:
            stopping.before_first_stage_ends = self._keep_first_stage

    def resume_from(self, path: Path, scratch: Path) -> tuple[Path, int]:
        """Return the file that Lightning is to load, and the fewest epochs that it must allow.

        The end of the first stage resets or averages the weights. If the recipe's lengths have
        changed, a checkpoint from after that moment therefore resumes from just before it.
        """
        record, recipe = read_record(path), self._stopping.recipe
        if record.first_stage is not None and record.recipe != recipe.as_json():
            content = record.first_stage.numpy().tobytes()
            record, path = read_record(path, content), scratch / "first_stage.ckpt"
            path.write_bytes(content)
        # A Trainer that has no epoch left would call none of our hooks.
        return path, record.epochs + 1

    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        self._first_stage = checkpoint.get(RECORD, {}).get("first_stage")

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        stopping, stages = self._stopping, self._stopping.stages
        if not stages.curve:
            return
        if stages.done:
            log.warning(
                "The checkpoint's training had already ended, so its weights stay as they are."
            )
        elif stages.stage == 1 and stages.first_is_overrun(stopping.recipe, trainer.global_step):
            raise UserError(
                f"the checkpoint has trained for {stages.epoch} epochs, which is more than the "
                "recipe's length or patience allows. The estimated score would therefore "
                "describe a different model.",
                "Give at least the length and patience that it was trained with, or leave out "
                "ckpt_path.",
            )
        elif stages.stage == 1 and stages.first_is_over(stopping.recipe, trainer.global_step):
            log.warning(
                "The recipe's length or patience allows no more than the checkpoint's %d epochs, "
                "so its first stage ends there.",
                stages.epoch,
            )
            if self._run.record is not None and trainer.ckpt_path:
                self._first_stage = _as_tensor(Path(trainer.ckpt_path).read_bytes())
            stages.end_first(stopping.recipe, stopping)
        stopping.steer(trainer)
        trainer.should_stop |= stages.done

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        # Dropout draws on torch's global generator, which a resumed training must find the same.
        entropy = [self._run.split.seed, trainer.current_epoch, trainer.global_rank]
        seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
        seed_generators(seed, trainer.strategy.root_device)

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        stages = self._stopping.stages
        # A checkpoint forgets that a callback has asked to stop.
        whole = trainer.is_last_batch and not (stages.done or trainer.should_stop)
        if self._file and self._saves and whole and trainer.strategy.broadcast(self._timer.is_due):
            with self._timer.saving():
                if content := _checkpoint_of(trainer):
                    self._file.write_content(content)
        if self.on_progress and not stages.done:
            self.on_progress(epoch_status(stages.curve))

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if self._file:
            checkpoint[KEY] = self._file.key
        if (record := self._run.record) is not None:
            stopping = self._stopping
            record = record.changed(
                recipe=stopping.recipe.as_json(),
                epochs=len(stopping.stages.curve),
                first_stage=self._first_stage,
            )
            checkpoint[RECORD] = dict(record.with_weights(stopping.network))

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        stages = self._stopping.stages
        self.result = Trained(self._stopping.weights(), stages.curve, stages.best_score)
        if self._file and trainer.is_global_zero:
            self._file.write({"result": tuple(self.result)})

    def _keep_first_stage(self, trainer: pl.Trainer) -> None:
        if content := _checkpoint_of(trainer):
            self._first_stage = _as_tensor(content)


def _checkpoint_of(trainer: pl.Trainer) -> bytes | None:
    """Return a checkpoint's bytes. Every process must call this, and only rank 0 gets them."""
    with tempfile.TemporaryDirectory() as scratch:
        trainer.save_checkpoint(path := Path(scratch, "now.ckpt"), weights_only=False)
        return path.read_bytes() if trainer.is_global_zero else None


def _as_tensor(content: bytes) -> torch.Tensor:
    return torch.frombuffer(bytearray(content), dtype=torch.uint8)
