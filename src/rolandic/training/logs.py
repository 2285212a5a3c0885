"""Where a run's fits are logged, and its Weights & Biases runs. Nothing here needs torch."""

import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

from pydantic import ConfigDict, Field

from rolandic.common.disclosure import without_names, without_private_options
from rolandic.common.environment import with_variables
from rolandic.common.errors import UserError, missing_extra, unknown
from rolandic.common.settings import Settings, Text, Texts
from rolandic.common.text import file_name

log = logging.getLogger(__name__)

LOGS = "logs"
_CSV = "pytorch_lightning.loggers.CSVLogger"
_ERROR_REPORTING = "WANDB_ERROR_REPORTING"
# Unasked, wandb records the command line, the folder, the host's name and the git remote.
_NOTHING_OF_THE_MACHINE: dict[str, Any] = {
    "x_disable_meta": True,
    "x_disable_machine_info": True,
    "x_save_requirements": False,
    "disable_git": True,
    "save_code": False,
    "host": "-",
    "program": "rolandic",
}
_open_runs: dict[tuple[Path, str], Any] = {}


class LoggerOptions(Settings):
    """wandb's options, and under any other key a Lightning logger as a `_target_` config."""

    model_config = ConfigDict(extra="allow")

    name: Literal["csv", "wandb"] = Field(default="csv", description="`logger=wandb` sets this.")
    project: Text = Field(default="rolandic", description="wandb's project.")
    entity: Text | None = Field(default=None, description="wandb's user or team.")
    group: Text | None = Field(
        default=None, description="wandb's group; without it, the name of `out`."
    )
    tags: Texts = Field(default=(), description="wandb's tags.")
    offline: bool = Field(default=True, description="Whether wandb's runs wait for `wandb sync`.")

    @property
    def lightning(self) -> dict[str, Mapping[str, Any]]:
        configs = {name: one for name, one in (self.model_extra or {}).items() if one is not None}
        for name, config in configs.items():
            if not isinstance(config, Mapping):
                known = [f"logger.{key}" for key in LoggerOptions.model_fields]
                raise unknown("option", f"logger.{name}", known)
            if "_target_" not in config:
                raise UserError(
                    f"logger.{name} has no `_target_`.", f"Choose it with logger={name}."
                )
        return configs

    @property
    def only_csv(self) -> bool:
        usual = all(config == {"_target_": _CSV} for config in self.lightning.values())
        return usual and self.name == "csv"


class Point(NamedTuple):
    """One point of a sweep, or one `train`. It has one wandb run."""

    folder: Path  # that holds wandb's files, and names its group
    title: str
    config: Mapping[str, Any]
    subjects: tuple[str, ...] = ()  # wandb knows them by their place here, counted from 1
    public_title: str = ""  # without the values of private options


@dataclass(frozen=True)
class Logs:
    options: LoggerOptions
    point: Point
    folder: Path  # each fit has a folder in it, for its loggers, callbacks and profiler
    labels: Mapping[str, str] = field(default_factory=dict)  # tell a point's fits apart in wandb

    def placed_in(self, out: Path) -> Self:
        """A plan's folders are relative, since it does not know where it will be run."""
        point = self.point._replace(folder=out / self.point.folder)
        return replace(self, point=point, folder=out / self.folder)

    def within(self, label: str, name: str, number: int | None = None) -> Self:
        """Return the logs of one part. Its folder goes by the `name`, and wandb by any `number`."""
        folder = self.folder / file_name(name if label in ("model", "stage") else f"{label}_{name}")
        return replace(self, folder=folder, labels={**self.labels, label: str(number or name)})


def wandb_run(options: LoggerOptions, point: Point) -> Any:
    """Return the point's run in this process, which starts when it is first asked for."""
    if (key := (point.folder.absolute(), point.title)) in _open_runs:
        return _open_runs[key]
    if find_spec("wandb") is None:
        raise missing_extra("wandb", "wandb")
    # The client reports its own errors to its makers, even offline, unless it is told not to.
    with with_variables({_ERROR_REPORTING: os.environ.get(_ERROR_REPORTING, "false")}):
        import wandb

        offline = options.offline or os.environ.get("WANDB_MODE") in ("offline", "disabled")
        if not (offline or wandb.run or wandb.login(prompt=False, verify=False)):
            log.warning("wandb is not logged in, so this run stays offline. Run `wandb login`.")
            offline = True
        point.folder.mkdir(parents=True, exist_ok=True)
        _open_runs[key] = wandb.init(
            name=without_names(point.public_title or point.folder.resolve().name, point.subjects),
            dir=point.folder.absolute(),
            config=without_names(without_private_options(point.config), point.subjects),
            mode="offline" if offline else "online",
            project=options.project,
            entity=options.entity,
            group=options.group or without_names(point.folder.resolve().name, point.subjects),
            tags=list(options.tags),
            reinit="create_new",
            settings=wandb.Settings(
                silent=True, console="off", init_timeout=30, **_NOTHING_OF_THE_MACHINE
            ),
        )
    return _open_runs[key]


def finish_wandb_runs() -> None:
    while _open_runs:
        run = _open_runs.pop(next(iter(_open_runs)))
        try:
            where = f"upload it with: wandb sync {Path(run.dir).parent}" if run.offline else run.url
            run.finish()
            log.info("Logged to wandb; %s", where)
        except Exception as error:
            log.warning("wandb failed, but all results are saved: %s", error)
