"""Fitting closed-form decoders under Lightning: each step solves a few folds side by side."""

import copy
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch

from rolandic.common.arrays import Indices
from rolandic.common.threads import available_cores, map_in_threads
from rolandic.models.decoder import ClosedFormDecoder, SelectingDecoder, Split
from rolandic.training.job import Fit, FitJob, Fits, TrainerOptions
from rolandic.training.lightning import one_thread_each, release, run_steps

_FOLDS_PER_CORE_AND_STEP = 4


class ClosedFormFit(pl.LightningModule):
    def __init__(self, template: ClosedFormDecoder, shared: Any, job: FitJob) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.template, self.shared, self.job = template, shared, job
        self.solved: list[tuple[ClosedFormDecoder, float | None]] = []

    def configure_optimizers(self) -> None:
        return None

    def training_step(self, folds: range) -> None:
        self.solved += map_in_threads(self._solve, [self.job.splits[fold] for fold in folds])
        self.job.on_progress(f"fold {len(self.solved)}/{len(self.job.splits)}")

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        return batch

    @torch.no_grad()
    def _solve(self, split: Split) -> tuple[ClosedFormDecoder, float | None]:
        decoder, trials = copy.deepcopy(self.template), self.job.trials
        decoder.fit(self.shared, trials, _without_validation(split))
        decoder.eval()
        if split.validation is None:
            return decoder, None
        scores = decoder.score(self.shared, split.validation).numpy()
        truth = trials.targets[split.validation]
        if trials.layout.goal == "classes":
            return decoder, float(np.mean(scores.argmax(axis=1) == truth))
        return decoder, -float(np.mean((scores - truth) ** 2))


def _without_validation(split: Split) -> Split:
    if split.validation is None:
        return split
    return Split(np.setdiff1d(split.train, split.validation), split.seed)


def fit_closed_form(
    template: ClosedFormDecoder,
    job: FitJob,
    optimistic_on: Sequence[tuple[Indices, Indices]] | None = None,
) -> Fits:
    """Solve a copy of `template` for each split. Only `optimistic_on` lets test trials in."""
    started = time.perf_counter()
    folds, size = range(len(job.splits)), _FOLDS_PER_CORE_AND_STEP * available_cores()
    with one_thread_each():
        with torch.no_grad():
            shared = template.prepare(job.trials, [_without_validation(s) for s in job.splits])
            if optimistic_on is not None and isinstance(template, SelectingDecoder):
                template.select_optimistically(shared, job.trials, optimistic_on)
        module = ClosedFormFit(template, shared, job)
        steps = (folds[start : start + size] for start in folds[::size])
        # Solvers run on the CPU in full precision, whatever the networks beside them use.
        run_steps(module, steps, TrainerOptions())
    seconds = (time.perf_counter() - started) / len(folds)
    fits = [Fit(decoder, seconds, validation_score=score) for decoder, score in module.solved]
    release(module)
    return Fits(fits, shared)
