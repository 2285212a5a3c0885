"""Lightning's Trainer and loggers, from the `trainer.*` and `logger.*` options."""

import inspect
import logging
import multiprocessing
import os
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import CSVLogger, Logger
from pytorch_lightning.loggers.logger import DummyLogger
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities import rank_zero_only

from rolandic.common.errors import UserError, listing, unknown
from rolandic.common.frozen_code import passed_to_children
from rolandic.common.user_code import instantiated, load_factory
from rolandic.common.watchdog import ensure_exit, watchdog_of
from rolandic.models.own_config import takes_any_keyword
from rolandic.training.journal import JournalWriter
from rolandic.training.lightning.devices import gpus_to_share, own_gpu
from rolandic.training.logs import Logs
from rolandic.training.options import TrainerOptions

_SET_ELSEWHERE = {"logger": "Choose loggers with logger=NAME.", "barebones": "Leave it out."}
_ONLY_LOG = (pl.callbacks.LearningRateMonitor, pl.callbacks.DeviceStatsMonitor)
_ABSENT = object()
_CUBLAS = "CUBLAS_WORKSPACE_CONFIG"  # which Lightning sets for `deterministic`
_CHATTY = ("pytorch_lightning", "lightning_fabric")

log = logging.getLogger(__name__)
_failed: set[str] = set()


@contextmanager
def quiet() -> Iterator[None]:
    """Silence Lightning's tips, which would come again for each fold. A profile still shows."""
    levels = {name: logging.getLogger(name).level for name in _CHATTY}
    logging.getLogger("pytorch_lightning.profilers").setLevel(logging.INFO)
    for name in _CHATTY:
        logging.getLogger(name).setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="|".join(_CHATTY))
            yield
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)


def make_trainer(
    options: TrainerOptions, callbacks: Sequence[pl.Callback] = (), **settings: Any
) -> pl.Trainer:
    """Build the Trainer. The user's keywords take precedence over our defaults in `settings`."""
    known = [*inspect.signature(pl.Trainer).parameters, "fast"]
    for key in options.more_keywords:
        if key in _SET_ELSEWHERE:
            raise UserError(f"trainer.{key} cannot be set.", _SET_ELSEWHERE[key])
        if key not in known:
            raise unknown("option", f"trainer.{key}", sorted(f"trainer.{name}" for name in known))
    given = instantiated(options.model_dump(exclude={"fast", "max_epochs"}, exclude_none=True))
    # Lightning would take our own callback that keeps the progress for one of the user's.
    if not any(isinstance(one, pl.callbacks.Checkpoint) for one in given["callbacks"]):
        wanted = given.pop("enable_checkpointing", False)
        if wanted:
            given["callbacks"] += [pl.callbacks.ModelCheckpoint()]
    if settings.get("logger") is False:  # as in pretraining, where these would end the fit
        given["callbacks"] = [one for one in given["callbacks"] if not isinstance(one, _ONLY_LOG)]
    given["callbacks"] = everyone = [*callbacks, *given["callbacks"]]
    if unknown_names := [one for one in everyone if not isinstance(one, pl.Callback)]:
        raise UserError(
            f"callbacks holds a {type(unknown_names[0]).__name__}, which is no Lightning callback.",
            "Give each a `_target_` that names a subclass of pytorch_lightning.Callback.",
        )

    def has(kind: type) -> bool:
        return any(isinstance(callback, kind) for callback in everyone)

    defaults = {
        "logger": False,
        "max_epochs": 1,
        "num_sanity_val_steps": 0,
        "enable_checkpointing": has(pl.callbacks.Checkpoint),
        "enable_model_summary": has(pl.callbacks.ModelSummary),
        "enable_progress_bar": has(pl.callbacks.ProgressBar),
    }
    try:
        with quiet():
            return pl.Trainer(**defaults | settings | given | _processes(options, given))
    except UserError:
        raise
    except Exception as error:  # Lightning raises several unrelated types for bad options
        named = [f"trainer.{key}" for key in given if re.search(rf"\b{key}\b", str(error))]
        raise UserError(
            f"Lightning cannot use {listing(named) or 'these trainer options'}: {error}",
            "Correct that option, or use trainer=cpu for the default options.",
        ) from None


