"""Running a sweep's jobs through one of Hydra's launchers."""

import logging
import pickle
import shutil
import tempfile
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.experimental.callback import Callback
from hydra.types import HydraContext
from omegaconf import DictConfig, flag_override

from rolandic.cli.console import start_logging
from rolandic.common import frozen_code
from rolandic.common.errors import UserError
from rolandic.config.composer import Composer, hydra_text

if TYPE_CHECKING:
    from rolandic.workflows.executor import Launch

log = logging.getLogger(__name__)

_Tasks = Sequence[Callable[[], None]]
_MOST_IDLE_DEATHS = 3  # how often in a row the workers may die without starting any job


def hydra_launch(composer: Composer, chosen: DictConfig) -> "Launch | None":
    """Return a function that runs jobs with the `chosen` launcher, or None for the basic one."""
    if chosen._target_.endswith("BasicLauncher"):
        return None

    def launch(tasks: _Tasks, folder: Path) -> None:
        own = [
            f"hydra.sweep.dir={hydra_text(str(folder))}",
            "hydra.sweep.subdir=.",
            "hydra.output_subdir=null",
            "hydra/hydra_logging=none",
            "hydra/job_logging=none",
        ]
        config = composer.with_hydra_node({}, own)
        with flag_override(config, ["readonly", "struct"], False):
            config.hydra.launcher = chosen
        HydraConfig.instance().set_config(config)
        no_callbacks: Any = Callback()
        context = HydraContext(GlobalHydra.instance().config_loader(), no_callbacks)
        folder.mkdir(parents=True, exist_ok=True)
        states = Path(tempfile.mkdtemp(prefix=".states-", dir=folder))
        worker = partial(_work, frozen_code.current(), pickle.dumps(tasks), states)
        launcher = Plugins.instance().instantiate_launcher(context, worker, config)
        _launch_all(partial(_launch, launcher, folder), len(tasks), states)
        shutil.rmtree(states)  # kept after an interruption, since cluster jobs may still run

    return launch


def _work(code: frozen_code.Snapshot, tasks: bytes, states: Path, config: DictConfig) -> None:
    """Run one job. With the planned jobs bound to it, this is Hydra's task function.

    The tasks stay pickled until the user's code is in place, since they may hold its classes.
    """
    start_logging()
    started = states / f"{config.job}.started"
    started.touch()
    with frozen_code.frozen(code):
        pickle.loads(tasks)[config.job]()
    started.rename(started.with_suffix(".ended"))


def _launch_all(launch: Callable[[Sequence[int]], bool], n_jobs: int, states: Path) -> None:
    """Launch the jobs until each has started once, since joblib stops all if one worker dies.

    The jobs that were running at that moment are repeated at the end, one at a time, because the
    worker may have run out of memory.
    """

    def jobs_that(state: str) -> set[int]:
        return {int(file.stem) for file in states.glob(f"*.{state}")}

    waiting, cut_short, idle_deaths = list(range(n_jobs)), set(), 0
    while waiting and idle_deaths < _MOST_IDLE_DEATHS and not launch(waiting):
        log.warning("a worker was killed, perhaps for lack of memory. The other jobs continue.")
        cut_short = jobs_that("started")
        unstarted = sorted(set(waiting) - cut_short - jobs_that("ended"))
        idle_deaths = idle_deaths + 1 if unstarted == waiting else 0
        waiting = unstarted
    for job in sorted(cut_short):
        launch([job])


def _launch(launcher: Any, folder: Path, jobs: Sequence[int]) -> bool:
    """Run the jobs, and return False if a worker's death has cut them all short.

    A job that dies leaves its work unfinished, to be reported as a failure.
    """
    try:
        for returned in launcher.launch([[f"+job={job}"] for job in jobs], initial_job_idx=0):
            returned.return_value  # noqa: B018 (raises what the job raised)
    except BrokenProcessPool:
        return False
    except OSError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split()[:60])
        if 'Could not detect "srun"' in cause:
            raise UserError(
                "hydra/launcher=submitit_slurm finds no Slurm on this machine.",
                "Run on the cluster's login node, or use hydra/launcher=joblib.",
            ) from None
        log.warning("not every job finished (logs: %s): %s", folder, cause)
        for job in _submitted_jobs(error):
            job.wait()
    return True


def _submitted_jobs(error: Exception) -> list[Any]:
    """Return the jobs that are still running after Hydra's Submitit launcher has raised.

    The launcher has no public access to its jobs, so they are read from the traceback.
    """
    for frame, _ in traceback.walk_tb(error.__traceback__):
        if "hydra_submitit_launcher" in frame.f_code.co_filename and "jobs" in frame.f_locals:
            return list(frame.f_locals["jobs"])
    return []
