"""Training networks under Lightning's own loop, on several devices or with folds side by side."""

import gc
import logging
import os
import sys
import tempfile
import time
import traceback
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from joblib.externals.loky import get_reusable_executor

from rolandic.common.errors import DeviceFullError, UserError, is_device_full, is_machines_fault
from rolandic.common.frozen_code import SameCode
from rolandic.common.threads import available_cores
from rolandic.data.overlap import Overlap
from rolandic.data.trials import Trials
from rolandic.data.windows import SharedFrames, Windows, take_windows
from rolandic.models.decoder import own_part
from rolandic.models.networks.devices import within_device_memory
from rolandic.training.filtered_trials import filtered_once
from rolandic.training.job import NetworkRun, Trained, TrainingJob
from rolandic.training.lightning.data_module import FoldDataModule
from rolandic.training.lightning.keeper import Keeper
from rolandic.training.lightning.module import NetworkModule
from rolandic.training.lightning.plan import TrainerPlan
from rolandic.training.lightning.sharing import shares_of
from rolandic.training.lightning.stopper import Stopping
from rolandic.training.lightning.trainer import fit, is_distributed, make_trainer, open_loggers
from rolandic.training.options import TrainerOptions
from rolandic.training.progress import ProgressFile

log = logging.getLogger(__name__)

_IDLE_SECONDS = 120
_last_started = [-float("inf")]


def writes_checkpoints(options: TrainerOptions) -> bool:
    return bool(options.why_lightning() and make_trainer(options).checkpoint_callbacks)


def train_in_lightning(
    job: TrainingJob, run: NetworkRun, on_progress: Callable[[str], None] | None = None
) -> Trained:
    """Train one network, or resume it from its progress file."""
    with tempfile.TemporaryDirectory() as scratch:
        own = ProgressFile(Path(scratch, "result.pt"), run.name)
        file = job.progress.of_part(run.name) if job.progress else own
        if (saved := file.read()) and "result" in saved:
            return Trained(*saved["result"])
        if saved:
            log.info("Resuming %s after %d epochs.", run.name, saved["epoch"] + 1)
        return _fit(job, run, file, on_progress, Path(scratch), resumes=bool(saved))


def train_in_turn(
    job: TrainingJob, runs: Sequence[NetworkRun], say: Callable[[str], None]
) -> list[Trained]:
    """Train the folds one after another, for callbacks, devices and loggers that need that."""
    job, trained = _with_filtered(job, runs), list[Trained]()

    def status(text: str) -> None:
        say(f"{text}, {len(trained)}/{len(runs)} folds done")

    for run in runs:
        trained.append(train_in_lightning(job, run, status))
    return trained


