"""`rolandic benchmark --from RUN` repeats an earlier run, with optional overrides."""

import argparse
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rolandic.cli.console import output
from rolandic.cli.hydra_options import SAMPLER
from rolandic.cli.overrides import Overrides, listed_values, parse_value
from rolandic.cli.sweep import Sweep
from rolandic.common.errors import UserError, literal
from rolandic.common.text import shared_key
from rolandic.config.composer import Composer
from rolandic.config.former_models import with_models, with_only
from rolandic.config.options import Benchmark
from rolandic.config.presets import as_names
from rolandic.results.entries import Entry
from rolandic.results.run_folder import UnitStore
from rolandic.workflows.benchmark import Outcome, out_folder
from rolandic.workflows.executor import UnitExecutor
from rolandic.workflows.repeat import FirstRun, compared_scores

# No other option of Hydra's is taken from a folder, since some name files or run commands.
_OF_A_SEARCH = re.compile(
    r"hydra/sweeper(/sampler)?|hydra\.sweeper\.(n_trials|n_jobs|sampler\.\w+)"
)


class RepeatedSweep(Sweep):
    """A sweep whose points come from an earlier run's folder instead of the defaults."""

    def __init__(
        self,
        composer: Composer,
        overrides: Overrides,
        words: Sequence[str],
        arguments: argparse.Namespace,
    ) -> None:
        typed = {**overrides.fixed, **overrides.swept}
        if "experiment" in typed:
            raise UserError(
                f"--from takes the options from {arguments.run}, so no experiment can be chosen.",
                "Give the options that are to change, or leave out --from.",
            )
        if arguments.add and "model" in typed:
            raise UserError(
                "model= and --add cannot be combined.",
                "Use model= to choose all the models, or --add to add one to the run's own.",
            )
        self.typed = list(typed)
        self.names_data = any(shared_key(key) in ("dataset", "dataset.root") for key in typed)
        self.first, self.anew = FirstRun.open(arguments.run), arguments.anew
        former = self.first.points(composer)
        if "model" in typed:
            former = with_only(former, _taken_models(overrides), composer)
        if added := [name for text in arguments.add for name in _models_in(text)]:
            former = with_models(former, composer.config({"model": added}))
        if search := self.first.record.get("search"):
            self._take_search(search, overrides)
        elif former[0].swept and overrides.hydra.get("hydra/sweeper", "").endswith("optuna"):
            raise UserError(
                f"{arguments.run} is a sweep, so a search cannot be added to it.",
                "Start the search as a run of its own.",
            )
        had_file = any(one.config and one.config.get("participants") for one in former)
        is_same = had_file and not typed.keys() & {"participants", "~participants"}
        invocation = self.first.invocation(words, same_participants=is_same)
        super().__init__(composer, overrides, invocation, former)

    def _take_search(self, search: Mapping[str, Any], overrides: Overrides) -> None:
        """Restore the search's space and options. The command line takes precedence."""
        overrides.multirun, typed = True, dict(overrides.hydra)
        overrides.hydra = {
            key: f"{key}={literal(value)}"
            for key, value in search["options"].items()
            if _OF_A_SEARCH.fullmatch(key) and not (SAMPLER in typed and ".sampler." in key)
        } | typed
        space = {}
        for key, text in search["space"].items():
            values = listed_values(text)
            held = self.first.located(values, f".{key}")
            if key not in overrides.fixed:
                space[key] = text if held == values else ",".join(map(literal, held))
        overrides.swept = space | overrides.swept

    def _begin(self, benchmarks: Sequence[Benchmark], salt: object = None) -> UnitStore:
        first = self.first.folder
        name = f"{self.first.run.name[:30]}-again"
        store = UnitStore(out_folder(benchmarks, salt=[salt, self.anew], name=name))
        if store.out.resolve().is_relative_to(first.resolve()):
            raise UserError(
                f"writing to {store.out} would change {first}, but --from never changes the run "
                "that it repeats.",
                "Set `out` to a folder outside that run.",
            )
        if self.anew and store.has_taken_over:
            raise UserError(
                f"{store.out} contains units that were copied from another run, so --anew would "
                "not compute them again.",
                "Set `out` to a new folder.",
            )
        if not self.names_data:
            self.first.require_data(benchmarks)
        self.first.report_differences(benchmarks, self.typed)
        return store

    def _executor(self, store: UnitStore) -> UnitExecutor:
        first = None if self.anew else UnitStore(self.first.folder)
        return replace(super()._executor(store), first=first)

    def _list(self, entries: Sequence[Entry], store: UnitStore) -> None:
        has_begun = store.folder.exists()
        super()._list(entries, store if self.anew or has_begun else UnitStore(self.first.folder))

    def _end(self, outcome: Outcome) -> int:
        status = super()._end(outcome)
        if self.anew or self.first.run.lacks:
            output.print(compared_scores(self.first.run, outcome.run), soft_wrap=True)
        return status


def _taken_models(overrides: Overrides) -> list[str]:
    """Take `model` out of the overrides. Swept models give the same rows as listed ones."""
    if "model" in overrides.fixed:
        return as_names(overrides.fixed.pop("model"))
    return [name for one in listed_values(overrides.swept.pop("model")) for name in as_names(one)]


def _models_in(text: str) -> list[str]:
    """Return the models in `a`, `a,b` or `[a,b]`."""
    if Path(text).is_file():
        return [text]
    return as_names(parse_value(text if text.startswith("[") else f"[{text}]"))
