"""One command's connection to wandb: where its runs go, and the thread that sends them."""

import logging
import os
import shlex
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rolandic.common import watchdog
from rolandic.common.errors import UserError, unknown
from rolandic.training.logs import LoggerOptions, started_by_agent

log = logging.getLogger(__name__)

_MODES = ("online", "offline", "disabled", "shared")
_FORMER_MODES = {"run": "online", "dryrun": "offline"}  # which wandb still takes
_CONNECTING_SECONDS, _UPLOADING_SECONDS = 30, 240
# By default, wandb records the command line, the folder, the host's name and the git remote. The
# machine's load would be meaningless, since a run's fits may be computed elsewhere.
_NOTHING_OF_THE_MACHINE: dict[str, Any] = {
    "x_disable_meta": True,
    "x_disable_machine_info": True,
    "x_disable_stats": True,
    "x_save_requirements": False,
    "disable_git": True,
    "save_code": False,
    "console": "off",
    "host": "-",
    "program": "rolandic",
}


@dataclass(frozen=True)
class RunDescription:
    name: str
    job_type: str
    config: Mapping[str, Any]


class WandbClient:
    """A wandb client. Options take precedence over wandb's variables, and those over defaults."""

    def __init__(self, options: LoggerOptions, folder: Path, group: str) -> None:
        """Check the options before any work. `folder` and `group` are the defaults."""
        self.mode: Any = _mode(options)
        self.root = Path(_variable("DIR") or folder).expanduser().absolute()
        self.given_id, self.given_name = _variable("RUN_ID"), _variable("NAME")
        # An agent's run exists already, in the project of its sweep.
        chosen = LoggerOptions() if started_by_agent() else options
        self.project = chosen.project or _variable("PROJECT") or "rolandic"
        self.entity = chosen.entity or _variable("ENTITY")
        if (options.project or self.project, options.entity or self.entity) != self.place:
            log.warning("logger.project and logger.entity have no effect under `wandb agent`.")
        self.group = options.group or _variable("RUN_GROUP") or group
        tags = (_variable("TAGS") or "").split(",") if options.tags is None else options.tags
        self.tags = [tag for tag in tags if tag]
        self._url, self._has_failed, self._is_abandoned = "", False, False
        self._starts_service = not _variable("SERVICE")
        self.watchdog = watchdog.watchdog_of("wandb")
        self._check()

    @property
    def place(self) -> tuple[str, str | None]:
        return self.project, self.entity

    @property
    def folder(self) -> Path:
        """The folder of all runs' files, as wandb chooses it."""
        return self.root / (".wandb" if (self.root / ".wandb").exists() else "wandb")

    def send(self, task: Callable[[], None]) -> None:
        """Have the task done in the background, after the earlier ones. It may fail or hang."""
        self.watchdog.start(lambda: self._attempt(task))

    def wait(self) -> None:
        """Wait for the tasks, as long as they make progress."""
        patience = watchdog.PATIENCE_SECONDS + (0 if self.mode == "offline" else _UPLOADING_SECONDS)
        try:
            self.watchdog.call(lambda: None, patience)
        except TimeoutError as error:
            self._is_abandoned = True
            self._warn(error)

    def close(self) -> None:
        """Wait, and stop wandb's background process if only our runs needed it.

        Later commands would inherit that process, and it never releases a killed command's run.
        """
        self.send(self._stop_service)
        self.wait()

    def say_where(self) -> None:
        """Log the command that uploads the runs, or the address at which they are."""
        if self._url:
            log.info("Logged to wandb: %s", self._url)
        if any(map(awaits_sync, self.folder.glob("offline-run-*"))):
            log.info("Logged offline; upload it with: wandb sync %s", shlex.quote(str(self.folder)))

    def open(self, run_id: str, description: RunDescription) -> Any:
        """Start or resume the run. If the server cannot be reached, the run stays offline."""
        import wandb

        if self.mode != "offline":
            try:
                wandb.setup(wandb.Settings(mode="online", silent=True))  # or `login` would not look
                if not (wandb.run or wandb.login(prompt=False, verify=False)):
                    raise wandb.Error("it is not logged in. Run `wandb login`.")
                run = self._init(run_id, description)
                self._url = run.project_url
                return run
            except wandb.Error as error:
                log.warning("wandb stays offline: %s", error)
                self.mode = "offline"
                if not self._url:  # no run is open, and the process would hold on to this one's id
                    self._stop_service()
        return self._init(run_id, description)

    def _init(self, run_id: str, description: RunDescription) -> Any:
        import wandb

        self.root.mkdir(parents=True, exist_ok=True)  # or wandb would write to a temporary folder
        resume = _variable("RESUME") if run_id == self.given_id else None
        return wandb.init(
            id=run_id,
            name=description.name,
            config=dict(description.config),
            dir=self.root,
            project=self.project,
            entity=self.entity,
            group=self.group,
            tags=self.tags,
            job_type=_variable("JOB_TYPE") or description.job_type,
            mode=self.mode,
            resume=resume or "allow",
            reinit="create_new",
            settings=wandb.Settings(
                silent=True,
                init_timeout=_variable("INIT_TIMEOUT") or _CONNECTING_SECONDS,
                finish_timeout=_UPLOADING_SECONDS,
                finish_timeout_raises=True,
                **_NOTHING_OF_THE_MACHINE,
            ),
        )

    def _stop_service(self) -> None:
        import wandb

        if self._starts_service and wandb.run is None:
            wandb.teardown()

    def _check(self) -> None:
        # The client reports its own errors to its makers, unless it is told not to.
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        try:
            import wandb  # in this thread, since imports in two threads can wait for each other
        except Exception as error:  # such as a protobuf of another version
            raise UserError(f"wandb cannot be imported: {error}", "Install it again.") from None
        try:
            wandb.Settings(project=self.project, run_tags=tuple(self.tags), run_id=self.given_id)
        except (wandb.Error, ValueError) as error:
            reason = error.errors()[0]["msg"] if hasattr(error, "errors") else error
            raise UserError(
                f"wandb refuses a setting: {reason}",
                "Correct logger.project or logger.tags, or the WANDB_ variable that gives it.",
            ) from None

    def _attempt(self, task: Callable[[], None]) -> None:
        try:
            if not self._is_abandoned:
                task()
        except Exception as error:  # the client has many kinds, and none may cost a result
            log.debug("wandb raised", exc_info=error)
            self._warn(error)

    def _warn(self, error: Exception) -> None:
        if self._is_abandoned:
            watchdog.ensure_exit()
        if not self._has_failed:
            self._has_failed = True
            log.warning("wandb failed, but the work continues and its results are saved: %s", error)


