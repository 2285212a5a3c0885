"""How each model was trained, in words that a methods section can take.

It reads the stored config as data, so it runs none of the code that this names.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from rolandic.common.errors import literal
from rolandic.common.text import flattened
from rolandic.models.config import NETWORK_FAMILIES
from rolandic.models.own_config import name_of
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
    rows = rows[(rows["model"] == name) & (rows["variant"].fillna("") == "")]
    fits = fit_lengths(run)
    fits = fits[fits["pipeline"].isin(rows["pipeline"])]
    epochs = fits["stage 1"] + fits["stage 2"]
    sentences = list(_sentences(options, epochs, pooled=bool(rows["uses_pool"].eq(True).any())))
    if len(epochs) and run.lacks and not options.keys() & {"recipe", "lr"}:
        return "Its release recorded only the recipe keys that were set, which All options shows."
    own = run.results.loc[rows.index]
    swept = [key for key in tuned_options(run) if own[key].nunique() > 1]
    if sentences and swept:
        sentences.append(f"That is the first setting of a sweep over {joined(swept)}.")
    return " ".join(sentences)


def _sentences(options: _Options, epochs: pd.Series, *, pooled: bool) -> Iterator[str]:
    """Under `select`, the options hold only what all the settings share."""
    is_first = options.get("family") in NETWORK_FAMILIES and "lr" in options
    recipe = {**_FIRST_RECIPE, **options} if is_first else options.get("recipe")
    if steps := _input(options):
        yield f"Windows were {' and '.join(steps)}."
    elif recipe and not options.get("select"):
        yield "The model did not resample or align its windows."
    if (stage := options.get("pretraining")) and (pooled or stage.get("loss") == "none"):
        source = "the other subjects' trials" if pooled else "the training trials without labels"
        length = f" for {stage['max_steps']} steps" if stage.get("max_steps") else ""
        yield f"The network was pretrained on {source}{length}, with {_optimisation(stage)}."
    if recipe:
        yield f"The network was trained with {_optimisation(recipe)}."
        yield from _length(recipe, epochs)
        yield from _regularisation(recipe)
        if options.get("family") == "torch_module":
            yield "A LightningModule's own optimiser and loss take the place of these."
    if options.get("mirror_average"):
        yield "Where classes and montage are symmetric, it also decides from the mirrored trial."
    if select := options.get("select"):
        grids = (
            joined([f"{key} from {literal(values)}" for key, values in flattened(grid)])
            for grid in (select if isinstance(select, list) else [select])
        )
        yield f"Inner folds of each fold's training trials chose {', or '.join(grids)}."
    for member in options.get("members") or ():
        if isinstance(member, Mapping) and (
            own := [*_sentences(member, epochs[:0], pooled=pooled)]
        ):
            yield f"Member {member.get('name')}: {' '.join(own)}"


def _input(options: _Options) -> list[str]:
    steps = []
    if rate := options.get("resample"):
        steps.append(f"resampled to at most {rate:g} Hz")
    if options.get("align"):
        steps.append(
            "whitened by the mean covariance of each subject's and session's training trials "
            "(Euclidean alignment)"
        )
    return steps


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
        patience = recipe.get("patience")
        text = f"Early stopping watched {share} of the training trials"
        text += f", with a patience of {patience} epochs" if isinstance(patience, int) else ""
        more = " Training then went on from the best weights on all training trials."
        yield f"{text}.{more if stopping == 'two_stage' else ''}"
    if len(epochs):
        span = " to ".join(dict.fromkeys(f"{end:.0f}" for end in (epochs.min(), epochs.max())))
        yield f"A fit took {span} epochs{', without early stopping' if stopping == 'none' else ''}."


def _regularisation(recipe: _Options) -> Iterator[str]:
    ways = [_named(one, words=_AUGMENTATIONS) for one in recipe.get("augment") or ()]
    if crop := recipe.get("crop"):
        ways.append(f"random crops of {crop:g} s")
    if ways:
        yield f"Trials were augmented by {joined(ways)}."
    elif "augment" in recipe:
        yield "Trials were not augmented."
    keys = ("label_smoothing", "class_weights", "average", "freeze")
    others = [f"{key}={literal(recipe[key])}" for key in keys if recipe.get(key)]
    if others:
        yield f"The recipe also had {joined(others)}."
    if recipe.get("n_models", 1) > 1:
        yield f"The scores of {recipe['n_models']} such networks were averaged."


def _named(choice: Any, *details: str, words: Mapping[str, str] | None = None) -> str:
    """Put a choice such as `{name: SGD, momentum: 0.9}` into words: `SGD (momentum 0.9)`."""
    keywords = dict(choice) if isinstance(choice, Mapping) else {"name": choice}
    target = keywords.pop("_target_", None)
    name = name_of(str(target)) if target else str(keywords.pop("name", ""))
    details += tuple(f"{key} {literal(value)}" for key, value in keywords.items())
    name = (words or {}).get(name, name)
    return f"{name} ({', '.join(details)})" if details else name
