"""Running a benchmark's jobs through one of Hydra's launchers."""

import logging
import threading
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.experimental.callback import Callback
from hydra.types import HydraContext
from omegaconf import DictConfig, flag_override

from rolandic.cli.console import start_logging
from rolandic.common.errors import UserError
from rolandic.config.composer import Composer, hydra_text
from rolandic.results.run_folder import UnitStore
from rolandic.workflows.benchmark import Job, Launch, OnUnit, RunProgress, run_here

log = logging.getLogger(__name__)


def hydra_launch(composer: Composer, chosen: DictConfig) -> Launch:
    """Return the function that runs jobs through the launcher that `chosen` describes."""
    if chosen._target_.endswith("BasicLauncher"):
        return run_here

    def launch(
        jobs: Sequence[Job], store: UnitStore, progress: RunProgress, on_unit: OnUnit
    ) -> None:
        own = [
            f"hydra.sweep.dir={hydra_text(str(store.out.absolute() / 'jobs'))}",
            "hydra.sweep.subdir=.",
            "hydra.output_subdir=null",
            "hydra/hydra_logging=none",
            "hydra/job_logging=none",
        ]
        config = composer.with_hydra_node({}, own)
        with flag_override(config, ["readonly", "struct"], False):
            config.hydra.launcher = chosen
        worker = partial(_work, jobs, UnitStore(store.out.absolute()))
        HydraConfig.instance().set_config(config)
        no_callbacks: Any = Callback()
        context = HydraContext(GlobalHydra.instance().config_loader(), no_callbacks)
        launcher = Plugins.instance().instantiate_launcher(context, worker, config)
        with _watched(jobs, store, progress, on_unit):
            _launch(launcher, len(jobs), store)

    return launch


def _work(jobs: Sequence[Job], store: UnitStore, config: DictConfig) -> None:
    """Run one job. With the planned jobs bound to it, this is Hydra's task function."""
    start_logging()
    run_here([jobs[config.job]], store, RunProgress(), lambda unit: None)


def _launch(launcher: Any, n_jobs: int, store: UnitStore) -> None:
    """Run the jobs. One that dies leaves its units unfinished, to be reported as failures."""
    try:
        for returned in launcher.launch(
            [[f"+job={job}"] for job in range(n_jobs)], initial_job_idx=0
        ):
            returned.return_value  # noqa: B018 (raises what the job raised)
    except OSError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split()[:60])
        if 'Could not detect "srun"' in cause:
            raise UserError(
                "hydra/launcher=submitit_slurm finds no Slurm on this machine.",
                "Run on the cluster's login node, or use hydra/launcher=joblib.",
            ) from None
        log.warning("not every job finished (logs: %s): %s", store.out / "jobs", cause)
        for job in _submitted_jobs(error):
            job.wait()


def _submitted_jobs(error: Exception) -> list[Any]:
    """Return the jobs that still run after Hydra's Submitit launcher has met a dead one.

    It has no public way to its jobs, so they are taken from the frame that raised.
    """
    for frame, _ in traceback.walk_tb(error.__traceback__):
        if "hydra_submitit_launcher" in frame.f_code.co_filename and "jobs" in frame.f_locals:
            return list(frame.f_locals["jobs"])
    return []


@contextmanager
def _watched(
    jobs: Sequence[Job], store: UnitStore, progress: RunProgress, on_unit: OnUnit
) -> Iterator[None]:
    """Advance the progress bar as other processes finish units."""
    waiting, stop = [unit for job in jobs for unit in job], threading.Event()

    def watch() -> None:
        stopped = False
        while not stopped:
            stopped = stop.wait(1.0)
            for unit in list(waiting):
                failed = store.failure(unit.key) is not None
                if failed or store.path(unit.key).exists():
                    waiting.remove(unit)
                    progress.advance(f"{unit.title}: {'failed' if failed else 'done'}")
                    on_unit(unit)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        stop.set()
        watcher.join()
