"""Carry out one `rolandic benchmark` command: a single run, a grid or a search."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from rolandic.cli.hydra_options import search_options, sweep_config, uses_optuna
from rolandic.cli.launchers import hydra_launch
from rolandic.cli.overrides import Overrides, listed_values
from rolandic.cli.progress import TerminalProgress
from rolandic.cli.run_display import print_outcome, print_units
from rolandic.common.errors import UserError
from rolandic.config.composer import Composer
from rolandic.config.models import checked
from rolandic.config.options import Benchmark, review_options
from rolandic.config.presets import preset, preset_files
from rolandic.config.sweep import FormerPoint, Point, benchmarks_at, points_of
from rolandic.results.entries import Entry, keys_read_by
from rolandic.results.run_folder import UnitStore
from rolandic.workflows.benchmark import Outcome, out_folder, run_benchmarks
from rolandic.workflows.executor import UnitExecutor
from rolandic.workflows.keeping import Invocation, repeat_record_of
from rolandic.workflows.planning import plan
from rolandic.workflows.search import Search, check_searchable, split_subjects

_SOME_UNITS_FAILED = 1


class Sweep:
    """Turns a command's options into benchmarks, runs them and prints the outcome."""

    def __init__(
        self,
        composer: Composer,
        overrides: Overrides,
        invocation: Invocation,
        former: Sequence[FormerPoint] = (FormerPoint(),),
    ) -> None:
        self.composer, self.overrides = composer, overrides
        self.invocation, self.former = invocation, former
        self.hydra = sweep_config(composer, overrides)

    def first_point(self) -> Mapping[str, Any]:
        """Return the resolved config of the first point."""
        return self._benchmarks(self._points()[:1])[0].checked().resolved

    def run(self) -> int:
        return self._search() if uses_optuna(self.hydra.sweeper) else self._grid()

    def _benchmarks(self, points: Sequence[Point]) -> list[Benchmark]:
        return benchmarks_at(self.composer, self.overrides.fixed, points, self.former)

    def _points(self) -> list[Point]:
        grid = [{}] if uses_optuna(self.hydra.sweeper) else self.overrides.grid()
        return points_of(self.composer, self.overrides.fixed, grid, self.former[0].config)

    def _begin(self, benchmarks: Sequence[Benchmark], salt: object = None) -> UnitStore:
        """Return where the results go, before any work has started."""
        return UnitStore(out_folder(benchmarks, salt=salt))

    def _list(self, entries: Sequence[Entry], store: UnitStore) -> None:
        print_units(entries, store)

    def _end(self, outcome: Outcome) -> int:
        print_outcome(outcome)
        return _SOME_UNITS_FAILED if len(outcome.tables["failures"]) else 0

    def _executor(self, store: UnitStore) -> UnitExecutor:
        launch = hydra_launch(self.composer, self.hydra.launcher)
        return UnitExecutor(store, launch, TerminalProgress())

    def _grid(self) -> int:
        benchmarks = self._benchmarks(self._points())
        store = self._begin(benchmarks)
        if benchmarks[0].options.dry_run:
            entries = plan(benchmarks)
            review_options(benchmarks, keys_read_by(entries), benchmarks[0].swept)
            _check_models(benchmarks)
            self._list(entries, store)
            return 0
        kept = repeat_record_of(benchmarks, store.out, self.invocation)
        return self._end(run_benchmarks(benchmarks, self._executor(store), kept=kept))

    def _search(self) -> int:
        from rolandic.cli.optuna_sweeper import OptunaSweeper  # needs the extra

        if self._points() != [{}] or self.former[0].swept:
            raise UserError(
                "the config already lists its settings under `sweep`, so there is nothing to "
                "search.",
                "Add sweep=null, or leave out hydra/sweeper=optuna.",
            )
        (base,) = self._benchmarks([{}])
        space = self.overrides.swept or self._shipped_space(base)
        check_searchable(list(space))
        sweeper = OptunaSweeper(self.hydra.sweeper, space, base.options.seed)
        searched, unseen = split_subjects(base)
        store = self._begin([base], salt=space)
        if base.options.dry_run:
            _check_models([base])
            print(f"{sweeper.n_trials} trials on subjects {', '.join(searched)}:")
            print(*(f"  {key}={text}" for key, text in space.items()), sep="\n")
            print(f"The best is then scored on subjects {', '.join(unseen)}.")
            return 0
        invocation = replace(
            self.invocation,
            search={"space": space, "options": search_options(self.hydra)},
            tried=[{key: listed_values(text)} for key, text in space.items()],
        )
        kept = repeat_record_of([base], store.out, invocation)
        search = Search(self._executor(store), sweeper.n_trials, kept)
        sweeper.run(lambda points: search.evaluate(self._benchmarks(points)), store.out)
        return self._end(search.finish())

    def _shipped_space(self, base: Benchmark) -> dict[str, str]:
        space = {
            f"model.{model}.{option}": text
            for model in base.models
            if model in preset_files("search_space")
            for option, text in preset("search_space", model).items()
        }
        if not (space := {k: v for k, v in space.items() if k not in self.overrides.fixed}):
            raise UserError(
                "there is nothing to search.",
                "Choose model=fbcnet, which has a search space, or give one such as "
                "'model.csp_lda.n_filters=range(2,10,2)'.",
            )
        return space


def _check_models(benchmarks: Sequence[Benchmark]) -> None:
    """Refuse a model's wrong option as the real run does, and say what `select` will cost."""
    models = [pair for one in benchmarks for pair in one.models.items()]
    for model in {model.key: model for _, model in models}.values():
        checked(model)
    for name, cost in dict.fromkeys((name, model.selection_cost) for name, model in models):
        if cost:
            print(f"{name}: {cost}")
