"""Turn benchmarks into units, each with the names of its rows in the results."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any

from rolandic.common.errors import UserError, listing, literal
from rolandic.common.risks import how_to_accept
from rolandic.config.options import Benchmark
from rolandic.data.loader import TrialLoader
from rolandic.data.task import Task
from rolandic.deploy.provenance import Start, helped_to_choose
from rolandic.evaluation.unit import Unit
from rolandic.evaluation.variants import PLAIN, VARIANTS, Setup, Variant, suited_to_model
from rolandic.models.config import ModelConfig
from rolandic.report.names import plain_label, require_valid_names
from rolandic.results.entries import Entry
from rolandic.results.run_folder import IDENTITY
from rolandic.results.statistics.labels import require_reference
from rolandic.workflows.tracking import logs_of

if TYPE_CHECKING:
    from rolandic.models.transfer.saved_base import SavedBase

# Sweeping these gives rows that other columns already tell apart.
_SELF_NAMING = ("seed", "model", "task")
# An option of these groups names only the rows of the models that it reaches.
_FOR_SOME_MODELS = ("model", "recipe", "trainer", "callbacks")


def plan(benchmarks: Sequence[Benchmark], *, searching: bool = False) -> list[Entry]:
    """Return every entry once, those of one subject together so that they share its trials."""
    if benchmarks[0].trainer.launched_rank is not None:
        raise UserError(
            "several processes were started for one benchmark, but only `train` supports that.",
            "Start one process, and spread the subjects over a cluster with "
            "hydra/launcher=submitit_slurm.",
        )
    several_tasks = len({task.name for one in benchmarks for task in one.tasks}) > 1
    entries: dict[tuple[Any, ...], Entry] = {}
    for point, benchmark in enumerate(benchmarks):
        for task in benchmark.tasks:
            suffix = f":{task.name}" if several_tasks else ""
            for entry in _task_entries(benchmark, task, suffix, searching):
                identity = tuple(entry.identity[column] for column in IDENTITY)
                known = entries.get(identity, entry)
                points, reads = (*known.points, point), known.reads | entry.reads
                entries[identity] = replace(known, points=points, reads=reads)
    _check_names(benchmarks)
    _check_reference(benchmarks[0], list(entries.values()))
    return list(entries.values())


def options_that_reach(model: ModelConfig, benchmark: Benchmark) -> dict[str, Any]:
    """Return the swept options, less those of other models. Lists stay as they were typed."""
    own = model.keys_given() | benchmark.keys_of_model(model, pool=True)
    return {
        key: literal(value) if isinstance(value, list | dict) or value is None else value
        for key, value in benchmark.swept.items()
        if key not in (*_SELF_NAMING, *benchmark.swept_data)
        and (key in own or key.split(".")[0] not in _FOR_SOME_MODELS)
    }


def _check_names(benchmarks: Sequence[Benchmark]) -> None:
    first = benchmarks[0]
    if any(key.partition(".")[0] == "names" for key in first.swept):
        raise UserError(
            "names change no score, so they cannot be swept.",
            "If a name contains a comma, put it in quotes.",
        )
    models = {one.model_names.get(name, name) for one in benchmarks for name in one.config["model"]}
    models |= first.models.keys()
    datasets = {name for one in benchmarks for name in one.dataset_names.values()}
    # An earlier run or an experiment may also name what this command leaves out.
    typed = first.config.origins.typed.keys() - first.config.origins.inherited
    asked = typed if typed & {"model", "dataset"} else first.asked
    names = {
        plain: text
        for plain, text in first.options.names.items()
        if plain in models | datasets or {"names", f"names.{plain}"} & asked
    }
    require_valid_names(names, sorted(models), sorted(datasets))


def _check_reference(benchmark: Benchmark, entries: Sequence[Entry]) -> None:
    if "reference" in benchmark.swept:
        raise UserError(
            "reference changes no score, so it cannot be swept.",
            "Give one reference. To try another, use `rolandic report RUN --reference MODEL`.",
        )
    if (reference := benchmark.options.reference) is None:
        return
    rows = [one for one in entries if not one.traits["variant"]]
    models = {one.identity["pipeline"]: one.traits["model"] for one in rows}
    # A search plans its trials without the baselines.
    baselines = benchmark.config["model"].keys() - benchmark.models.keys()
    reference = plain_label(reference, [benchmark.options.names])
    require_reference(reference, models | {name: name for name in sorted(baselines)})


def _task_entries(
    benchmark: Benchmark, task: Task, suffix: str, searching: bool
) -> Iterator[Entry]:
    asked, base = benchmark.loader(task), None
    if benchmark.init:
        asked, base = benchmark.init.suited(asked)
        benchmark = _with_labels_for_new_classes(benchmark, base)
    loader = benchmark.met(asked)
    subjects = loader.source.chosen_subjects(loader.task)
    scored = [subject for subject in subjects if subject not in benchmark.unscored]
    unreadable = _require_unseen_subjects(benchmark, loader, scored)
    every = _setups(benchmark, asked, loader)
    setups = [one for one in every if not (searching and one[0].shares_fits)]
    loaders = {id(setup.loader): setup.loader for _, setup in setups}
    data_keys = {number: _data_keys(own, subjects) for number, own in loaders.items()}
    for subject, (variant, setup) in product(scored, setups):
        model, protocol, keys = setup.model, setup.protocol, data_keys[id(setup.loader)]
        swept = options_that_reach(model, benchmark)
        named = {key: value for key, value in swept.items() if key not in benchmark.unnamed}
        name = benchmark.model_names.get(model.name, model.name)
        home = loader.source.home(subject)
        identity = {
            "dataset": benchmark.dataset_names[home.key] + suffix,
            "task": loader.task.name,
            "subject": home.subject,
            "pipeline": _pipeline(name, model, variant, named),
            "protocol": protocol.name,
            "seed": benchmark.options.seed,
            **{key: value for key, value in swept.items() if key != "dataset"},
        }
        traits = {"model": name, "variant": variant.name, "simulated": home.source.simulated}
        # A base model replaces the pool, but not the training subjects of a cohort protocol.
        own_base = base if base and model is base.config else None
        pooled = protocol.pool and not own_base and model.uses_pool
        reads = _keys_read(benchmark, variant, setup, pooled)
        if isinstance(error := unreadable.get(subject, keys[subject]), UserError):
            yield Entry(identity, traits, None, error, reads=reads, dataset_key=home.key)
            continue
        found = {one: key for one, key in keys.items() if isinstance(key, str)}
        fitted = PLAIN if variant.shares_fits else variant
        unit = Unit(
            title=_title(benchmark, identity, subject, _pipeline(name, model, fitted, named)),
            loader=setup.loader,
            subject=subject,
            model=model,
            protocol=protocol,
            seed=benchmark.options.seed,
            data_key=found[subject],
            pool=found if pooled or protocol.scope == "cohort" else {},
            variant=fitted,
            metric=benchmark.options.metric or benchmark.protocol.default_metric,
            permutations=benchmark.controls.permutations if fitted is PLAIN else 0,
            trainer=benchmark.trainer,
            searching=searching,
            save_folds=benchmark.options.save_folds,
            explains=benchmark.options.explain and not (variant.is_control or searching),
            base=own_base,
            logs=logs_of(benchmark, _pipeline(name, model, fitted, {}), subject),
        )
        if unit.split_seed is not None:
            reads |= {"protocol.seed"}
        yield Entry(identity, traits, unit, reads=reads, dataset_key=home.key)


def _setups(
    benchmark: Benchmark, asked: TrialLoader, met: TrialLoader
) -> Iterator[tuple[Variant, Setup]]:
    """Yield each model's variants, in an order that keeps those of the same trials together."""
    models = benchmark.models.values()
    pairs = [(one, model) for model in models for one in VARIANTS if not one.has_own_trials]
    pairs += [(one, model) for one in VARIANTS if one.has_own_trials for model in models]
    is_cut = getattr(met.task, "window", None) != getattr(asked.task, "window", None)
    for variant, model in pairs:
        # For a model that starts at the cue, the datasets must agree on a longer window.
        whole = suited_to_model(asked, model)
        loader = benchmark.met(whole) if is_cut and whole is not asked else met
        if setup := variant.setup(Setup(model, loader, benchmark.protocol), benchmark.controls):
            yield variant, setup


