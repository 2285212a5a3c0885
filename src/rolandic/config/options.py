"""The config of `benchmark` or `train` as checked objects."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from pydantic import Field

from rolandic.common.errors import UserError, listing, override
from rolandic.common.risks import RISKS, Accepted
from rolandic.common.settings import Settings, Text, Texts
from rolandic.config.choices import models_from, tasks_from
from rolandic.config.presets import GROUPS
from rolandic.config.training import logger_from, trainer_from, with_recipes
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.source import Source, open_source
from rolandic.data.task import Task
from rolandic.data.tasks.self_paced_task import CommandOptions
from rolandic.evaluation.protocols import Controls, Protocol
from rolandic.training.logs import LoggerOptions
from rolandic.training.options import TrainerOptions


class SearchOptions(Settings):
    subjects: Texts | None = Field(
        default=None,
        description="The subjects that `hydra/sweeper=optuna` may see; the others score its "
        "choice.",
    )


class RunOptions(Settings):
    """The options that belong to no group."""

    out: Text | None = Field(
        default=None,
        description="The folder to write. Without it, `benchmark` names one under `runs/` after "
        "its options, `train` takes `checkpoints/DATASET-TASK-MODEL` and `analyze` "
        "takes `runs/DATASET-physiology`, with a suffix if that holds another. `train` refuses a "
        "folder that holds other files and no model.",
    )
    init: Text | None = Field(
        default=None,
        description="A saved model to start from: `train` calibrates it, and `benchmark` scores "
        "it as the start of every fit.",
    )
    accept: Accepted = Field(
        default=(),
        description="The risks that you knowingly take, where a command would refuse or correct: "
        f"{listing(f'`{name}`' for name in RISKS)}. The report and the model card then name them.",
    )
    seed: int = Field(
        default=0,
        ge=0,
        lt=2**32,
        description="The seed of the folds and the fits. A simulator has its own, `dataset.seed`.",
    )


class BenchmarkOptions(RunOptions):
    metric: str | None = Field(
        default=None,
        description="The metric in the `score` column. Without it, that is `roc_auc` for two "
        "classes and for commands, `accuracy` for more classes, and `r` for "
        "trajectories.",
    )
    participants: Text | None = Field(
        default=None, description="A table of questionnaire scores, to correlate with accuracy."
    )
    physiology: bool = Field(
        default=False,
        description="Also write what `rolandic analyze` would, into `out/physiology`.",
    )
    save_folds: bool = Field(
        default=False, description="Keep each fold's model, under `out/folds`."
    )
    dry_run: bool = Field(
        default=False, description="List the units and say which are done, then stop."
    )


class TrainOptions(RunOptions):
    overwrite: bool = Field(
        default=False,
        description="Replace the model in `out`. The former one stays whole until the new one is, "
        "and other files stay.",
    )


_CHECKED_GROUPS: dict[str, type[Settings]] = {
    "preprocess": Preprocess,
    "protocol": Protocol,
    "commands": CommandOptions,
    "controls": Controls,
    "trainer": TrainerOptions,
    "search": SearchOptions,
}
_SECTIONS = {*GROUPS, *_CHECKED_GROUPS, "analysis"}
# An experiment preset may set these, but they concern only a benchmark.
_IDLE_IN_TRAINING = {"metric", "participants", "physiology"}


def with_defaults(config: Mapping[str, Any]) -> dict[str, Any]:
    """The config with every option of its groups spelled out."""
    filled = {
        group: kind.parse(config[group], group).as_json()
        for group, kind in _CHECKED_GROUPS.items()
        if isinstance(config.get(group), Mapping)
    }
    return {**config, **filled}


@dataclass(frozen=True)
class Experiment:
    """What `benchmark` and `train` both plan from: the data, the models and how they are fitted."""

    config: Mapping[str, Any]
    options: RunOptions
    source: Source
    tasks: list[Task]
    preprocess: Preprocess
    models: dict[str, dict[str, Any]]
    protocol: Protocol
    trainer: TrainerOptions
    logger: LoggerOptions

    def loader(self, task: Task) -> TrialLoader:
        seed, accept = self.options.seed, self.options.accept
        return TrialLoader(self.source, task, self.preprocess, seed, accept=accept)


def suited_to_model(loader: TrialLoader, config: Mapping[str, Any]) -> TrialLoader:
    """A model whose own `window` starts earlier than the default one gets the whole trial."""
    match config.get("window"):
        case [int() | float() as start, _] if start < loader.preprocess.after_cue:
            return replace(loader, preprocess=loader.preprocess.changed(after_cue=0.0))
    return loader


def _shared_fields(config: Mapping[str, Any]) -> dict[str, Any]:
    tasks, trainer = tasks_from(config), trainer_from(config)
    return {
        "preprocess": Preprocess.parse(config["preprocess"], "preprocess"),
        "protocol": Protocol.parse(config["protocol"], "protocol"),
        "trainer": trainer,
        "source": open_source(config["dataset"]),
        "tasks": tasks,
        "models": with_recipes(models_from(config), config, {task.goal for task in tasks}),
        "logger": logger_from(config),
    }


def _without(config: Mapping[str, Any], keys: Collection[str]) -> dict[str, Any]:
    return {key: value for key, value in config.items() if key not in keys}


@dataclass(frozen=True)
class Benchmark(Experiment):
    """One point of a sweep, or the whole of a plain run."""

    options: BenchmarkOptions
    swept: Mapping[str, Any]  # this point's value of each swept option
    controls: Controls
    search: SearchOptions
    dataset_name: str  # in the results, where two datasets of a sweep may not share one
    model_names: Mapping[str, str] = field(default_factory=dict)  # likewise, where they differ
    unscored: tuple[str, ...] = ()  # subjects who are only learned from, since a search saw them

    @classmethod
    def parse(cls, config: Mapping[str, Any], swept: Mapping[str, Any] | None = None) -> Self:
        options = BenchmarkOptions.parse(_without(config, _SECTIONS), "")
        shared = _shared_fields(config)
        return cls(
            options=options,
            config=with_defaults(config) | {"accept": list(options.accept)},
            dataset_name=shared["source"].name,
            swept=swept or {},
            controls=Controls.parse(config["controls"], "controls"),
            search=SearchOptions.parse(config["search"], "search"),
            **shared,
        )


@dataclass(frozen=True)
class TrainingRun(Experiment):
    """It has one task and one model."""

    options: TrainOptions

    @classmethod
    def parse(cls, config: Mapping[str, Any]) -> Self:
        options = TrainOptions.parse(_without(config, _SECTIONS | _IDLE_IN_TRAINING), "")
        training = cls(config=config, options=options, **_shared_fields(config))
        _require_one("task", [task.name for task in training.tasks])
        _require_one("model", training.models)
        return training

    @property
    def model(self) -> str:
        return next(iter(self.models))


def _require_one(group: str, names: Collection[str]) -> None:
    first, *others = names
    if others:
        raise UserError(
            f"train fits one {group}, but {len(names)} are chosen: {listing(names)}.",
            f"Choose one, as in {override(group, first)}; `rolandic benchmark` compares several.",
        )
