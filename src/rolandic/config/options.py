"""The config of `benchmark` or `train`, parsed once into typed options.

An option has had no effect if the user gave it and no part of the plan reads it. `review_options`
says so, or refuses it.
"""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from pydantic import Field

from rolandic.common.errors import UserError, listing, missing_extra, override, unknown
from rolandic.common.risks import RISKS, Accepted
from rolandic.common.settings import Settings, Text, Texts
from rolandic.config.composer import Config
from rolandic.config.datasets import chooses_data, with_aliases
from rolandic.config.models import (
    check_recipes,
    checked,
    models_from,
    run_recipe,
    with_defaults,
)
from rolandic.config.presets import GROUPS, as_names, default_choices
from rolandic.data.datasets import open_datasets
from rolandic.data.loader import TrialLoader
from rolandic.data.meeting import met
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.source import Source
from rolandic.data.task import Task
from rolandic.evaluation.protocols import Protocol
from rolandic.evaluation.variants import Controls
from rolandic.models.config import ModelConfig
from rolandic.training.logs import LoggerOptions
from rolandic.training.options import TrainerOptions

if TYPE_CHECKING:
    from rolandic.config.init import Init

log = logging.getLogger(__name__)

_FILTERS = ("band", "order", "zero_phase", "mains", "harmonics", "reference", "eog_regression")
_SHARED_TASK_OPTIONS = ("classes", "targets", "window", "shuffle")

# An experiment preset may set these, but they concern only a benchmark.
_FOR_BENCHMARKS = ("metric", "participants", "physiology", "explain", "reference", "names")
# Every plan reads these groups. Whether it reads the others depends on its models and protocol.
_ALWAYS_READ = ("dataset", "task", "preprocess", "logger", "experiment")


class SearchOptions(Settings):
    subjects: Texts | None = Field(
        default=None,
        description="The subjects on which `hydra/sweeper=optuna` searches. The best setting is "
        "then scored on the other subjects.",
    )


class RunOptions(Settings):
    """The options that belong to no group."""

    out: Text | None = Field(
        default=None,
        description="The output folder. By default, `benchmark` writes to a folder under `runs/` "
        "that is named after its options, `train` writes to `checkpoints/DATASET-TASK-MODEL`, and "
        "`analyze` writes to `runs/DATASET-physiology` (with a suffix if another analysis is "
        "there). `train` refuses a folder that contains other files and no model.",
    )
    init: Text | None = Field(
        default=None,
        description="A saved model, or the name of a pretrained checkpoint, to start from. `train` "
        "calibrates it to the chosen subject, and `benchmark` starts every fit from it.",
    )
    accept: Accepted = Field(
        default=(),
        description="The risks that you accept. Without this, the command stops or applies a "
        "correction when it finds one of them. The risks are "
        f"{listing(f'`{name}`' for name in RISKS)}. The report and the model card name each "
        "accepted risk.",
    )
    seed: int = Field(
        default=0,
        ge=0,
        lt=2**32,
        description="The random seed of the fits. It also seeds the folds, unless `protocol.seed` "
        "is set. Simulated data has its own seed, `dataset.seed`.",
    )


class BenchmarkOptions(RunOptions):
    metric: str | None = Field(
        default=None,
        description="The metric in the `score` column. The default is `roc_auc` for two classes "
        "and for self-paced commands, `accuracy` for more classes, and `r` for trajectories.",
    )
    participants: Text | None = Field(
        default=None, description="A table of questionnaire scores, to correlate with accuracy."
    )
    physiology: bool = Field(
        default=False,
        description="Also write the report of `rolandic analyze`, into `out/physiology`.",
    )
    explain: bool = Field(
        default=False,
        description="Measure what each model relies on, by channel, band and time. The result goes "
        "into the report and `importance.csv`. It does not change any fit.",
    )
    reference: Text | None = Field(
        default=None,
        description="Test this model against each other model, instead of testing all pairs. The "
        "p-values are then corrected for those tests only.",
    )
    names: dict[Text, Text] = Field(
        default_factory=dict,
        description="Display names for models and datasets in the report, such as `{csp_lda: CSP + "
        "LDA}`.",
    )
    save_folds: bool = Field(
        default=False, description="Keep each fold's model, under `out/folds`."
    )
    dry_run: bool = Field(
        default=False, description="List the units, show which are finished, and stop."
    )


class TrainOptions(RunOptions):
    overwrite: bool = Field(
        default=False,
        description="Replace the model in `out`. The old model stays intact until the new one is "
        "complete, and other files in the folder are kept.",
    )
    ckpt_path: Text | None = Field(
        default=None,
        description="A Lightning checkpoint, written by `callbacks=model_checkpoint`, from which "
        "to resume the final fit on all trials. `last` takes the latest one in `out`. Without this "
        "option, an interrupted `train` resumes from its last saved epoch.",
    )