def reports_to_wandb(options: LoggerOptions, launched_rank: int | None = None) -> bool:
    """Return whether this process logs to wandb. Under srun or torchrun, only the first does."""
    if options.name != "wandb":
        return False
    rank = str(launched_rank or 0)
    if not started_by_agent():  # each of the agents that srun starts has its own runs
        rank = os.environ.get("RANK") or os.environ.get("SLURM_PROCID") or rank
    return rank == "0" and _mode(options) != "disabled"


def review_logger(options: LoggerOptions) -> None:
    """Warn about wandb's options in a command that does not use wandb."""
    if options.name == "wandb":
        return
    for key in LoggerOptions.model_fields:
        if key != "name" and getattr(options, key) is not None:
            log.warning("logger.%s has no effect without logger=wandb.", key)


def awaits_sync(folder: Path) -> bool:
    """Return whether this is an offline run's folder that `wandb sync` has not uploaded."""
    is_offline = folder.name.startswith("offline-") and folder.is_dir()
    return is_offline and not any(folder.glob("*.wandb.synced"))


def _variable(name: str) -> Any:
    return os.environ.get(f"WANDB_{name}") or None


def _mode(options: LoggerOptions) -> str:
    given = _variable("MODE") or ("online" if started_by_agent() else "offline")
    if (mode := _FORMER_MODES.get(given, given)) not in _MODES:
        raise unknown("WANDB_MODE", given, _MODES)
    if options.offline is None or mode == "disabled":
        return str(mode)
    return "offline" if options.offline else "online"
