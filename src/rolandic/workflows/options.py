"""A benchmark's config as checked objects."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

from pydantic import Field

from rolandic.common.settings import Settings, Text, Texts
from rolandic.data.preprocess import Preprocess
from rolandic.data.source import Source, open_source
from rolandic.data.task import Task
from rolandic.evaluation.protocols import Controls, Protocol
from rolandic.training.options import TrainerOptions
from rolandic.workflows.pieces import models_from, tasks_from


class LoggerOptions(Settings):
    name: Literal["csv", "wandb"] = "csv"
    project: Text = "rolandic"
    entity: Text | None = None
    group: Text | None = None
    tags: Texts = ()
    offline: bool = True


class SearchOptions(Settings):
    subjects: Texts | None = None


class RunOptions(Settings):
    """The options that belong to no group."""

    out: Text | None = None
    seed: int = Field(default=0, ge=0, lt=2**32)
    metric: str | None = None
    participants: Text | None = None
    physiology: bool = False
    dry_run: bool = False


_CHECKED_GROUPS: dict[str, type[Settings]] = {
    "preprocess": Preprocess,
    "protocol": Protocol,
    "controls": Controls,
    "trainer": TrainerOptions,
    "search": SearchOptions,
}
_OTHER_GROUPS = ("dataset", "task", "model", "logger", "analysis")


def with_defaults(config: Mapping[str, Any]) -> dict[str, Any]:
    """The config with every option of its groups spelled out."""
    filled = {
        group: kind.parse(config[group], group).as_json()
        for group, kind in _CHECKED_GROUPS.items()
        if isinstance(config.get(group), Mapping)
    }
    return {**config, **filled}


@dataclass(frozen=True)
class Benchmark:
    """One point of a sweep, or the whole of a plain run."""

    config: Mapping[str, Any]
    swept: Mapping[str, Any]  # this point's value of each swept option
    options: RunOptions
    source: Source
    tasks: list[Task]
    preprocess: Preprocess
    models: dict[str, dict[str, Any]]
    protocol: Protocol
    controls: Controls
    trainer: TrainerOptions
    logger: LoggerOptions
    search: SearchOptions

    @classmethod
    def parse(cls, config: Mapping[str, Any], swept: Mapping[str, Any] | None = None) -> Self:
        loose = {k: v for k, v in config.items() if k not in (*_CHECKED_GROUPS, *_OTHER_GROUPS)}
        options = RunOptions.parse(loose, "")
        groups: dict[str, Any] = {
            group: kind.parse(config[group], group) for group, kind in _CHECKED_GROUPS.items()
        }
        return cls(
            config=with_defaults(config),
            swept=swept or {},
            options=options,
            source=open_source(config["dataset"]),
            tasks=tasks_from(config),
            models=models_from(config),
            logger=LoggerOptions.parse(config["logger"], "logger"),
            **groups,
        )