def is_distributed(trainer: pl.Trainer) -> bool:
    """Whether it trains in other processes, as DDP does even on a single device."""
    return trainer.world_size > 1 or trainer.strategy.launcher is not None


def fit(trainer: pl.Trainer, module: pl.LightningModule, **arguments: Any) -> None:
    if is_distributed(trainer):
        trainer.callbacks.insert(0, _AsIfSpawned())  # type: ignore[attr-defined]
    with quiet(), passed_to_children() if is_distributed(trainer) else nullcontext():
        try:
            trainer.fit(module, **arguments)
        except SystemExit:
            # Lightning turns Ctrl-C and SIGTERM into a bare exit; callers must see the interrupt.
            raise KeyboardInterrupt from None


class _AsIfSpawned(pl.Callback):
    """Sets up forkserver processes as Lightning sets up only spawned ones.

    Each process gets torch's current global settings, and its own copy of the weights.
    """

    def __init__(self) -> None:
        self._deterministic = torch.get_deterministic_debug_mode()
        self._cudnn = torch.backends.cudnn.benchmark, torch.backends.cudnn.deterministic
        self._matmul = torch.get_float32_matmul_precision()
        self._environment = {name: os.environ[name] for name in [_CUBLAS] if name in os.environ}

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        torch.set_deterministic_debug_mode(self._deterministic)
        torch.backends.cudnn.benchmark, torch.backends.cudnn.deterministic = self._cudnn
        torch.set_float32_matmul_precision(self._matmul)
        os.environ.update(self._environment)
        for tensor in (*pl_module.parameters(), *pl_module.buffers()):
            tensor.data = tensor.data.clone()


class _GuardedLogger(Logger):
    """Wraps another logger, and stops calling it once it fails or hangs."""

    def __init__(self, title: str, build: Callable[[], Logger]) -> None:
        super().__init__()
        self._title, self._works = title, True
        self._logger: Any = None
        self._logger = self._guarded(build)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        # Even reading may fail: `experiment` opens files, or calls a server.
        found = self._guarded(lambda: getattr(self._logger, name, _ABSENT))
        if not self._works:
            return getattr(DummyLogger(), name)
        if found is _ABSENT:
            raise AttributeError(name)
        return partial(self._call, name) if inspect.ismethod(found) else found

    @property
    def name(self) -> Any:
        return self._read("name") if self._works else ""

    @property
    def version(self) -> Any:
        return self._read("version") if self._works else ""

    @property
    def root_dir(self) -> Any:
        return self._read("root_dir")

    @property
    def save_dir(self) -> Any:
        return self._read("save_dir")

    @property
    def log_dir(self) -> Any:
        return self._read("log_dir")

    @property
    def group_separator(self) -> Any:
        return self._read("group_separator") or super().group_separator

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        self._call("log_metrics", metrics, step)

    def log_hyperparams(self, params: Any, *arguments: Any, **keywords: Any) -> None:
        self._call("log_hyperparams", params, *arguments, **keywords)

    def log_graph(self, *arguments: Any, **keywords: Any) -> None:
        self._call("log_graph", *arguments, **keywords)

    def after_save_checkpoint(self, checkpoint_callback: pl.callbacks.ModelCheckpoint) -> None:
        self._call("after_save_checkpoint", checkpoint_callback)

    def save(self) -> None:
        self._call("save")

    def finalize(self, status: str) -> None:
        self._call("finalize", status)

    def _read(self, attribute: str) -> Any:
        return self._guarded(lambda: getattr(self._logger, attribute, None))

    def _call(self, method: str, /, *arguments: Any, **keywords: Any) -> Any:
        return self._guarded(lambda: getattr(self._logger, method)(*arguments, **keywords))

    def _guarded(self, call: Callable[[], Any]) -> Any:
        if not self._works:
            return None
        try:
            # A change of threads in each epoch would slow the compiled loop down.
            # These two only write plain files beside the results, so they hang only if all does.
            if type(self._logger) in (CSVLogger, _Journal):
                return call()
            return watchdog_of(f"logger.{self._title}").call(call)
        except Exception as error:  # someone else's code may raise anything
            self._works = False
            ensure_exit()
            _warn_once(self._title, error)
            return None


