"""A quiet Lightning Trainer for our modules, and the thread settings that they run under."""

import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any
from unittest import mock

import pytorch_lightning as pl
import torch
from threadpoolctl import ThreadpoolController

from rolandic.common.errors import UserError
from rolandic.training.job import TrainerOptions

_FIND_CALLBACKS = "pytorch_lightning.trainer.connectors.callback_connector._load_external_callbacks"


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread_each() -> Iterator[None]:
    """Hold torch and BLAS to one thread, so that folds can run side by side, reproducibly."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with _thread_pools().limit(limits=1):
            yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def _quiet() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def make_trainer(options: TrainerOptions, **settings: Any) -> pl.Trainer:
    """A Trainer that writes nothing. Each job is its own process, also under Slurm."""
    from pytorch_lightning.plugins.environments import LightningEnvironment

    precision: Any = options.precision
    try:
        # Searching every installed package for callbacks takes longer than some fits.
        with _quiet(), mock.patch(_FIND_CALLBACKS, return_value=[], create=True):
            trainer = pl.Trainer(
                accelerator=options.accelerator,
                devices=options.devices,
                precision=precision,
                plugins=[LightningEnvironment()],
                barebones=True,
                **{"max_epochs": 1, **settings},
            )
    except Exception as error:  # Lightning raises several unrelated types for bad options
        raise UserError(
            f"Lightning cannot use these trainer options: {error}",
            "Check trainer.accelerator, trainer.devices and trainer.precision, or use trainer=cpu.",
        ) from None
    if trainer.num_devices > 1:
        raise UserError(
            f"trainer.devices asks for {trainer.num_devices} devices, but a job uses one.",
            "Set trainer.devices=1, and spread subjects over jobs with a launcher.",
        )
    return trainer


def run_steps(
    module: pl.LightningModule, steps: Iterable[Any], options: TrainerOptions, **settings: Any
) -> None:
    """Fit `module`, with each item of `steps` as the batch of one training step."""
    trainer = make_trainer(options, **settings)
    with _quiet():
        try:
            trainer.fit(module, train_dataloaders=steps)
        except SystemExit:
            # Lightning turns Ctrl-C and SIGTERM into a bare exit; callers must see the interrupt.
            raise KeyboardInterrupt from None


def release(module: pl.LightningModule) -> None:
    """Empty a module that has done its work.

    Its Trainer holds it in a cycle, which would keep a subject's data until Python next collects.
    """
    vars(module).clear()
