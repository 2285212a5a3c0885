"""Apply the user's display names for models and datasets. They affect only the report."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import pandas as pd

from rolandic.common.errors import UserError, unknown
from rolandic.evaluation.protocols import PROTOCOLS
from rolandic.evaluation.variants import PLAIN, Variant
from rolandic.results.run_folder import Run
from rolandic.results.statistics.cohorts import cohorts_of
from rolandic.results.statistics.controls import without_variant
from rolandic.results.statistics.labels import require_reference, without_fold_seed

DisplayNames = Mapping[str, str]  # by the plain name of a model or a dataset


def require_valid_names(
    names: DisplayNames, models: Collection[str], datasets: Collection[str]
) -> None:
    """Refuse a name for an unknown model or dataset, or a name that would be ambiguous."""
    for plain, text in names.items():
        if plain not in (*models, *datasets):
            raise unknown("model or dataset to name", plain, [*models, *datasets])
        if not text.strip() or not text.isprintable():
            raise UserError(f"the name for {plain} is {text!r}.", "Give it one line of text.")
        if (variant := Variant.of_pipeline(text)) is not PLAIN:
            raise UserError(
                f"the name '{text}' would make {plain} look like the variant :{variant.name}.",
                "Choose another name.",
            )
    for group in (models, datasets):
        _require_distinct([(plain, names.get(plain, plain)) for plain in group])


def with_options(runs: Sequence[Run], given: Sequence[str], reference: str | None) -> list[Run]:
    """Return the runs with these display names, each as `NAME=TEXT`, and with this reference."""
    models = dict.fromkeys(name for run in runs for name in _models(run))
    rows = dict.fromkeys(name for run in runs for name in _models_and_settings(run))
    datasets = dict.fromkeys(name for run in runs for name in _datasets(run))
    names = _by_plain_name(given, _typed_datasets(runs), [*rows, *datasets])
    require_valid_names(names, rows, datasets)
    # The reference is stored under its plain name, which stays valid when display names change.
    known = [*map(_stored_names, runs), names]
    references = (run.config.get("reference") if reference is None else reference for run in runs)
    runs = [
        _configured(
            run,
            names={**_stored_names(run), **names},
            reference=own and plain_label(str(own), known),
        )
        for run, own in zip(runs, references, strict=True)
    ]
    if reference is not None and not any(cohort.references for cohort in cohorts_of(runs)):
        # A model or a setting may just have no score yet.
        settings = (one for run in runs for one in run.environment.get("settings", ()))
        owners = {one["pipeline"]: one["model"] for one in settings}
        require_reference(plain_label(reference, known), {name: name for name in models} | owners)
    return runs


def plain_label(label: str, names: Iterable[DisplayNames]) -> str:
    """Return the name of a model or of one of its rows, without any display name in it."""
    return _renamed(label, {text: plain for own in names for plain, text in own.items()})


def names_of(runs: Sequence[Run]) -> list[dict[str, str]]:
    """Return each run's display names. Names that a run lacks are taken from the other runs."""
    shared = {plain: text for run in runs[::-1] for plain, text in _stored_names(run).items()}
    found = []
    for run in runs:
        present = {*_models_and_settings(run), *_datasets(run)}
        names = shared | _stored_names(run)
        found.append({plain: text for plain, text in names.items() if plain in present})
    for group in (_models_and_settings, _datasets):
        each = zip(runs, found, strict=True)
        _require_distinct([(one, own.get(one, one)) for run, own in each for one in group(run)])
    return found


def with_display_names(run: Run, names: DisplayNames) -> Run:
    """Return the run with these names wherever it names a model or a dataset.

    Its results keep the former names, which commands take, as `plain_pipeline` and `plain_dataset`.
    """
    of_models = {one: names.get(one, one) for one in _models(run)}
    of_models |= _of_settings(run, names)
    of_datasets = {one: names.get(one, one) for one in _datasets(run)}
    columns = {"pipeline": of_models, "model": of_models, "dataset": of_datasets}

    def renamed(table: pd.DataFrame) -> pd.DataFrame:
        changes = {
            column: {one: _renamed(str(one), own) for one in table[column].dropna().unique()}
            for column, own in columns.items()
            if names and column in table
        }
        return table.assign(**{column: table[column].map(new) for column, new in changes.items()})

    tables = {name: renamed(table) for name, table in run.tables.items()}
    plain = run.results.filter(["pipeline", "dataset"]).add_prefix("plain_")
    tables["results"] = renamed(run.results).join(plain)
    models = {of_models[name]: own for name, own in run.config.get("model", {}).items()}
    reference = run.config.get("reference")
    reference = reference and _renamed(str(reference), of_models)
    return _configured(replace(run, tables=tables), model=models, reference=reference)


