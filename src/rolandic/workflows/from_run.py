"""Record each setting of a benchmark, and turn one into a training for `train --from`."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rolandic.common.errors import UserError, listing, literal, override
from rolandic.common.storage import write_text
from rolandic.config.composer import Composer, Config
from rolandic.config.options import Benchmark, BenchmarkOptions, RunOptions
from rolandic.config.presets import as_names, is_config_file
from rolandic.data.datasets import open_datasets
from rolandic.data.source import Source
from rolandic.deploy.model_folder import read_weights
from rolandic.evaluation.unit import Unit
from rolandic.results.entries import Entry
from rolandic.results.run_folder import UnitStore
from rolandic.results.winner import Setting, chosen_setting, data_choices
from rolandic.workflows.keeping import as_differences, stored_options
from rolandic.workflows.repeat import FirstRun

_ONLY_FOR_BENCHMARKS = {
    *(BenchmarkOptions.model_fields.keys() - RunOptions.model_fields.keys()),
    *("out", "controls", "search", "analysis", "sweep"),
    "logger",  # someone else's run must not decide where a model is sent
}


@dataclass(frozen=True)
class Choice:
    """A setting that was taken from a run, and the people whose scores it was chosen by."""

    pipeline: str
    dataset: Mapping[str, Any]  # the run's options for it
    subjects: tuple[str, ...]
    marks: tuple[str, ...]  # fingerprints of their signals

    def names_in_run(self, source: Source, subject: str) -> list[str]:
        """Return the subject's names in the run, for each of its datasets with the same people."""
        _, own, name = source.home(subject)
        former = open_datasets(self.dataset).datasets
        keys = [key for key, one in former.items() if _name_the_same_people(own, one)]
        return [f"{key}/{name}" if key else name for key in keys]


@dataclass(frozen=True)
class Order:
    """One model to train."""

    config: Config
    choice: Choice | None = None
    pool: Config | None = None  # the config of the base model, if the setting used other subjects


def describe_settings(
    benchmarks: Sequence[Benchmark], entries: Sequence[Entry], *, searched: bool
) -> dict[str, Any]:
    """Return the part of a run's environment from which each of its rows can be trained."""
    rows: dict[tuple[str, str], Entry] = {}
    for entry in entries:
        if not entry.traits["variant"] and entry.unit:
            rows.setdefault(entry.pipeline, entry)  # of several seeds, the first and not the best
    settings = [_setting(benchmarks[entry.points[0]], entry) for entry in rows.values()]
    helped = list(benchmarks[0].unscored)
    if len({one["pipeline"] for one in settings}) > 1 or (searched and not helped):
        helped += [entry.subject for entry in entries]
    return {"settings": as_differences(settings), "chosen_on": list(dict.fromkeys(helped))}


def record_signal(store: UnitStore, unit: Unit) -> None:
    """Store the fingerprint that identifies the subject's signal under any name."""
    file = store.marks(unit.data_key)
    if not (unit.variant.name or file.exists()):
        signal = unit.loader.without_cleaning().load(unit.subject, on_disk=True).fingerprint
        marks = signal.as_text() if signal else []
        write_text(file, json.dumps({"subject": unit.subject, "marks": marks}))


def order_from_run(
    first: FirstRun, pick: str | None, composer: Composer, options: Mapping[str, Any]
) -> Order:
    """Return the run's best setting, or the one named by `pick`, overridden by `options`."""
    run, folder = first.run, first.folder
    if run.lacks:
        raise UserError(
            f"{folder} {run.lacks} It also lacks the options of each setting.",
            "Repeat it with `rolandic benchmark --from`, and train from the new folder.",
        )
    if not run.environment["settings"] and len(run.results):
        raise UserError(
            f"every row of {folder} is a variant that has seen the test trials, so none can be "
            "trained as a saved model.",
            "Run the benchmark with the plain models too, or give `train` its options yourself.",
        )
    if not run.environment["settings"]:
        raise UserError(
            f"the search in {folder} has not chosen a setting yet.",
            "Run the search's command again. It resumes after the last finished trial.",
        )
    require_no_model(first, options)
    settings, options = _on_one_dataset(run.environment["settings"], options, folder)
    setting = chosen_setting(run, settings, pick)
    start = first.config(run.environment["settings"][0], setting)
    helped = tuple(run.environment["chosen_on"])
    choice = Choice(setting["pipeline"], start["dataset"], helped, _marks(folder, helped))
    _require_same_model(setting, start, options, folder)
    config, pool = composer.config(options, start), None
    if setting["pool"] and not config.get("init"):
        learning = {k: v for k, v in options.items() if not k.lstrip("~").startswith("dataset")}
        if "dataset" in options:  # the task's labels are then those of the other dataset
            learning.pop("task", None)
            learning.pop("task.classes", None)
        pool = composer.config({**learning, "dataset.subjects": setting["pool"]}, start)
    return Order(config, choice, pool)


