"""Running a benchmark's jobs through one of Hydra's launchers."""

import logging
import threading
import traceback
from collections.abc import Sequence
from dataclasses import dataclass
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
from rolandic.training.logs import finish_wandb_runs
from rolandic.workflows.benchmark import Job, Launch, RunProgress, run_here

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Worker:
    """Hydra's task function. The jobs travel inside it, already planned."""

    jobs: Sequence[Job]
    store: UnitStore

    def __call__(self, config: DictConfig) -> None:
        start_logging()
        run_here([self.jobs[config.job]], self.store, RunProgress())
        finish_wandb_runs()


def hydra_launch(composer: Composer, chosen: DictConfig) -> Launch:
    """Return the function that runs jobs through the launcher that `chosen` describes."""
    if chosen._target_.endswith("BasicLauncher"):
        return run_here

    def launch(jobs: Sequence[Job], store: UnitStore, progress: RunProgress) -> None:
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
        worker = _Worker(jobs, UnitStore(store.out.absolute()))
        HydraConfig.instance().set_config(config)
        no_callbacks: Any = Callback()
        context = HydraContext(GlobalHydra.instance().config_loader(), no_callbacks)
        launcher = Plugins.instance().instantiate_launcher(context, worker, config)
        with _Watcher(jobs, store, progress):
            _launch(launcher, len(jobs), store)

    return launch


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


class _Watcher(threading.Thread):
    """Advances the progress bar as other processes finish units."""

    def __init__(self, jobs: Sequence[Job], store: UnitStore, progress: RunProgress) -> None:
        super().__init__(daemon=True)
        self.waiting = [unit for job in jobs for unit in job]
        self.store, self.progress, self.stop = store, progress, threading.Event()

    def __enter__(self) -> None:
        self.start()

    def __exit__(self, *exception: object) -> None:
        self.stop.set()
        self.join()

    def run(self) -> None:
        stopped = False
        while not stopped:
            stopped = self.stop.wait(1.0)
            for unit in list(self.waiting):
                failed = self.store.failure(unit.key) is not None
                if failed or self.store.path(unit.key).exists():
                    self.waiting.remove(unit)
                    outcome = "failed" if failed else "done"
                    self.progress.advance(f"{unit.title}: {outcome}")
