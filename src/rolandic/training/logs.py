"""The `logger.*` options, and where a run's fits are logged. Nothing here needs torch."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

from pydantic import ConfigDict, Field

from rolandic.common.errors import UserError, missing_extra, override, unknown
from rolandic.common.settings import Settings, Text, Texts
from rolandic.common.storage import digest
from rolandic.common.text import file_name

LOGS = "logs"
_CSV = {"_target_": "pytorch_lightning.loggers.CSVLogger"}


class LoggerOptions(Settings):
    """The options for wandb. Any other key is a Lightning logger, as a `_target_` config."""

    model_config = ConfigDict(extra="allow")

    name: Literal["csv", "wandb"] = Field(
        default="csv",
        description="Where results are logged, `csv` or `wandb`. Choose it with `logger=wandb`.",
    )
    project: Text | None = Field(
        default=None,
        description="The wandb project. The default is `WANDB_PROJECT`, or else `rolandic`.",
    )
    entity: Text | None = Field(
        default=None,
        description="The wandb user or team. The default is `WANDB_ENTITY`, or else your "
        "account's default.",
    )
    group: Text | None = Field(
        default=None,
        description="The wandb group. The default is `WANDB_RUN_GROUP`, or else the name of `out`.",
    )
    tags: Texts | None = Field(
        default=None, description="The wandb tags. The default is `WANDB_TAGS`."
    )
    offline: bool | None = Field(
        default=None,
        description="Whether wandb runs stay on this machine until you call `wandb sync`. By "
        "default they do, unless `WANDB_MODE` says otherwise or `wandb agent` started the command.",
    )
    log_model: bool | None = Field(
        default=None,
        description="Which models become wandb artifacts. By default, only the model that `train` "
        "saves does. `true` adds the Lightning checkpoints that `callbacks=model_checkpoint` "
        "keeps, and `false` sends no models.",
    )

    @classmethod
    def parse(cls, options: Mapping[str, Any], group: str) -> Self:
        if options.get("log_model") == "all":
            raise UserError(
                "logger.log_model=all is not supported: checkpoints are sent after their fit.",
                "Use logger.log_model=true, and keep every checkpoint with "
                f"{override('callbacks.model_checkpoint.save_top_k', -1)}.",
            )
        parsed = super().parse(options, group)
        targets = [str(one["_target_"]) for one in parsed.lightning.values()]
        if started_by_agent() and not any(one.endswith("WandbLogger") for one in targets):
            parsed = parsed.changed(name="wandb")  # the agent waits for a score
        if parsed.name == "wandb" and find_spec("wandb") is None:
            raise missing_extra("wandb", "wandb")
        return parsed

    @property
    def lightning(self) -> dict[str, Mapping[str, Any]]:
        """The configs of the loggers that each fit has."""
        configs = {name: one for name, one in (self.model_extra or {}).items() if one is not None}
        for name, config in configs.items():
            if not isinstance(config, Mapping):
                known = [f"logger.{key}" for key in LoggerOptions.model_fields]
                raise unknown("option", f"logger.{name}", known)
            if "_target_" not in config:
                raise UserError(
                    f"logger.{name} has no `_target_`.", f"Choose it with logger={name}."
                )
        # wandb reads a fit's journal, but callbacks such as lr_monitor need a Lightning logger.
        return {"csv": _CSV} if self.name == "wandb" and not configs else configs

    @property
    def only_csv(self) -> bool:
        """Whether a fit only writes plain files, which it can do from any process."""
        return all(config == _CSV for config in self.lightning.values())


class TrainingFacts(NamedTuple):
    """The facts that describe the wandb run of a `train` command."""

    out: Path
    config: Mapping[str, Any]
    subjects: tuple[str, ...]  # whose names wandb must not learn
    metric: str | None  # which is the `score`; None for the task's usual one
    title: str  # the run's name


@dataclass(frozen=True)
class Logs:
    """Where some fits are logged. It is plain data, and can be sent to another process."""

    options: LoggerOptions
    folder: Path  # each fit has a folder in it, for its loggers, callbacks and profiler
    journal: Path | None = None  # the folder in which fits write their metrics for wandb
    labels: Mapping[str, str] = field(default_factory=dict)  # tell a journal's fits apart
    training: TrainingFacts | None = None

    def placed_in(self, out: Path) -> Self:
        """Return the logs inside `out`. A plan's folders are relative until it is run."""
        return replace(self, folder=out / self.folder, journal=self.journal and out / self.journal)

    def within(self, label: str, name: str, number: int | None = None) -> Self:
        """Return the logs of one part. Its folder uses `name`, and wandb uses `number` if given."""
        folder = folder_name(name if label in ("model", "stage") else f"{label}_{name}")
        labels = {**self.labels, label: f"{label}{number}" if number else name}
        return replace(self, folder=self.folder / folder, labels=labels)


def folder_name(title: str) -> str:
    """Return a short folder name, with a digest appended if the title had to be shortened."""
    name = file_name(title)
    is_whole = name == title.replace(",", "_").replace(":", "_")
    return name if is_whole else f"{name}-{digest(title)[:8]}"


def started_by_agent() -> bool:
    """Whether `wandb agent` started this command, as one run of its sweep."""
    return bool(os.environ.get("WANDB_SWEEP_ID") and os.environ.get("WANDB_RUN_ID"))
