"""Describe how each model was trained, in sentences that suit a methods section.

The stored config is read as data, so none of the code that it names is run.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from rolandic.common.errors import literal
from rolandic.common.settings import Given, Origins
from rolandic.common.text import flattened
from rolandic.models.config import NETWORK_FAMILIES
from rolandic.models.networks.defaults import class_defaults, over_defaults
from rolandic.models.own_config import name_of
from rolandic.models.recipe import OWN_TRAINING
from rolandic.report.page import Part, Table, joined, without_constant
from rolandic.results.epochs import fit_lengths
from rolandic.results.run_folder import Run
from rolandic.results.statistics.labels import tuned_options

_Options = Mapping[str, Any]

# rolandic 0.1 had this one recipe, and stored its numbers beside the model's own options.
_FIRST_RECIPE = {
    "optimizer": "Adam",
    "scheduler": "constant",
    "stopping": "two_stage",
    "augment": [],
}
_AUGMENTATIONS = {
    "recombine": "recombining segments of trials of the same class",
    "mirror": "mirroring left and right",
}
_WORDS = {"lr": "the learning rate", "band": "the band", "resample": "the sampling rate"}
_REGULARISERS = {
    "label_smoothing": "label smoothing",
    "class_weights": "class weights",
    "freeze": "frozen layers",
}


@dataclass(frozen=True)
class _TrainingRecord:
    """The facts about a model's training that come from a run's results, not its options."""

    epochs: pd.Series  # of each fit
    notes: list[str]
    pooled: bool
    has_classes: bool
    rate: float | None  # of the windows that it was given, if that is known
    passed: Sequence[float | None]  # the band that preprocessing left


def training_parts(runs: Sequence[Run]) -> Iterator[Part]:
    rows = [
        {"run": run.name, "model": name, "training": text}
        for run in runs
        for name, options in run.config.get("model", {}).items()
        if (text := _description(run, name, options))
    ]
    if rows:
        table = without_constant(pd.DataFrame(rows), "run")
        yield Table(table, "How each model was trained", name="training")


def _description(run: Run, name: str, options: _Options) -> str:
    rows = run.results.reindex(columns=["model", "pipeline", "variant", "uses_pool"])
    rows = rows[(rows["model"] == name) & (rows["variant"].isna() | rows["variant"].eq(""))]
    fits = fit_lengths(run)
    fits = fits[fits["pipeline"].isin(rows["pipeline"])]
    notes = run.table("notes").reindex(columns=["pipeline", "note"])
    own, preprocess = run.results.loc[rows.index], run.config.get("preprocess", {})
    rate = run.config.get("dataset", {}).get("sfreq") if _has_one_dataset(run) else None
    record = _TrainingRecord(
        epochs=fits["stage 1"] + fits["stage 2"],
        notes=list(notes.loc[notes["pipeline"].isin(rows["pipeline"]), "note"].dropna().unique()),
        pooled=bool(rows["uses_pool"].eq(True).any()),
        has_classes="r" not in own or bool(own["r"].isna().all()),
        rate=preprocess.get("resample") or rate,
        passed=preprocess.get("band") or (None, None),
    )
    if len(record.epochs) and run.lacks and not options.keys() & {"recipe", "lr"}:
        return (
            "The release that wrote this run recorded only the recipe options that were set "
            "explicitly. They are listed under All options."
        )
    points = run.environment.get("repeat", {}).get("points", ())
    if any(
        re.fullmatch(r"model\..*resample", key) for one in points for key in one.get("typed", ())
    ):
        options = {"resample": None, **options}  # the config leaves out a null
    if sentences := list(_sentences(options, record)):
        sentences += _sweeps(run, [key for key in tuned_options(run) if own[key].nunique() > 1])
    return " ".join(sentences)


def _has_one_dataset(run: Run) -> bool:
    return "dataset" in run.results and run.results["dataset"].nunique() == 1


def _sweeps(run: Run, keys: Sequence[str]) -> Iterator[str]:
    """Name the values of each swept option. The rest of the text describes the first value."""
    points = run.config.get("sweep", ())
    for key in keys:
        if values := list(dict.fromkeys(_value(key, one[key]) for one in points if key in one)):
            yield (
                f"The model was evaluated with {_option(key)} set to {joined(values)} in turn, and "
                f"is described here for {values[0]}."
            )


def _option(key: str) -> str:
    short = re.sub(r"^(model\.[^.]+\.)?(recipe\.)?", "", key)
    return _WORDS.get(short, short)


def _value(key: str, value: Any) -> str:
    match key.rpartition(".")[2], value:
        case "band", [int() | float() as low, int() | float() as high]:
            return f"{low:g}-{high:g} Hz"
    return literal(value)


def _grids(options: _Options) -> list[dict[str, Any]]:
    select = options.get("select") or []
    return [dict(flattened(grid)) for grid in (select if isinstance(select, list) else [select])]


def _sentences(options: _Options, record: _TrainingRecord) -> Iterator[str]:
    """Yield the sentences about one model. Under `select`, only shared options are described."""
    is_first = options.get("family") in NETWORK_FAMILIES and "lr" in options
    recipe = {**_FIRST_RECIPE, **options} if is_first else options.get("recipe")
    pooled = record.pooled
    steps = [*_resampling(options, record), *_alignment(options)]
    if steps := steps + (list(_band_pass(options, record)) if recipe else []):
        yield f"Windows were {', then '.join(steps)}."
    if (stage := options.get("pretraining")) and (pooled or stage.get("loss") == "none"):
        source = "the other subjects' trials" if pooled else "the training trials without labels"
        length = f" for {stage['max_steps']} steps" if stage.get("max_steps") else ""
        yield f"The network was pretrained on {source}{length}, with {_optimisation(stage)}."
    if recipe and any(OWN_TRAINING in note for note in record.notes):
        size = f", in batches of {recipe['batch_size']}" if recipe.get("batch_size") else ""
        yield f"The network was trained with the loss and optimiser that its code defines{size}."
        yield from _length(recipe, record.epochs)
        yield from _regularisation(
            {k: recipe[k] for k in recipe.keys() & {"average", "freeze", "n_models"}}
        )
    elif recipe:
        yield f"The network was trained with {_optimisation(recipe)}."
        yield from _length(recipe, record.epochs)
        yield from _regularisation(recipe)
    if options.get("mirror_average"):
        yield (
            "Where the classes and the montage are symmetric, the prediction was averaged with "
            "that for the mirrored trial."
        )
    if grids := [_choices(grid) for grid in _grids(options)]:
        yield f"Cross-validation within each fold's training trials chose {'; or '.join(grids)}."
    for member in options.get("members") or ():
        if isinstance(member, Mapping):
            notes = [note for note in record.notes if f"member {member.get('name')}:" in note]
            if own := [*_sentences(member, replace(record, epochs=record.epochs[:0], notes=notes))]:
                yield f"Member {member.get('name')}: {' '.join(own)}"


def _choices(grid: Mapping[str, Sequence[Any]]) -> str:
    return ", and ".join(
        f"{_option(key)} from {joined([_value(key, one) for one in values])}"
        for key, values in grid.items()
    )


def _resampling(options: _Options, record: _TrainingRecord) -> Iterator[str]:
    rates = {"": options["resample"]} if options.get("resample") else _rates_by_band(options)
    if lower := [
        f"{rate:g} Hz{band}" for band, rate in rates.items() if rate < (record.rate or math.inf)
    ]:
        unless = "" if record.rate else " if recorded at a higher rate"
        yield f"downsampled to {' or '.join(lower)}{unless}"


def _rates_by_band(options: _Options) -> dict[str, float]:
    """Return the default rates that follow a selected band. They differ, so no config has them."""
    grids = _grids(options)
    # The defaults come as a whole, and `steps_per_trial` is null without them.
    has_defaults = options.get("steps_per_trial") and options.get("class_defaults") is not False
    if not has_defaults or any("resample" in one for one in (options, *grids)):
        return {}
    wanted = {"class_defaults": Given(True)}
    defaults = class_defaults(options.get("family", ""), "", wanted, (), Origins())
    return {
        f" (for the band {_value('band', band)})": rate.value
        for grid in grids
        for band in grid.get("band", ())
        if (rate := over_defaults({"band": Given(band)}, defaults).get("resample"))
    }


def _alignment(options: _Options) -> Iterator[str]:
    if options.get("align"):
        yield (
            "whitened by the mean covariance of each subject's and session's training trials "
            "(Euclidean alignment)"
        )


def _band_pass(options: _Options, record: _TrainingRecord) -> Iterator[str]:
    band = options.get("band")
    if band == "auto" and not options.get("weights"):
        if not record.has_classes:
            yield "band-pass filtered from 8 Hz to 200 Hz or 45 % of the sampling rate, if lower"
            return
        band = [4, 40]
    if any("band" in grid for grid in _grids(options)):
        yield "band-pass filtered in the chosen band"
    elif isinstance(band, list | tuple):
        low, high = record.passed
        # The network leaves out its filter where preprocessing is as narrow.
        if (low or 0) < (band[0] or 0) or (high or math.inf) > (band[1] or math.inf):
            yield f"band-pass filtered at {_value('band', band)}"


def _optimisation(recipe: _Options) -> str:
    numbers = {"learning rate": recipe.get("lr"), "weight decay": recipe.get("weight_decay")}
    given = [f"{name} {value:g}" for name, value in numbers.items() if value]
    parts = [_named(recipe.get("optimizer", "a chosen optimiser"), *given)]
    scheduler = _named(recipe.get("scheduler", "chosen"))
    schedule = "a constant rate" if scheduler == "constant" else f"a {scheduler} schedule"
    if warmup := recipe.get("warmup"):
        span = f"{100 * warmup:g} % of the steps" if warmup < 1 else f"{warmup:g} steps"
        schedule += f" after a warm-up over {span}"
    if size := recipe.get("batch_size"):
        parts.append(f"batches of {size}")
    if loss := recipe.get("loss"):
        parts.append("no main loss" if loss == "none" else f"the loss {_named(loss)}")
    if terms := recipe.get("terms"):
        parts.append(f"the added loss {joined([_named(term) for term in terms])}")
    return joined([*parts, schedule])


def _length(recipe: _Options, epochs: pd.Series) -> Iterator[str]:
    if (stopping := recipe.get("stopping")) in ("early", "two_stage"):
        share = f"{100 * recipe.get('validation_share', 0.2):g} %"
        text = f"Early stopping used {share} of the training trials for validation"
        lengths = {"a patience": recipe.get("patience"), "a limit": recipe.get("max_epochs")}
        if known := [f"{name} of {n} epochs" for name, n in lengths.items() if isinstance(n, int)]:
            text += f", with {joined(known)}"
        more = " Training then continued from the best weights on all training trials."
        yield f"{text}.{more if stopping == 'two_stage' else ''}"
    if len(epochs):
        span = " to ".join(dict.fromkeys(f"{end:.0f}" for end in (epochs.min(), epochs.max())))
        ending = {"none": ", without early stopping", "two_stage": " in both stages together"}
        yield f"A fit took {span} epochs{ending.get(str(stopping), '')}."


def _regularisation(recipe: _Options) -> Iterator[str]:
    ways = [_augmentation(one) for one in recipe.get("augment") or ()]
    if crop := recipe.get("crop"):
        ways.append(f"random crops of {crop:g} s")
    if ways:
        yield f"Trials were augmented by {joined(ways)}."
    elif "augment" in recipe:
        yield "Trials were not augmented."
    used = {words: recipe[key] for key, words in _REGULARISERS.items() if recipe.get(key)}
    if others := [f"{words} ({literal(value)})" for words, value in used.items()]:
        yield f"Training also used {joined(others)}."
    if last := recipe.get("average"):
        span = f"{100 * last:g} % of the epochs" if last < 1 else f"{last:g} epochs"
        yield f"The weights were averaged over the last {span}."
    if recipe.get("n_models", 1) > 1:
        yield f"The scores of {recipe['n_models']} such networks were averaged."


def _augmentation(choice: Any) -> str:
    if not isinstance(choice, Mapping) or "_target_" in choice or "probability" not in choice:
        return _named(choice, words=_AUGMENTATIONS)
    rest = dict(choice)
    share = rest.pop("probability")
    trials = "every trial" if share == 1 else f"{100 * share:g} % of the trials"
    return _named(rest, f"applied to {trials}", words=_AUGMENTATIONS)


def _named(choice: Any, *details: str, words: Mapping[str, str] | None = None) -> str:
    """Put a choice such as `{name: SGD, momentum: 0.9}` into words: `SGD (momentum 0.9)`."""
    keywords = dict(choice) if isinstance(choice, Mapping) else {"name": choice}
    target = keywords.pop("_target_", None)
    name = name_of(str(target)) if target else str(keywords.pop("name", ""))
    details += tuple(f"{key} {literal(value)}" for key, value in keywords.items())
    name = (words or {}).get(name, name)
    return f"{name} ({', '.join(details)})" if details else name
