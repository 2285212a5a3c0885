"""Copy finished work to Weights & Biases. It runs after saving, so a failure costs no result."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any
from unittest import mock

import pandas as pd

from rolandic.common.errors import missing_extra
from rolandic.common.storage import digest, write_text
from rolandic.evaluation.run import IDENTITY
from rolandic.evaluation.store import UnitStore
from rolandic.workflows.options import Benchmark, LoggerOptions
from rolandic.workflows.planning import plan

if TYPE_CHECKING:
    from pytorch_lightning.loggers import WandbLogger

    from rolandic.training.job import Fit

log = logging.getLogger(__name__)
_CURVES = ["train_loss", "train_accuracy", "validation_loss", "validation_accuracy"]


def track_benchmarks(
    benchmarks: Sequence[Benchmark], tables: Mapping[str, pd.DataFrame], store: UnitStore
) -> None:
    """One wandb run for each point of a sweep, in one group. A resumed sweep repeats none."""
    if benchmarks[0].logger.name != "wandb":
        return
    for benchmark, names in zip(benchmarks, _row_names(benchmarks), strict=True):
        results, curves = (_rows(tables.get(name), names) for name in ("results", "curves"))
        key = digest([benchmark.logger.as_json(), dict(benchmark.swept), results.to_json()])
        stamp = store.folder / f"{key}.tracked"
        if results.empty or stamp.exists():
            continue
        title = ",".join(f"{k}={v}" for k, v in benchmark.swept.items()) or store.out.name
        with (
            _forgiven(),
            _wandb_run(benchmark.logger, benchmark.config, store.out, title) as logger,
        ):
            _log_curves(logger, curves)
            logger.log_table("results", dataframe=results.reset_index(drop=True))
            scores = results.groupby(["dataset", "pipeline"])["score"].mean()
            logger.log_metrics({f"score/{'/'.join(name)}": v for name, v in scores.items()})
            write_text(stamp, title)


def track_training(config: Mapping[str, Any], folder: Path, fit: "Fit") -> None:
    """One wandb run for a saved model, with its curve and the model as an artefact."""
    options = LoggerOptions.parse(config.get("logger") or {}, "logger")
    if options.name != "wandb":
        return
    # Beside the model, which is replaced whole when it is trained again.
    with _forgiven(), _wandb_run(options, config, folder.parent, folder.name) as logger:
        import wandb

        if fit.curve is not None:
            _log_curves(logger, fit.curve.assign(pipeline=folder.name))
        artefact = wandb.Artifact(f"model-{digest(str(folder.resolve()))[:8]}", type="model")
        artefact.add_dir(str(folder))
        logger.experiment.log_artifact(artefact)


def _row_names(benchmarks: Sequence[Benchmark]) -> Iterator[set[tuple[Any, ...]]]:
    entries = plan(benchmarks)
    for point in range(len(benchmarks)):
        yield {tuple(e.identity[c] for c in IDENTITY) for e in entries if point in e.points}


def _rows(table: pd.DataFrame | None, names: set[tuple[Any, ...]]) -> pd.DataFrame:
    if table is None or table.empty:
        return pd.DataFrame()
    return table[pd.MultiIndex.from_frame(table[list(IDENTITY)]).isin(names)]


def _log_curves(logger: "WandbLogger", curves: pd.DataFrame) -> None:
    """Each pipeline's mean over the subjects and folds that reached each epoch."""
    if curves.empty:
        return
    means = curves.groupby(["epoch", "pipeline"])[[c for c in _CURVES if c in curves]].mean()
    for epoch, row in means.unstack().iterrows():
        values = {f"{pipeline}/{name}": value for (name, pipeline), value in row.dropna().items()}
        logger.log_metrics(values, step=int(epoch))


@contextmanager
def _forgiven() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        log.warning("wandb failed, but all results are saved: %s", error)


def _has_credentials() -> bool:
    import netrc

    with suppress(OSError, netrc.NetrcParseError):
        if any("wandb" in host for host in netrc.netrc(os.environ.get("NETRC")).hosts):
            return True
    return bool(os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"))


@contextmanager
def _wandb_run(
    options: LoggerOptions, config: Mapping[str, Any], folder: Path, title: str
) -> Iterator["WandbLogger"]:
    if find_spec("wandb") is None:
        raise missing_extra("wandb", "wandb")
    offline = options.offline or os.environ.get("WANDB_MODE") in ("offline", "disabled")
    if not offline and not _has_credentials():
        log.warning("wandb is not logged in, so this run stays offline. `wandb login` mends that.")
        offline = True
    # The client would otherwise report its own errors to its makers, even offline.
    with mock.patch.dict(os.environ, WANDB_ERROR_REPORTING="false"):
        import wandb
        from pytorch_lightning.loggers import WandbLogger

        run = wandb.init(
            name=title,
            dir=folder.absolute(),
            mode="offline" if offline else "online",
            project=options.project,
            entity=options.entity,
            group=options.group or folder.resolve().name,
            tags=list(options.tags),
            reinit="create_new",
            settings=wandb.Settings(silent=True, console="off", init_timeout=30),
        )
        with run:
            logger = WandbLogger(experiment=run, offline=offline)
            logger.log_hyperparams(dict(config))
            yield logger
            where = f"upload it with: wandb sync {Path(run.dir).parent}" if offline else run.url
            log.info("Logged to wandb; %s", where)
