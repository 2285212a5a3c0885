"""Choose where a command's fits are logged, and start any wandb tracker from `trackers/`."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

from rolandic.common.disclosure import without_names
from rolandic.common.errors import literal
from rolandic.common.storage import digest
from rolandic.config.options import Benchmark, TrainingRun
from rolandic.evaluation.unit import Unit
from rolandic.results.entries import Entry
from rolandic.results.run_folder import UnitStore
from rolandic.training.logs import LOGS, Logs, TrainingFacts, folder_name, started_by_agent
from rolandic.workflows.trackers.client import WandbClient, reports_to_wandb, review_logger
from rolandic.workflows.trackers.settings import public_config
from rolandic.workflows.trackers.sweep import SweepTracker, client_of_sweep
from rolandic.workflows.trackers.training import TrainingTracker, client_of_training

log = logging.getLogger(__name__)

_JOURNAL = ".journal"


def logs_of(benchmark: Benchmark, model: str, subject: str) -> Logs:
    """Return where a unit's fits are logged, within the run's folder."""
    title = ",".join(f"{key}={literal(value)}" for key, value in benchmark.swept.items())
    logs = Logs(benchmark.logger, Path(LOGS, folder_name(title) if title else ""))
    key, _, name = benchmark.source.home(subject)
    logs = logs.within("model", model)
    logs = logs.within("dataset", key) if key else logs
    if not benchmark.protocol.holds_out_datasets:  # whose subjects share one fit
        logs = logs.within("subject", name)
    folder = logs.folder
    # A unit's curves are in the store, so its journal only serves to find its checkpoints.
    sends_checkpoints = benchmark.logger.name == "wandb" and benchmark.logger.log_model
    return Logs(benchmark.logger, folder, folder / _JOURNAL if sends_checkpoints else None)


def logs_of_training(
    training: TrainingRun, out: Path, subjects: Sequence[str], title: str | None = None
) -> Logs:
    """Return where the fits of `train` are logged. Refuse options that wandb cannot take."""
    review_logger(training.logger)
    logs = Logs(training.logger, out / LOGS)
    if not reports_to_wandb(training.logger, training.trainer.launched_rank):
        return logs
    config = public_config(training.resolved, trains_a_network=training.model.takes_recipe)
    config = without_names(config | {"model_name": training.model.name}, subjects)
    metric = config.get("metric") or training.protocol.default_metric
    logs = replace(
        logs,
        journal=out / f"{_JOURNAL}-{digest([config, list(subjects)])[:8]}",
        training=TrainingFacts(out, config, tuple(subjects), metric, title or out.resolve().name),
    )
    client_of_training(logs)
    return logs


@contextmanager
def tracking(
    benchmarks: Sequence[Benchmark], entries: Sequence[Entry], store: UnitStore
) -> Iterator[Callable[[Unit], None]]:
    """Yield the function to call whenever a unit ends."""
    options = benchmarks[0].logger
    review_logger(options)
    if not reports_to_wandb(options):
        yield _ignore
        return
    if options.log_model and not any(one.trainer.callbacks for one in benchmarks):
        log.warning("logger.log_model has no effect without callbacks=model_checkpoint.")
    client = client_of_sweep(benchmarks, entries, store)
    try:
        with _fed(SweepTracker(client, benchmarks, entries, store, searching=False)) as on_unit:
            yield on_unit
    finally:
        client.say_where()


class TrialTracking:
    """`tracking` for a search's trials. They share a client, so each warning appears once."""

    def __init__(self) -> None:
        self._client: WandbClient | None = None

    def of(
        self, benchmarks: Sequence[Benchmark], entries: Sequence[Entry], store: UnitStore
    ) -> AbstractContextManager[Callable[[Unit], None]]:
        if started_by_agent() or not reports_to_wandb(benchmarks[0].logger):
            return nullcontext(_ignore)  # an agent has one run, which is for the final score
        self._client = self._client or client_of_sweep(benchmarks, entries, store)
        return _fed(SweepTracker(self._client, benchmarks, entries, store, searching=True))


@contextmanager
def following(logs: Logs) -> Iterator[TrainingTracker | None]:
    """Send a training's epochs as they end. Yield any tracker, which the caller then finishes."""
    if logs.journal is None:
        yield None
        return
    tracker = TrainingTracker(logs)
    tracker.follow()
    try:
        yield tracker
    except BaseException:
        tracker.abandon()
        raise


@contextmanager
def _fed(tracker: SweepTracker) -> Iterator[Callable[[Unit], None]]:
    interrupted = True
    try:
        yield tracker.on_unit
        interrupted = False
    finally:
        tracker.end(interrupted=interrupted)


def _ignore(unit: Unit) -> None:
    pass
