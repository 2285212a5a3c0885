"""From benchmarks to units, each with the names that its rows go by."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, product
from typing import TYPE_CHECKING, Any

from rolandic.common.errors import UserError, listing, literal
from rolandic.common.risks import how_to_accept
from rolandic.config.options import Benchmark, suited_to_model
from rolandic.config.self_paced import idle_command_options, is_self_paced
from rolandic.config.training import idle_training_options, takes_recipe
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocessing.cleaning_options import IcaOptions
from rolandic.data.preprocessing.options import CUE_SECONDS
from rolandic.evaluation.idle_options import idle_adaptation, idle_variants
from rolandic.evaluation.protocols import Protocol
from rolandic.evaluation.splitters import SPLITTERS
from rolandic.evaluation.unit import ADAPTED, Unit
from rolandic.results.entries import Entry
from rolandic.results.run_folder import IDENTITY
from rolandic.workflows.provenance import Start
from rolandic.workflows.tracking import logs_of

if TYPE_CHECKING:
    from rolandic.workflows.init import Init

log = logging.getLogger(__name__)

# Sweeping these gives rows that other columns already tell apart.
_SELF_NAMING = ("seed", "model", "dataset", "task")


def plan(benchmarks: Sequence[Benchmark], *, searching: bool = False) -> list[Entry]:
    """Every entry once, those of one subject together so that they share its trials."""
    if benchmarks[0].trainer.launched_rank is not None:
        raise UserError(
            "several processes were started for one benchmark, which only `train` can use.",
            "Start one, and spread its subjects over a cluster with hydra/launcher=submitit_slurm.",
        )
    several_tasks = len({task.name for one in benchmarks for task in one.tasks}) > 1
    entries: dict[tuple[Any, ...], Entry] = {}
    for point, benchmark in enumerate(benchmarks):
        for task in benchmark.tasks:
            own, loader, init = benchmark, benchmark.loader(task), None
            if benchmark.options.init:
                from rolandic.workflows.init import from_a_base

                own, loader, init = from_a_base(benchmark, loader)
            dataset = benchmark.dataset_name + f":{task.name}" * several_tasks
            for entry in _task_entries(own, loader, dataset, searching, init):
                name = tuple(entry.identity[column] for column in IDENTITY)
                known = entries.get(name, entry)
                entries[name] = replace(known, points=(*known.points, point))
    idle = (idle_variants(one.protocol, one.controls, one.models, _selects) for one in benchmarks)
    unadapted = (idle_adaptation(b.protocol, task.goal) for b in benchmarks for task in b.tasks)
    untrained = idle_training_options([one.models for one in benchmarks], benchmarks[0].config)
    commands = (idle_command_options(one.config) for one in benchmarks)
    for note in dict.fromkeys(chain(*idle, *unadapted, untrained, *commands)):
        log.info("note: %s", note)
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
    adapt = benchmark.protocol.adapt and not idle_adaptation(benchmark.protocol, loader.task.goal)
    nested = benchmark.protocol.changed(selection="nested", adapt=adapt)
    bare = nested.changed(calibration_trials=(), adapt=False)
    suited = {model: suited_to_model(loader, config) for model, config in benchmark.models.items()}
    for model, config in benchmark.models.items():
        optimistic, own = selection != "nested" and _selects(config), suited[model]
        if selection == "both" or not optimistic:
            yield _Variant(model, "", own, nested)
            if adapt:
                yield _Variant(model, ADAPTED, own, nested)
        if optimistic:
            yield _Variant(model, "optimistic", own, bare.changed(selection="optimistic"))
        if benchmark.controls.first_session and nested.name != "first_session":
            yield _Variant(model, "first_session", own, Protocol(name="first_session"))
    if benchmark.controls.cue and not is_self_paced(benchmark.config):
        # A window that starts late is its own late part, and the two then share their results.
        window = getattr(loader.task, "window", None)
        late = loader if window and window[0] >= CUE_SECONDS else replace(loader, part="late")
        for label, own in (("cue", replace(loader, part="cue")), ("late", late)):
            yield from (_Variant(model, label, own, bare) for model in benchmark.models)
    if benchmark.controls.eog:
        # Cleaning would remove the very signal that this control looks for.
        eyes = loader.preprocess.changed(
            channels=("eyes",), reference="recorded", eog_regression=False, ica=IcaOptions()
        )
        eye_loader = replace(loader, preprocess=eyes)
        for model, config in benchmark.models.items():
            yield _Variant(model, "eog", suited_to_model(eye_loader, config), bare)


def _task_entries(
    benchmark: Benchmark,
    loader: TrialLoader,
    dataset: str,
    searching: bool,
    init: "Init | None",
) -> Iterator[Entry]:
    subjects = benchmark.source.chosen_subjects(loader.task)
    scored = [subject for subject in subjects if subject not in benchmark.unscored]
    unreadable = _require_strangers(benchmark, loader, scored, init)
    variants = [v for v in _variants(benchmark, loader) if not searching or v.label != ADAPTED]
    loaders = {id(variant.loader): variant.loader for variant in variants}
    keys = {name: _data_keys(own, subjects) for name, own in loaders.items()}
    for subject, variant in product(scored, variants):
        swept = options_that_reach(variant.model, benchmark)
        name = benchmark.model_names.get(variant.model, variant.model)
        identity = {
            "dataset": dataset,
            "task": loader.task.name,
            "subject": subject,
            "pipeline": _pipeline(name, variant, swept),
            "protocol": variant.protocol.name,
            "seed": benchmark.options.seed,
            **swept,
        }
        simulated = loader.source.simulated
        traits = {"model": name, "variant": variant.label, "simulated": simulated}
        own_keys = keys[id(variant.loader)]
        if isinstance(error := unreadable.get(subject, own_keys[subject]), UserError):
            yield Entry(identity, traits, None, error)
        else:
            found = {one: key for one, key in own_keys.items() if isinstance(key, str)}
            # The adapted scores come from the plain model's fits, and so from its unit.
            fitted = replace(variant, label="") if variant.label == ADAPTED else variant
            title = _title(benchmark, identity | {"pipeline": _pipeline(name, fitted, swept)})
            logs = logs_of(benchmark, _pipeline(name, fitted, {}), subject, subjects)
            unit = replace(_unit(benchmark, fitted, subject, found, title), logs=logs)
            if init and variant.model == init.base.name:
                # The base takes the pool's place, but not that of a protocol's own subjects.
                everyone = SPLITTERS[variant.protocol.name].scope == "cohort"
                unit = replace(unit, base=init.base, pool=unit.pool if everyone else {})
            yield Entry(identity, traits, replace(unit, searching=searching))


def _require_strangers(
    benchmark: Benchmark, loader: TrialLoader, subjects: Sequence[str], init: "Init | None"
) -> dict[str, UserError]:
    """Refuse to score a model on people whom its starting weights may have learned from.

    Returns the errors of the subjects who cannot be checked, and so cannot be scored.
    """
    errors = {}
    for model, config in benchmark.models.items():
        base = init.manifest if init and model == init.base.name else None
        start, seen = Start.of(config, base), []
        if not (start.history.complete or "weights" in loader.accept):
            raise UserError(
                f"{model} starts from weights of unknown origin, which may have learned from the "
                "people that it would be tested on.",
                "Only a model that rolandic trained records whom it has seen. "
                + how_to_accept("weights", loader.accept),
            )
        for subject in subjects:
            try:
                seen += [subject] * start.has_seen(loader, subject).person
            except UserError as error:
                errors[subject] = error
        if seen:
            raise UserError(
                f"{'the base has' if base else f'the weights of {model} have'} learned from "
                f"subject(s) {listing(seen)}, so their scores would be too high.",
                "Leave them out with dataset.subjects, or learn from the others with "
                "protocol=transfer.",
            )
    return errors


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
        metric=benchmark.options.metric or _default_metric(benchmark),
        permutations=0 if variant.label else benchmark.controls.permutations,
        trainer=benchmark.trainer,
        save_folds=benchmark.options.save_folds,
    )


def _default_metric(benchmark: Benchmark) -> str | None:
    """Against an idle state, accuracy would mostly tell how much of the signal is idle."""
    return "roc_auc" if is_self_paced(benchmark.config) else None


def _data_keys(loader: TrialLoader, subjects: Sequence[str]) -> dict[str, str | UserError]:
    keys: dict[str, str | UserError] = {}
    for subject in subjects:
        try:
            keys[subject] = loader.key(subject)
        except UserError as error:
            keys[subject] = error
    return keys


def options_that_reach(model: str, benchmark: Benchmark) -> dict[str, Any]:
    """The swept options, less other models' own. Lists are written as they were typed."""
    return {
        key: literal(value) if isinstance(value, list | dict) or value is None else value
        for key, value in benchmark.swept.items()
        if key not in _SELF_NAMING
        and (not key.startswith("recipe") or takes_recipe(benchmark.models[model]))
        and (not key.startswith("model.") or key.startswith(f"model.{model}."))
    }


def _pipeline(name: str, variant: _Variant, swept: Mapping[str, Any]) -> str:
    own = f"model.{variant.model}."
    settings = [f"{key.removeprefix(own)}={value}" for key, value in swept.items()]
    suffix = ",".join([variant.label] * bool(variant.label) + settings)
    return f"{name}:{suffix}" if suffix else name


def _family(config: Mapping[str, Any]) -> Any:
    # This imports torch, which most plans, and so most resumed runs, can do without.
    from rolandic.models.registry import decoder_class

    return decoder_class(str(config["family"]))


def _selects(config: Mapping[str, Any]) -> bool:
    from rolandic.models.decoder import SelectingDecoder

    family = _family(config)
    return issubclass(family, SelectingDecoder) and family.has_choices(config)


def _uses_others(protocol: Protocol, config: Mapping[str, Any]) -> bool:
    everyone = SPLITTERS[protocol.name].scope == "cohort"
    return everyone or (protocol.pool and bool(_family(config).wants_pool(config)))