def train_side_by_side(
    job: TrainingJob, runs: Sequence[NetworkRun], say: Callable[[str], None]
) -> list[Trained]:
    """Train folds in parallel. Folds that are left over, or find the GPU full, run in turn.

    Timing chooses the process. Thread counts are fixed beforehand, so results are reproducible.
    """
    job = _without_spare_windows(_with_filtered(job, runs))
    cores = min(available_cores(), torch.get_num_threads())
    width, shared, n_workers, delay = shares_of(job, runs, cores)
    waiting, results, over = deque(range(shared)), dict[int, Trained](), Event()

    def status(text: str) -> None:
        say(f"{text}, {len(results)}/{len(runs)} folds done")

    def take() -> int | None:
        try:
            return waiting.popleft()
        except IndexError:
            return None

    def train_some(train: Callable[[NetworkRun], Trained]) -> None:
        try:
            while (index := take()) is not None:
                results[index] = train(runs[index])
        except DeviceFullError:
            waiting.clear()

    def elsewhere() -> None:
        warm = time.monotonic() < _last_started[0] + _IDLE_SECONDS / 2
        over.wait(0 if warm else delay)
        if not waiting:
            return
        workers = _workers(n_workers)
        # A fold that a starting worker held would keep this process waiting for the imports.
        arrival = workers.submit(_import_for, SameCode(), runs[0])
        while waiting and not wait([arrival], timeout=0.05).done:
            pass
        work = _train_in, SameCode(), Path.cwd(), job
        train_some(lambda run: workers.submit(*work, run, cores // width).result())
        _last_started[0] = time.monotonic()

    with ThreadPoolExecutor(width) as pool:
        others = [pool.submit(elsewhere) for _ in range(width - 1)]
        try:
            train_some(lambda run: _train(job, run, cores // width, status))
        except BaseException:
            waiting.clear()
            if shared and any(other.running() for other in others):
                _workers(n_workers).shutdown(wait=False, kill_workers=True)
            raise
        finally:
            over.set()
    for other in others:
        other.result()
    if len(results) < shared:
        log.info("The GPU has no room for several folds at once, so they are trained in turn.")
        _workers(n_workers).shutdown(kill_workers=True)
        gc.collect()  # the failed fit's Trainer and module refer to each other
    for index in sorted(set(range(len(runs))) - set(results)):
        results[index] = _train(job, runs[index], cores, status)
    return [results[index] for index in range(len(runs))]


def _fit(
    job: TrainingJob,
    run: NetworkRun,
    file: ProgressFile,
    on_progress: Callable[[str], None] | None,
    scratch: Path,
    *,
    resumes: bool,
) -> Trained:
    network, own = run.network, run.network.own_training
    trials, split = own_part(job.trials, run.split)
    plan = TrainerPlan(network, job.recipe, job.options)
    data = FoldDataModule(
        trials,
        None if job.filtered is None else _own_rows(job, run, trials),
        network,
        batch_size=job.recipe.batch_size,
        validation_share=plan.validation_share(given=split.validation is not None),
        split=split,
        batch=None if own is None else job.recipe.batch,
    )
    data.batches.num_replicas = plan.trainer.world_size
    recipe = plan.with_length(len(data.batches))
    module = own or NetworkModule(network, recipe, split.seed, fast=job.options.fast)
    stopping = Stopping(network, recipe, own_steps=own is not None, extends=True)
    several, saves = is_distributed(plan.trainer), job.progress is not None
    keeper = Keeper(stopping, run, file if saves or several else None, saves=saves)
    keeper.on_progress = None if several else on_progress
    start, fewest_epochs = keeper.resume_from(run.resumed, scratch) if run.resumed else (None, 0)
    # A user's module reads its length from the Trainer, whose limit in steps would end both stages.
    shows_steps = own is not None and recipe.max_steps and not (recipe.refit_epochs or start)
    trainer = make_trainer(
        job.options,
        [stopping, keeper],
        max_epochs=max(recipe.max_epochs or 0, fewest_epochs),
        max_steps=recipe.max_steps if shows_steps else -1,
        logger=(job.logs and open_loggers(job.logs, run.name)) or False,
        default_root_dir=job.folder and job.folder / run.name,
    )
    with within_device_memory(), _as_user_errors(own):
        path = file.path if resumes else start
        fit(trainer, module, datamodule=data, ckpt_path=path, weights_only=True)
    if keeper.result is not None:
        return keeper.result
    if not (saved := file.read()) or "result" not in saved:
        raise UserError(
            "the Trainer ended before its first step.",
            "Check the limits that you set in trainer.*.",
        )
    return Trained(*saved["result"])


@contextmanager
def _as_user_errors(own: pl.LightningModule | None) -> Iterator[None]:
    """Turn errors from Lightning's checks, or from a user's module, into a `UserError`."""
    try:
        yield
    except torch.multiprocessing.ProcessRaisedException as error:
        if is_device_full(error):
            raise
        cause = str(error).strip().rpartition("Error: ")[2]
        raise UserError(f"one of the training's processes failed: {cause}") from None
    except Exception as error:
        if isinstance(error, UserError | OSError) or is_machines_fault(error):
            raise
        frames = traceback.extract_tb(error.__traceback__)
        if Path(frames[-1].filename).is_relative_to(Path(pl.__file__).parent):
            raise UserError(
                f"Lightning cannot train with these options: {error}",
                "Correct the option that the message names.",
            ) from None
        if own is None:
            raise
        home = getattr(sys.modules.get(type(own).__module__), "__file__", None)
        place = next((one for one in reversed(frames) if one.filename == home), None)
        where = f"{place.name}, in line {place.lineno}" if place else "its training"
        raise UserError(
            f"{type(own).__name__} fails in {where}: {error!r}.",
            "Correct the error in your module. If it concerns the batch, note that "
            "model.NAME.batch sets what a batch contains.",
        ) from None


def _with_filtered(job: TrainingJob, runs: Sequence[NetworkRun]) -> TrainingJob:
    network = runs[0].network
    if job.options.fast and network.trains_on_stretches(job.recipe):
        return replace(job, filtered=network.shared_frames(job.trials))
    return replace(job, filtered=filtered_once(job.trials.windows, network.own_filter))


def _without_spare_windows(job: TrainingJob) -> TrainingJob:
    """Spare the workers a copy of the signal, where their steps read only its frames."""
    if not isinstance(job.filtered, SharedFrames):
        return job
    trials, rows = replace(job.trials, windows=job.filtered, _memo={}), np.arange(len(job.trials))
    return replace(job, trials=Overlap.of(job.trials).pass_on(rows, trials))


def _own_rows(job: TrainingJob, run: NetworkRun, own: Trials) -> Windows:
    """Return the filtered windows of a run's `own` trials, without any test trial."""
    assert job.filtered is not None
    if job.filtered is job.trials.windows:
        return own.windows
    return take_windows(job.filtered, np.sort(run.split.train))


def _train(
    job: TrainingJob, run: NetworkRun, threads: int, say: Callable[[str], None] | None = None
) -> Trained:
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        return train_in_lightning(job, run, say)
    finally:
        torch.set_num_threads(before)


def _train_in(_: object, folder: Path, job: TrainingJob, run: NetworkRun, threads: int) -> Trained:
    """Train in a worker, after changing to the folder that the job's paths are relative to."""
    os.chdir(folder)
    return _train(job, run, threads)


def _workers(count: int) -> Any:
    """Return the worker processes. They do not warn, since this one gives the same warnings."""
    return get_reusable_executor(
        count, timeout=_IDLE_SECONDS, initializer=warnings.simplefilter, initargs=("ignore",)
    )


def _import_for(_: object, run: NetworkRun) -> None:
    """Unpickling the run makes a worker import all that it needs."""