def with_plain_names(text: str, names: Iterable[DisplayNames]) -> str:
    """Return a caption or a heading as it would read without any display names."""
    plain = {shown: name for own in names for name, shown in own.items()}
    if not plain:
        return text
    choices = "|".join(map(re.escape, sorted(plain, key=len, reverse=True)))
    return re.sub(rf"(?<!\w)({choices})(?!\w)", lambda match: plain[match[0]], text)


def with_protocols_in_words(text: str) -> str:
    """Write the protocols' names in a text as a paper does: `within-session`."""
    for name in PROTOCOLS.built_in:
        text = re.sub(rf"\b{name}\b", name.replace("_", "-").replace("kfold", "k-fold"), text)
    return text


def _of_settings(run: Run, names: DisplayNames) -> dict[str, str]:
    """Return the names of single settings. Their variants follow, so that they stay paired."""
    found = {one: names[one] for one in _models_and_settings(run) if one in names}
    for pipeline in map(str, run.results.get("pipeline", pd.Series()).unique()):
        variant = Variant.of_pipeline(pipeline).name
        if variant and (own := found.get(without_variant(pipeline, variant))):
            found[pipeline] = f"{own}:{variant}"
    return found


def _typed_datasets(runs: Sequence[Run]) -> dict[str, str]:
    """Return the plain name for each value of `dataset=` that stands for a single dataset."""
    meant: dict[str, set[str]] = {}
    for run in runs:
        for point in run.environment.get("repeat", {}).get("points", ()):
            if isinstance(typed := point.get("typed", {}).get("dataset"), str):
                meant.setdefault(typed, set()).update(_datasets(run))
    return {typed: found.pop() for typed, found in meant.items() if len(found) == 1}


def _by_plain_name(
    arguments: Sequence[str], typed: Mapping[str, str], known: Collection[str]
) -> dict[str, str]:
    found: dict[str, str] = {}
    for argument in arguments:
        # A setting's name contains equals signs, and so may the text.
        starts = (name for name in known if argument.startswith(f"{name}="))
        given = max(starts, key=len, default=argument.partition("=")[0])
        given, text = given.strip(), argument[len(given) + 1 :].strip()
        plain = given if given in known else typed.get(given, given)
        if found.setdefault(plain, text) != text:
            raise UserError(f"--name gives {plain} two names.", "Keep one of them.")
    return found


def _renamed(label: str, names: DisplayNames) -> str:
    """Rename the start of a label. A variant, settings, a task or a run may follow it."""
    starts = [name for name in names if f"{label}:".startswith((f"{name}:", f"{name} ["))]
    start = max(starts, key=len, default="")
    return names.get(start, "") + label.removeprefix(start)


def _require_distinct(pairs: Sequence[tuple[str, str]]) -> None:
    """Refuse a display name that is already another entry's display name or plain name."""
    owners = {plain: plain for plain, _ in pairs}
    for plain, text in pairs:
        if (other := owners.setdefault(" ".join(text.split()), plain)) != plain:
            raise UserError(
                f"{other} and {plain} would both go by the name '{text}'.",
                "Give each a name of its own.",
            )


def _stored_names(run: Run) -> dict[str, str]:
    return {str(plain): str(text) for plain, text in (run.config.get("names") or {}).items()}


def _configured(run: Run, **options: object) -> Run:
    return replace(run, config={**run.config, **options})


def _models(run: Run) -> list[str]:
    scored = run.results.get("model", run.results.get("pipeline", pd.Series())).dropna().unique()
    return list(dict.fromkeys([*run.config.get("model", {}), *map(str, scored)]))


def _models_and_settings(run: Run) -> list[str]:
    """Leave out the rows of single fold seeds, since the report averages those."""
    settings = (one["pipeline"] for one in run.environment.get("settings", ()))
    return list(dict.fromkeys([*_models(run), *(s for s in settings if s == without_fold_seed(s))]))


def _datasets(run: Run) -> list[str]:
    """Return the datasets without their tasks, with those that have no score yet."""
    rows = [
        one.reindex(columns=["dataset", "task"]) for one in (run.results, run.table("failures"))
    ]
    pairs = pd.concat(rows).dropna(subset="dataset").drop_duplicates().to_numpy()
    found = [str(dataset).removesuffix(f":{task}") for dataset, task in pairs]
    planned = [name.partition(":")[0] for name in run.environment.get("data_fingerprints", ())]
    return list(dict.fromkeys([*found, *planned]))