_SETTINGS: dict[str, type[Settings]] = {
    "protocol": Protocol,
    "controls": Controls,
    "trainer": TrainerOptions,
    "search": SearchOptions,
}
SECTIONS = {*GROUPS, *_SETTINGS, "commands", "analysis", "sweep"}


@dataclass(frozen=True)
class Experiment:
    """What `benchmark` and `train` both plan from: the data, the models and how they are fitted."""

    config: Config
    options: RunOptions
    source: Source
    tasks: list[Task]
    preprocess: Preprocess
    models: dict[str, ModelConfig]
    protocol: Protocol
    trainer: TrainerOptions
    logger: LoggerOptions
    init: "Init | None"  # the base, whose model is the first of `models`
    asked: frozenset[str]  # the keys that the user has set to something other than a default

    def loader(self, task: Task) -> TrialLoader:
        seed, accept = self.protocol.split_seed(self.options.seed), self.options.accept
        return TrialLoader(self.source, task, self.preprocess, seed, accept=accept)

    def met(self, loader: TrialLoader) -> TrialLoader:
        """Return the loader with several datasets' shared channels and rate. This reads them."""
        return met(loader, band_is_chosen=bool(self.config.origins.within("preprocess.band")))

    def checked(self) -> Self:
        """Refuse a wrong option of any model's family. This may import torch."""
        for model in self.models.values():
            checked(model)
        return self

    @cached_property
    def resolved(self) -> dict[str, Any]:
        """The config with every value that the run uses spelled out."""
        goal = self.tasks[0].goal
        spelled = {
            "dataset": self.source.as_json(),
            "preprocess": self.preprocess.as_json(),
            "model": {name: with_defaults(one).as_dict(goal) for name, one in self.models.items()},
            "protocol": self.protocol.as_json(),
            "trainer": self.trainer.as_json(),
            "accept": list(self.options.accept),
        }
        return {**self.config, **spelled}

    def keys_read(self) -> set[str]:
        """Return the user's keys that are read by any plan, whatever its models and folds."""
        origins = self.config.origins
        keys = origins.within(
            *_ALWAYS_READ, *self.protocol.groups, *type(self.options).model_fields
        )
        if any(task.shuffle for task in self.tasks):
            keys = keys | {"protocol.seed"}
        unread = [f"preprocess.{name}" for name in self.preprocess.unread()]
        return (keys | {"model", "controls"}) - origins.within(*self.protocol.replaces, *unread)

    def keys_of_model(
        self, model: ModelConfig, *, pool: bool, unused: Collection[str] = ()
    ) -> set[str]:
        """Return the user's keys that the fits of this model read."""
        training = (
            self.config.origins.within("trainer", "callbacks") if model.takes_recipe else set()
        )
        if not self.trainer.gradient_clip_val:
            training.discard("trainer.gradient_clip_algorithm")
        return model.keys_read(pool=pool, unused=unused).union(training)

    def typed_within(self, keys: Collection[str]) -> set[str]:
        """Return these keys, and the typed ones below those that name an option."""
        return self.config.origins.within(*(key for key in keys if "." in key)) | set(keys)


@dataclass(frozen=True)
class Benchmark(Experiment):
    """One point of a sweep, or the whole of a plain run."""

    options: BenchmarkOptions
    swept: Mapping[str, Any]  # this point's value of each swept option
    controls: Controls
    search: SearchOptions
    dataset_names: Mapping[str, str]  # in the results, by their keys; a sweep may share none
    model_names: Mapping[str, str] = field(default_factory=dict)  # likewise, where they differ
    unnamed: frozenset[str] = frozenset()  # swept options that are as in the first of `sweep`
    unscored: tuple[str, ...] = ()  # subjects who are only learned from, since a search saw them

    @classmethod
    def parse(cls, config: Config, swept: Mapping[str, Any] | None = None) -> Self:
        if "ckpt_path" in config:
            raise UserError(
                "ckpt_path is an option of `train`, since a benchmark has many fits.",
                "Run the same command again to resume it, or score a checkpoint with init=FILE.",
            )
        options = BenchmarkOptions.parse(_without(config, SECTIONS), "")
        shared = _shared_fields(config, options, "benchmark")
        return cls(
            dataset_names=shared["source"].names,
            swept=swept or {},
            controls=Controls.parse(_section(config, "controls", "controls.eog=true"), "controls"),
            search=SearchOptions.parse(_section(config, "search", "search.subjects=[1]"), "search"),
            **shared,
        )

    @property
    def swept_data(self) -> dict[str, Any]:
        """The swept options that choose its only dataset. Beside others, they are settings."""
        is_alone = len(self.source.datasets) == 1
        return {key: value for key, value in self.swept.items() if is_alone and chooses_data(key)}

    def keys_read(self) -> set[str]:
        pages = self.config.origins.within("analysis") if self.options.physiology else set()
        return super().keys_read() | pages | {"sweep"}


