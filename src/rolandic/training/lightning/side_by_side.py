"""Spreading the folds of Lightning's loop over the cores."""

import copy
import time
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from threading import Event
from typing import Any

import torch
from joblib.externals.loky import get_reusable_executor
from torch.utils.flop_counter import FlopCounterMode

from rolandic.common.threads import available_cores
from rolandic.training.job import NetworkRun, Trained, TrainingJob
from rolandic.training.lightning.loop import train_in_lightning

# A worker takes seconds to start, so only a training that has lasted this long calls for one.
WORTH_A_WORKER_SECONDS = 4.0
# Counted in floating-point operations of the forward pass. A smaller batch gains nothing from a
# second thread, and a larger job outlasts a worker's start several times over.
_SMALL_BATCH, _LONG_JOB = 1e8, 2e12
_IDLE_SECONDS = 120
_last_started = [-float("inf")]


def _train(
    job: TrainingJob, run: NetworkRun, threads: int, say: Callable[[str], None] | None = None
) -> Trained:
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        return train_in_lightning(job, run, say)
    finally:
        torch.set_num_threads(before)


def _workers(count: int) -> Any:
    """They keep quiet, since this process trains the same network and gives the same warnings."""
    return get_reusable_executor(
        count, timeout=_IDLE_SECONDS, initializer=warnings.simplefilter, initargs=("ignore",)
    )


def _arrive(run: NetworkRun) -> None:
    """Unpickling the run makes a worker import all that it needs."""


def sharing_pays(job: TrainingJob, runs: Sequence[NetworkRun]) -> bool:
    """Count operations and not seconds, because a fold's threads decide how it rounds."""
    recipe, layout, n_trials = job.recipe, job.trials.layout, len(runs[0].split.train)
    with (
        torch.no_grad(),
        torch.random.fork_rng(devices=[]),
        FlopCounterMode(display=False) as count,
    ):
        copy.deepcopy(runs[0].network).eval()(torch.ones(1, layout.n_chans, layout.n_times))
    limits = recipe.with_length(-(-n_trials // recipe.batch_size), job.options.max_epochs)
    epochs = limits.max_epochs or 1
    if recipe.stopping != "none" and recipe.patience:
        epochs = min(epochs, 2 * recipe.patience)
    a_trial = count.get_total_flops()
    return (
        a_trial * recipe.batch_size < _SMALL_BATCH
        or a_trial * n_trials * epochs * len(runs) > _LONG_JOB
    )


def train_in_turn(
    job: TrainingJob, runs: Sequence[NetworkRun], say: Callable[[str], None]
) -> list[Trained]:
    """Train the folds one after another, for callbacks, devices and loggers that need that."""
    trained: list[Trained] = []

    def status(text: str) -> None:
        say(f"{text}, {len(trained)}/{len(runs)} folds done")

    for run in runs:
        trained.append(train_in_lightning(job, run, status))
    return trained


def train_side_by_side(
    job: TrainingJob, runs: Sequence[NetworkRun], say: Callable[[str], None]
) -> list[Trained]:
    """Whole rounds of folds share the cores, and those left over have them all in turn.

    Timing chooses the process. Thread counts are fixed beforehand, so results are reproducible.
    """
    cores = min(available_cores(), torch.get_num_threads())
    width = min(cores, len(runs))
    shared = len(runs) // width * width if width > 1 and sharing_pays(job, runs) else 0
    waiting, results, over = deque(range(shared)), dict[int, Trained](), Event()

    def status(text: str) -> None:
        say(f"{text}, {len(results)}/{len(runs)} folds done")

    def take() -> int | None:
        try:
            return waiting.popleft()
        except IndexError:
            return None

    def elsewhere() -> None:
        warm = time.monotonic() < _last_started[0] + _IDLE_SECONDS / 2
        over.wait(0 if warm else WORTH_A_WORKER_SECONDS)
        if not waiting:
            return
        workers = _workers(cores - 1)
        # A fold that a starting worker held would keep this process waiting for the imports.
        arrival = workers.submit(_arrive, runs[0])
        while waiting and not wait([arrival], timeout=0.05).done:
            pass
        while (index := take()) is not None:
            results[index] = workers.submit(_train, job, runs[index], cores // width).result()
        _last_started[0] = time.monotonic()

    with ThreadPoolExecutor(width) as pool:
        others = [pool.submit(elsewhere) for _ in range(width - 1)]
        try:
            while (index := take()) is not None:
                results[index] = _train(job, runs[index], cores // width, status)
        except BaseException:
            waiting.clear()
            if shared and any(other.running() for other in others):
                _workers(cores - 1).shutdown(wait=False, kill_workers=True)
            raise
        finally:
            over.set()
    for other in others:
        other.result()
    for index in range(shared, len(runs)):
        results[index] = _train(job, runs[index], cores, status)
    return [results[index] for index in range(len(runs))]