def _keys_read(
    benchmark: Benchmark, variant: Variant, setup: Setup, pooled: bool
) -> frozenset[str]:
    """Return the user's keys that an entry's result depends on."""
    protocol = setup.protocol
    keys = {*protocol.keys_read(), variant.option}
    if variant is PLAIN:
        keys.add("controls.permutations")
    if variant is PLAIN or protocol.calibration_trials:
        keys.add("protocol.calibration_trials")
    if pooled:
        keys.add("protocol.pool")
    # A learning curve's smaller folds have no validation part of the protocol's.
    is_given = protocol.gives_validation and not protocol.calibration_trials
    unused = ["recipe.validation_share"] if is_given else []
    has_base = benchmark.init is not None and setup.model is benchmark.init.base.config
    own = benchmark.keys_of_model(setup.model, pool=protocol.pool and not has_base, unused=unused)
    return frozenset(benchmark.typed_within(keys) | own)


def _with_labels_for_new_classes(benchmark: Benchmark, base: "SavedBase") -> Benchmark:
    """Leave out the learning curve's point without labels, if the base lacks a class."""
    sizes, outputs = benchmark.protocol.calibration_trials, list(base.new_labels)
    if 0 not in sizes or None not in base.numbers_of(outputs):
        return benchmark
    if not (sizes := tuple(filter(None, sizes))):
        raise UserError(
            f"the base model decodes {listing(base.layout.outputs)}, so it cannot predict "
            f"{listing(outputs)} without labelled trials.",
            "Use only numbers above 0 in protocol.calibration_trials. If the classes mean the "
            "same, use the base model's class names in task.classes.",
        )
    return replace(benchmark, protocol=benchmark.protocol.changed(calibration_trials=sizes))