class _Journal(Logger):
    """Writes a fit's epochs and checkpoints to the journal, from which wandb is updated."""

    name, version = "", ""

    def __init__(self, writer: JournalWriter) -> None:
        super().__init__()
        self._writer = writer

    @rank_zero_only
    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        self._writer.add_metrics(metrics)

    def log_hyperparams(self, *arguments: Any, **keywords: Any) -> None:
        """Do nothing, because the wandb run already has the whole config."""

    @rank_zero_only
    def after_save_checkpoint(self, checkpoint_callback: pl.callbacks.ModelCheckpoint) -> None:
        kept = checkpoint_callback
        self._writer.add_checkpoints(
            [*kept.best_k_models, kept.best_model_path, kept.last_model_path]
        )


def check_logger(config: Mapping[str, Any]) -> Collection[str]:
    """Return the keywords that the logger takes. Building one might write or call a server."""
    kind = load_factory(str(config["_target_"]))
    if isinstance(kind, type) and not issubclass(kind, Logger):
        raise UserError(
            f"{config['_target_']} is no Lightning logger.",
            "Name a subclass of pytorch_lightning.loggers.Logger.",
        )
    parameters = inspect.signature(kind).parameters
    if not takes_any_keyword(kind):
        for key in set(config) - {"_target_", "_args_", *parameters}:
            raise unknown(f"keyword of {kind.__name__}", key, parameters)
    return parameters


def open_loggers(logs: Logs, fit: str) -> list[Logger]:
    """Return the loggers of one fit. None of them can stop it."""
    loggers: list[Logger] = [
        _GuardedLogger(name, partial(_build, config, str(logs.folder), fit))
        for name, config in logs.options.lightning.items()
    ]
    if logs.journal is not None:
        writer = JournalWriter(logs.journal, "_".join([*logs.labels.values(), fit]))
        loggers.append(_GuardedLogger("wandb's journal", partial(_Journal, writer)))
    return loggers


def _processes(options: TrainerOptions, given: dict[str, Any]) -> dict[str, Any]:
    """Return the Trainer keywords that make DDP's processes run one fit, not the whole command."""
    if options.launched_rank is not None:
        return {}
    if given.get("num_nodes", 1) > 1:
        raise ValueError("num_nodes needs a process for each device, started by srun or torchrun.")
    # Each job of a sweep is on its own, also under Slurm.
    plugins = given.get("plugins") or []
    chosen: dict[str, Any] = {
        "plugins": [*(plugins if isinstance(plugins, list) else [plugins]), LightningEnvironment()]
    }
    if (n_gpus := gpus_to_share(options)) > 1:
        chosen["devices"] = [own_gpu(n_gpus)]
    strategy = given.get("strategy", "auto")
    if strategy == "auto" and _asks_for_several(options):
        strategy = "ddp"
    if strategy in ("ddp", "ddp_find_unused_parameters_true"):
        method: Any = "spawn"
        if "forkserver" in multiprocessing.get_all_start_methods():
            multiprocessing.set_forkserver_preload(["rolandic.training.lightning.loop"])
            method = "forkserver"
        unused = strategy.endswith("true")
        chosen["strategy"] = DDPStrategy(start_method=method, find_unused_parameters=unused)
    return chosen


def _asks_for_several(options: TrainerOptions) -> bool:
    if options.devices in ("auto", -1, "-1"):
        return options.accelerator != "cpu" and torch.cuda.device_count() > 1
    return not options.asks_for_one_device


def _warn_once(name: str, error: Exception) -> None:
    if name not in _failed:
        _failed.add(name)
        log.warning("%s failed, but training continues and its results are saved: %s", name, error)


def _build(config: Mapping[str, Any], folder: str, fit: str) -> Any:
    """Build a logger that writes into `folder` under the fit's name, unless told otherwise."""
    taken = check_logger(config)
    place = {key: value for key, value in (("save_dir", folder), ("name", fit)) if key in taken}
    return instantiated({**place, **config})
