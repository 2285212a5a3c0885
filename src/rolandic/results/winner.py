"""Choose the setting of a run to train, and write the command that trains it."""

import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rolandic.common.errors import UserError, listing, literal, override, unknown
from rolandic.common.text import file_name
from rolandic.results.run_folder import Run
from rolandic.results.statistics.cohorts import Cohort, cohorts_of, unmarked
from rolandic.results.statistics.comparisons import meta_analysis

# One of the environment's `settings`: a row's `dataset`, `pipeline` and `model`, the `data` that
# it was scored on by the choices of `dataset` and `task`, and its options.
Setting = Mapping[str, Any]


def data_choices(settings: Sequence[Setting]) -> dict[str, list[Any]]:
    """Return the choices of `dataset`, `dataset.name` and `task`, where the run has several."""
    found = {
        key: list({literal(one["data"][key]): one["data"][key] for one in settings}.values())
        for key in (settings[0]["data"] if settings else ())
    }
    return {key: choices for key, choices in found.items() if len(choices) > 1}


def chosen_setting(run: Run, settings: Sequence[Setting], pick: str | None) -> Setting:
    """Return the best of the settings, or of those that `pick` names as a row or as a model."""
    if pick is not None:
        rows = [one for one in settings if _plain(one["pipeline"]) == _plain(pick)]
        models = [one for one in settings if _plain(one["model"]) == _plain(pick)]
        if not (rows or models):
            raise unknown("row to train", pick, dict.fromkeys(one["pipeline"] for one in settings))
        settings = rows or models
    if pick is not None and len({one["pipeline"] for one in settings}) == 1:
        return settings[0]
    names = {(one["dataset"], one["pipeline"]) for one in settings}
    own = [
        row in names for row in zip(run.results["dataset"], run.results["pipeline"], strict=True)
    ]
    config = {**run.config, "reference": None}  # which decides what is tested, not what is best
    cohorts = cohorts_of([replace(run, tables={"results": run.results.loc[own]}, config=config)])
    if not cohorts:
        rows_named = listing(dict.fromkeys(one["pipeline"] for one in settings))
        raise UserError(
            f"{run.name} has no scores yet that all of its settings share, so none is the best.",
            f"Let the benchmark continue, or --pick one of {rows_named}.",
        )
    best = (meta_analysis(cohorts) or cohorts[0]).contenders[0]
    pipeline = next(one.entries.at[best, "pipeline"] for one in cohorts if best in one.contenders)
    return next(one for one in settings if one["pipeline"] == pipeline)


def train_commands(run: Run, cohort: Cohort, folder: str) -> dict[str, str]:
    """Return the command that trains the winner, by its label. Earlier releases' runs have none.

    Where a baseline wins, a second command trains the best of the swept settings.
    """
    settings, entries = run.environment.get("settings", ()), cohort.entries.loc[cohort.contenders]
    rows = {(one["dataset"], one["pipeline"]): one for one in settings}
    swept = entries.index[entries["model"].duplicated(keep=False)]
    commands: dict[str, str] = {}
    for label in dict.fromkeys([*entries.index[:1], *swept[:1]]):
        entry = entries.loc[label]
        if (setting := rows.get((entry["dataset"], unmarked(entry["pipeline"])))) is None:
            continue
        # If several datasets were combined, `--from` would take the best setting over all of them.
        is_picked = label != entries.index[0] or setting.get("dataset_key")
        words = ["--pick", shlex.quote(setting["pipeline"])] if is_picked else []
        chosen = {key: setting["data"][key] for key in data_choices(settings)}
        words += [override(key, value) for key, value in chosen.items()]
        parts = Path(folder).resolve().name, chosen.get("dataset.name"), setting["model"]
        name = file_name("-".join(filter(None, parts)))
        if setting["per_person"]:
            subject = "/".join(filter(None, [setting.get("dataset_key"), entry["subject"]]))
            words.append(override("dataset.subjects", [subject]))
            name += f"-{file_name(subject)}"
        words = ["--from", shlex.quote(folder), *words, f"out=checkpoints/{name}"]
        commands[label] = " ".join(["rolandic train", *words])
    return commands


def _plain(name: str) -> str:
    """Return a row's name without the spaces, star or mark that the terminal or the page adds."""
    return re.sub(r"\s|\*$", "", unmarked(name)).casefold()
