"""Which device a process uses. A machine's GPUs share a sweep's jobs and folds."""

import itertools
import os
import tempfile
from functools import cache
from pathlib import Path

import torch
from filelock import FileLock, Timeout

from rolandic.common.storage import digest
from rolandic.models.networks.devices import HOST
from rolandic.training.options import TrainerOptions

_held: list[FileLock] = []  # until the process ends


def scoring_device(options: TrainerOptions) -> torch.device:
    """Return this process's device, or the CPU if it starts other processes to train."""
    if options.accelerator == "cpu":
        return HOST
    from rolandic.training.lightning.trainer import is_distributed, make_trainer

    trainer = make_trainer(options.changed(callbacks=()))
    is_apart = is_distributed(trainer) and options.launched_rank is None
    return HOST if is_apart else trainer.strategy.root_device


def gpus_to_share(options: TrainerOptions) -> int:
    """Return the GPUs among which fits are spread. That is one where the options name it."""
    is_free = options.accelerator in ("gpu", "cuda", "auto") and options.devices in (1, "1")
    return max(1, torch.cuda.device_count()) if is_free and options.launched_rank is None else 1


@cache
def own_gpu(n_gpus: int) -> int:
    """Return this process's GPU. A process keeps one GPU, since each further one costs memory.

    Each process locks the first free numbered slot, and the slots are dealt out to the GPUs in
    turn. This needs no information from a launcher, and also spreads separate commands over the
    GPUs.
    """
    group = digest([str(Path.home()), os.environ.get("CUDA_VISIBLE_DEVICES")])
    for place in itertools.count():
        path = Path(tempfile.gettempdir(), f"rolandic-gpu-{group}-{place}.lock")
        try:
            (lock := FileLock(path, blocking=False, thread_local=False)).acquire()
        except Timeout:
            continue
        except (OSError, NotImplementedError):  # this folder takes no locks
            break
        _held.append(lock)
        return place % n_gpus
    return os.getpid() % n_gpus