@dataclass(frozen=True)
class TrainingRun(Experiment):
    """The parsed options of `train`, with one task and one model."""

    options: TrainOptions

    @classmethod
    def parse(cls, config: Config) -> Self:
        options = TrainOptions.parse(_without(config, {*SECTIONS, *_FOR_BENCHMARKS}), "")
        training = cls(**_shared_fields(config, options, "train"))
        _require_one("task", [task.name for task in training.tasks])
        _require_one("model", training.models)
        return training

    @property
    def model(self) -> ModelConfig:
        return next(iter(self.models.values()))

    def keys_read(self) -> set[str]:
        is_replaced = self.init is not None and self.init.replaces is None
        return super().keys_read() - ({"model"} if is_replaced else set())


def review_options(
    experiments: Sequence[Experiment], read: Collection[str], swept: Collection[str] = ()
) -> None:
    """Warn about each option that is not among those `read`, or refuse it if it is swept."""
    for note in unread_options(experiments, read, swept):
        log.warning(note)


def unread_options(
    experiments: Sequence[Experiment], read: Collection[str], swept: Collection[str]
) -> list[str]:
    """Return a note on each unread option. Refuse one that is swept or selected."""
    asked = set().union(*(one.asked - one.keys_read() for one in experiments))
    models = listing(dict.fromkeys(name for one in experiments for name in one.models))
    protocols = listing(dict.fromkeys(one.protocol.name for one in experiments))
    notes = {
        key: f"{key} has no effect: with the other options as they are, nothing reads it for "
        f"{models} under protocol={protocols}."
        for key in sorted(asked - set(read))
    }
    for one in experiments:
        selected = (model.keys_selected(f"model.{name}") for name, model in one.models.items())
        if keys := notes.keys() & set().union(*selected):
            raise UserError(notes[min(keys)], "Leave it out of `select`.")
    if keys := notes.keys() & set(swept):
        remedy = "Leave it out of the sweep. `--cfg job` shows what is in use."
        raise UserError(notes[min(keys)], remedy)
    return list(notes.values())


def tasks_from(config: Mapping[str, Any], protocol: Protocol) -> list[Task]:
    """Return the chosen presets' tasks, unless `task.classes` describes another."""
    options = config["task"]
    presets = {k: v for k, v in options.items() if k not in _SHARED_TASK_OPTIONS}
    for name, value in presets.items():
        if not isinstance(value, Mapping):
            raise unknown("option", f"task.{name}", [f"task.{k}" for k in _SHARED_TASK_OPTIONS])
    given = {k: options[k] for k in _SHARED_TASK_OPTIONS if options.get(k) is not None}
    trajectories = {k: v for k, v in presets.items() if v.get("goal") == "coordinates"}
    if "classes" in given:
        classes = given["classes"]
        name = "-".join(map(str, classes)) if isinstance(classes, list | dict) else "classes"
        return [protocol.task({"name": name, **given}, config)]
    if "targets" in given and not trajectories:
        raise UserError("task.targets is set, but the task has classes.", "Add task=trajectory.")
    if not presets:
        raise UserError("no task is chosen.", "Add task=left_right, or 'task.classes=[a,b]'.")
    return [protocol.task({"name": name, **own, **given}, config) for name, own in presets.items()]