def require_no_model(first: FirstRun, options: Mapping[str, Any]) -> None:
    """Refuse options that choose a model, since `--pick` does that."""
    if groups := [group for group in ("model", "experiment") if group in options]:
        known = {one["model"] for one in first.run.environment.get("settings", ())}
        names = (Path(one).stem for one in as_names(options.get("model")))
        name = next((one for one in names if one in known), "NAME")
        raise UserError(
            f"--from takes the model from {first.folder}, so {groups[0]} cannot be chosen too.",
            f"Choose among its rows with --pick {name}, or leave out --from.",
        )


def _name_the_same_people(source: Source, other: Source) -> bool:
    if source.public_name():
        return source.public_name() == other.public_name()
    roots = (getattr(one, "root", None) for one in (source, other))
    places = {root and Path(root).expanduser().resolve() for root in roots}
    return source.name == other.name and len(places) == 1


def _dataset_choice(benchmark: Benchmark) -> dict[str, Any]:
    """Return the option that selects this point's data in `--from`: a preset, or else a name."""
    chosen, swept = benchmark.swept.get("dataset"), benchmark.swept_data
    is_plain = swept.keys() <= {"dataset"} and not any(map(is_config_file, as_names(chosen)))
    if is_plain or not swept:
        return {"dataset": chosen, "dataset.name": None}
    return {"dataset": None, "dataset.name": benchmark.dataset_names[""]}


def _setting(benchmark: Benchmark, entry: Entry) -> dict[str, Any]:
    assert entry.unit is not None
    unit, task = entry.unit, entry.identity["task"]
    stored = stored_options(benchmark.config, _ONLY_FOR_BENCHMARKS)
    config, name = stored["config"], unit.model.name
    others = {one.name for one in benchmark.tasks} - {task}
    config["task"] = {key: value for key, value in config["task"].items() if key not in others}
    if unit.base is None:
        config["init"] = None
    elif benchmark.init:
        # If the base model replaces none of the chosen models, any one of them will do.
        name = benchmark.init.replaces or next(iter(config["model"]))
    config["model"] = {name: config["model"][name]}
    is_self_supervised = any(leaf.is_self_supervised for leaf in unit.model.leaves)
    if unit.protocol.scope == "cohort" and unit.model.uses_pool and not is_self_supervised:
        # It was scored after one training stage, but `train` would add a pretraining stage.
        config["model"][name] = {**config["model"][name], "pretrain": False}
    return {
        "dataset": entry.identity["dataset"],
        "pipeline": entry.identity["pipeline"],
        "model": entry.traits["model"],
        "data": {**_dataset_choice(benchmark), "task": task},
        "swept_data": benchmark.swept_data,
        "dataset_key": entry.dataset_key,
        "pool": list(unit.pool) if unit.protocol.pool else [],
        "per_person": unit.protocol.scope != "cohort",  # or else one model is for new people
        **stored,
    }


def _on_one_dataset(
    settings: Sequence[Setting], options: Mapping[str, Any], folder: Path
) -> tuple[Sequence[Setting], dict[str, Any]]:
    """Return the settings of the chosen dataset and task, and the remaining options."""
    options = dict(options)
    # The swept options may be given again, as in dataset.root=north, or else name other data.
    swept = {key: options[key] for key in settings[0].get("swept_data", ()) if key in options}
    alike = [one for one in settings if swept.items() <= one.get("swept_data", {}).items()]
    if alike:
        settings, options = alike, {k: v for k, v in options.items() if k not in swept}
    is_new = {
        "dataset": "dataset" in options,
        "dataset.name": "dataset" in options or not alike,
        "task": "task" in options or "task.classes" in options,
    }
    for key in data_choices(settings):
        choices = {literal(one["data"][key]): one["data"][key] for one in settings}
        if key in options and (given := literal(options[key])) in choices:
            del options[key]
            settings = [one for one in settings if one["data"][key] == choices[given]]
        elif len(choices) > 1 and not is_new[key]:
            raise UserError(
                f"{folder} has several choices of {key}: {listing(choices)}.",
                f"Choose one, as in {override(key, next(iter(choices.values())))}.",
            )
    return settings, options


def _require_same_model(
    setting: Setting, start: Config, options: Mapping[str, Any], folder: Path
) -> None:
    """Refuse options that belong to another model than the setting's."""
    named = [key.split(".")[1] for key in options if key.startswith("model.")]
    if options.get("init"):
        named.append(read_weights(Path(str(options["init"])).expanduser())[0].model.name)
    for name in named:
        if name not in (setting["model"], *start["model"]):
            raise UserError(
                f"--from takes {setting['pipeline']} from {folder}, but your options or `init` "
                f"are for {name}.",
                f"Add --pick {name} if the run has that model, or leave out --from.",
            )


def _marks(folder: Path, subjects: Sequence[str]) -> tuple[str, ...]:
    marks: set[str] = set()
    for file in (UnitStore(folder).folder / "subjects").glob("*.json"):
        with suppress(OSError, ValueError, KeyError):  # the subject is then matched by name only
            person = json.loads(file.read_text("utf-8"))
            marks.update(person["marks"] if person["subject"] in subjects else ())
    return tuple(marks)
