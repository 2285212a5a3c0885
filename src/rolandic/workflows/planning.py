"""From benchmarks to units, each with the names that its rows go by."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from rolandic.common.errors import UserError, literal
from rolandic.data.cleaning_options import IcaOptions
from rolandic.data.loader import TrialLoader
from rolandic.evaluation.protocols import Protocol
from rolandic.evaluation.run import IDENTITY
from rolandic.evaluation.unit import Unit
from rolandic.workflows.options import Benchmark

# Sweeping these gives rows that other columns already tell apart.
_SELF_NAMING = ("seed", "model", "dataset", "task")


@dataclass(frozen=True)
class Entry:
    """A unit's place in a run. Two entries may share a unit."""

    identity: Mapping[str, Any]  # the IDENTITY columns, then the swept options
    traits: Mapping[str, Any]  # more columns of results.csv and folds.csv
    unit: Unit | None  # None where the subject's data cannot be found
    error: UserError | None = None
    points: tuple[int, ...] = ()  # the benchmarks of the sweep that ask for it

    @property
    def pipeline(self) -> tuple[str, str]:
        """What the entry shares with those of the other subjects and seeds."""
        return self.identity["dataset"], self.identity["pipeline"]

    @property
    def title(self) -> str:
        return "{dataset} subject {subject} {pipeline} seed {seed}".format_map(self.identity)


def plan(benchmarks: Sequence[Benchmark], *, searching: bool = False) -> list[Entry]:
    """Every entry once, those of one subject together so that they share its trials."""
    several_tasks = len({task.name for one in benchmarks for task in one.tasks}) > 1
    entries: dict[tuple[Any, ...], Entry] = {}
    for point, benchmark in enumerate(benchmarks):
        for task in benchmark.tasks:
            loader = TrialLoader(
                benchmark.source, task, benchmark.preprocess, benchmark.options.seed
            )
            dataset = benchmark.source.name + f":{task.name}" * several_tasks
            for entry in _task_entries(benchmark, loader, dataset, searching):
                name = tuple(entry.identity[column] for column in IDENTITY)
                known = entries.get(name, entry)
                entries[name] = replace(known, points=(*known.points, point))
    return list(entries.values())


@dataclass(frozen=True)
class _Variant:
    """One way to run one model: plainly, or as a control."""

    model: str
    label: str
    loader: TrialLoader
    protocol: Protocol


def _variants(benchmark: Benchmark, loader: TrialLoader) -> Iterator[_Variant]:
    selection = benchmark.protocol.selection
    nested = benchmark.protocol.changed(selection="nested")
    bare = nested.changed(calibration_trials=())
    for model, config in benchmark.models.items():
        optimistic = selection != "nested" and _selects(config)
        if selection == "both" or not optimistic:
            yield _Variant(model, "", loader, nested)
        if optimistic:
            yield _Variant(model, "optimistic", loader, bare.changed(selection="optimistic"))
        if benchmark.controls.first_session and nested.name != "first_session":
            yield _Variant(model, "first_session", loader, Protocol(name="first_session"))
    if benchmark.controls.eog:
        # Cleaning would remove the very signal that this control looks for.
        eyes = loader.preprocess.changed(
            channels=("eyes",), reference="recorded", eog_regression=False, ica=IcaOptions()
        )
        eye_loader = replace(loader, preprocess=eyes)
        yield from (_Variant(model, "eog", eye_loader, bare) for model in benchmark.models)


def _task_entries(
    benchmark: Benchmark, loader: TrialLoader, dataset: str, searching: bool
) -> Iterator[Entry]:
    subjects = benchmark.source.chosen_subjects(loader.task)
    variants = list(_variants(benchmark, loader))
    loaders = {id(variant.loader): variant.loader for variant in variants}
    keys = {name: _data_keys(own, subjects) for name, own in loaders.items()}
    for subject, variant in product(subjects, variants):
        swept = _options_that_reach(variant.model, benchmark.swept)
        identity = {
            "dataset": dataset,
            "task": loader.task.name,
            "subject": subject,
            "pipeline": _pipeline(variant.model, variant.label, swept),
            "protocol": variant.protocol.name,
            "seed": benchmark.options.seed,
            **swept,
        }
        simulated = loader.source.simulated
        traits = {"model": variant.model, "variant": variant.label, "simulated": simulated}
        own_keys = keys[id(variant.loader)]
        if isinstance(error := own_keys[subject], UserError):
            yield Entry(identity, traits, None, error)
        else:
            found = {name: key for name, key in own_keys.items() if isinstance(key, str)}
            unit = _unit(benchmark, variant, subject, found, _title(benchmark, identity))
            yield Entry(identity, traits, replace(unit, searching=searching))


def _title(benchmark: Benchmark, identity: Mapping[str, Any]) -> str:
    """Just enough to tell the unit from the run's others."""
    varied = {*benchmark.swept, *["task"] * (len(benchmark.tasks) > 1)}
    more = [f"{name}={identity[name]}" for name in ("dataset", "task", "seed") if name in varied]
    return " ".join(["subject", identity["subject"], identity["pipeline"], *more])


def _unit(
    benchmark: Benchmark, variant: _Variant, subject: str, keys: dict[str, str], title: str
) -> Unit:
    config = benchmark.models[variant.model]
    return Unit(
        title=title,
        loader=variant.loader,
        subject=subject,
        model=variant.model,
        model_config=config,
        protocol=variant.protocol,
        seed=benchmark.options.seed,
        data_key=keys[subject],
        pool=keys if _uses_others(variant.protocol, config) else {},
        metric=benchmark.options.metric,
        permutations=0 if variant.label else benchmark.controls.permutations,
        trainer=benchmark.trainer,
    )


def _data_keys(loader: TrialLoader, subjects: Sequence[str]) -> dict[str, str | UserError]:
    keys: dict[str, str | UserError] = {}
    for subject in subjects:
        try:
            keys[subject] = loader.key(subject)
        except UserError as error:
            keys[subject] = error
    return keys


def _options_that_reach(model: str, swept: Mapping[str, Any]) -> dict[str, Any]:
    """The swept options, less other models' own. Lists are written as they were typed."""
    return {
        key: literal(value) if isinstance(value, list | dict) or value is None else value
        for key, value in swept.items()
        if key not in _SELF_NAMING
        and (not key.startswith("model.") or key.startswith(f"model.{model}."))
    }


def _pipeline(model: str, variant: str, swept: Mapping[str, Any]) -> str:
    settings = [f"{key.removeprefix(f'model.{model}.')}={value}" for key, value in swept.items()]
    suffix = ",".join([variant] * bool(variant) + settings)
    return f"{model}:{suffix}" if suffix else model


def _family(config: Mapping[str, Any]) -> Any:
    # This imports torch, which most plans, and so most resumed runs, can do without.
    from rolandic.models.registry import decoder_class

    return decoder_class(str(config["family"]))


def _selects(config: Mapping[str, Any]) -> bool:
    from rolandic.models.decoder import SelectingDecoder

    family = _family(config)
    return issubclass(family, SelectingDecoder) and family.has_choices(config)


def _uses_others(protocol: Protocol, config: Mapping[str, Any]) -> bool:
    if protocol.name == "transfer":
        return bool(_family(config).uses_pool)
    return protocol.name == "cross_subject"