def _require_unseen_subjects(
    benchmark: Benchmark, loader: TrialLoader, subjects: Sequence[str]
) -> dict[str, UserError]:
    """Refuse to score a model on people whom its starting weights may have learned from.

    Returns the errors of the subjects who cannot be checked, and so cannot be scored.
    """
    errors, init = {}, benchmark.init
    for model, config in benchmark.models.items():
        base = init.manifest if init and config is init.base.config else None
        start, seen, helped = Start.of(config, base), [], []
        if not (start.history.complete or "weights" in loader.accept):
            raise UserError(
                f"{model} starts from weights of unknown origin, which may have learned from the "
                "people that it would be tested on.",
                "Only a model that rolandic trained records which people it has seen. "
                + how_to_accept("weights", loader.accept),
            )
        for subject in subjects:
            try:
                if start.has_seen(loader, subject).person:
                    seen.append(subject)
                elif helped_to_choose(start.history, loader, subject):
                    helped.append(subject)
            except UserError as error:
                errors[subject] = error
        if seen:
            raise UserError(
                f"{'the base model has' if base else f'the weights of {model} have'} learned from "
                f"subject(s) {listing(seen)}, so their scores would be too high.",
                "Leave them out with dataset.subjects. Or do without the saved model, and use "
                "protocol=transfer to learn from the other subjects.",
            )
        if helped:
            raise UserError(
                f"subject(s) {listing(helped)} helped to choose the options of {model} in a sweep, "
                "so their scores would be too high.",
                "Leave them out with dataset.subjects.",
            )
    return errors


def _title(benchmark: Benchmark, identity: Mapping[str, Any], subject: str, pipeline: str) -> str:
    """Return the shortest title that distinguishes the unit from the run's other units."""
    varied = set(benchmark.swept)
    if len(benchmark.tasks) > 1:
        varied.add("task")
    if benchmark.swept_data:
        varied.add("dataset")
    more = [f"{name}={identity[name]}" for name in ("dataset", "task", "seed") if name in varied]
    return " ".join(["subject", subject, pipeline, *more])


def _data_keys(loader: TrialLoader, subjects: Sequence[str]) -> dict[str, str | UserError]:
    keys: dict[str, str | UserError] = {}
    for subject in subjects:
        try:
            keys[subject] = loader.key(subject)
        except UserError as error:
            keys[subject] = error
    return keys


def _pipeline(name: str, model: ModelConfig, variant: Variant, swept: Mapping[str, Any]) -> str:
    own = f"model.{model.name}."
    settings = [f"{key.removeprefix(own)}={value}" for key, value in swept.items()]
    suffix = ",".join(filter(None, [variant.name, *settings]))
    return f"{name}:{suffix}" if suffix else name