def _shared_fields(config: Config, options: RunOptions, command: str) -> dict[str, Any]:
    protocol = Protocol.chosen(_section(config, "protocol", "protocol=within_session"))
    tasks = tasks_from(config, protocol)
    models = models_from(config, config.origins, tasks)
    # An experiment may have options for unchosen models, so each chosen model lists its own keys.
    written = {k: v for k, v in config.origins.written.items() if not k.startswith("model.")}
    given = {**written, **config.origins.typed}
    asked = {key for key, value in given.items() if _asks(key, value, command)}
    asked = asked.union(*(model.keys_given() for model in models.values()))
    init = None
    if options.init:
        from rolandic.config.init import Init

        init = Init.read(Path(options.init), models, run_recipe(config, config.origins))
        for task in tasks:
            init.base.require_goal(task.goal)
        defaults = default_choices(command, "model")
        compares = "model" in config.origins.typed or list(models) != defaults
        others = _without(models, [init.replaces]) if compares and command == "benchmark" else {}
        models = {init.base.config.name: init.base.config} | others
    for model, goal in product(models.values(), {task.goal for task in tasks}):
        check_recipes(model, goal)
    source = open_datasets(config["dataset"])
    if "protocol" not in config.origins.inherited:  # --from may train on other data
        protocol.require_datasets(len(source.datasets))
    return {
        "config": config,
        "options": options,
        "preprocess": _preprocess_from(config, source, init),
        "protocol": protocol,
        "trainer": _trainer_from(config),
        "source": source,
        "tasks": tasks if len(source.datasets) == 1 else list(map(with_aliases, tasks)),
        "models": models,
        "logger": _logger_from(config),
        "init": init,
        "asked": frozenset(asked - config.origins.inherited),
    }


def _preprocess_from(config: Config, source: Source, init: "Init | None") -> Preprocess:
    """Return the preprocessing options, with defaults from the datasets and any base model.

    Labs use different references, so several datasets get the average reference unless one is
    chosen. A base model keeps its own reference, even on a single dataset. One person's model also
    keeps its filters and cleaning, unless the user chooses others.
    """
    given, chosen = dict(config["preprocess"]), config.origins.within("preprocess")
    if init and init.base.experience.is_of_one_person and "preprocess" not in chosen:
        saved = init.manifest.training.preprocess
        given |= {k: saved[k] for k in _FILTERS if k in saved and f"preprocess.{k}" not in chosen}
        ica = saved.get("ica")
        if isinstance(ica, dict) and not config.origins.within("preprocess.ica"):
            given["ica"] = ica | {"exclude": None}  # today's components have other numbers
    options = Preprocess.parse(given, "preprocess")
    if "reference" in given or options.as_moabb:
        return options
    is_joined, reference = len(source.datasets) > 1, "average"
    if init is not None:
        training = init.manifest.training
        is_joined |= len(training.datasets) > 1
        reference = str(training.preprocess.get("reference", options.reference))
    return options.changed(reference=reference) if is_joined else options


def _asks(key: str, value: Any, command: str) -> bool:
    """Return whether a typed option differs from its default, unlike `adapt=false`."""
    group, _, name = key.partition(".")
    if not name:
        return bool(value) and as_names(value) != default_choices(command, group)
    known = _SETTINGS[group].model_fields.get(name) if group in _SETTINGS else None
    return known is None or (tuple(value) if isinstance(value, list) else value) != known.default


def _without(config: Mapping[str, Any], keys: Collection[str | None]) -> dict[str, Any]:
    return {key: value for key, value in config.items() if key not in keys}


def _section(config: Mapping[str, Any], group: str, example: str) -> Mapping[str, Any]:
    if not isinstance(section := config.get(group) or {}, Mapping):
        raise UserError(f"{group} is a group of options.", f"Give it as in {example}.")
    return section


def _trainer_from(config: Mapping[str, Any]) -> TrainerOptions:
    given = dict(config["trainer"])
    callbacks = {
        k: v for k, v in _section(config, "callbacks", "callbacks=lr_monitor").items() if v
    }
    for name, callback in callbacks.items():
        if not (isinstance(callback, Mapping) and "_target_" in callback):
            raise UserError(
                f"callbacks.{name} has no `_target_`.", f"Choose it with callbacks={name}."
            )
    options = TrainerOptions.parse(given, "trainer")
    options = options.changed(callbacks=(*options.callbacks, *callbacks.values()))
    if options.more_keywords or options.why_lightning():
        from rolandic.training.lightning.trainer import make_trainer

        make_trainer(options)
    return options


def _logger_from(config: Mapping[str, Any]) -> LoggerOptions:
    options = LoggerOptions.parse(_section(config, "logger", "logger=csv"), "logger")
    targets = [str(one["_target_"]) for one in options.lightning.values()]
    if any(target.endswith("TensorBoardLogger") for target in targets) and not (
        find_spec("tensorboard") or find_spec("tensorboardX")
    ):
        raise missing_extra("TensorBoard", "tensorboard")
    if not options.only_csv and targets:
        from rolandic.training.lightning.trainer import check_logger

        for one in options.lightning.values():
            check_logger(one)
    return options


def _require_one(group: str, names: Collection[str]) -> None:
    first, *others = names
    if others:
        raise UserError(
            f"train fits one {group}, but {len(names)} are chosen: {listing(names)}.",
            f"Choose one, as in {override(group, first)}; `rolandic benchmark` compares several.",
        )
