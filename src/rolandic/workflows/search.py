"""A hyper-parameter search that never sees the data which scores its choice."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import pandas as pd

from rolandic.common.errors import UserError, literal, override
from rolandic.data.source import choose
from rolandic.evaluation.protocols import Controls
from rolandic.workflows.benchmark import Outcome, run_benchmarks
from rolandic.workflows.options import Benchmark
from rolandic.workflows.planning import plan
from rolandic.workflows.run_folder import merged_tables
from rolandic.workflows.workbench import Workbench

log = logging.getLogger(__name__)
_SEARCHABLE = ("model.", "preprocess", "trainer.", "task.window")


def split_subjects(benchmark: Benchmark) -> tuple[list[str], list[str]]:
    """The subjects that the search sees, and those that score its choice."""
    source, wanted = benchmark.source, benchmark.search.subjects
    everyone = source.chosen_subjects(benchmark.tasks[0])
    if wanted is None and benchmark.protocol.name == "chronological":
        return everyone, everyone
    if wanted is None:
        raise UserError(
            "a search needs data of its own, so that its choice is scored on unseen trials.",
            f"Add {override('search.subjects', everyone[: max(1, len(everyone) // 3)])}, "
            "or use protocol=chronological.",
        )
    searched = choose(wanted, source.available_subjects(), "subject", source.name)
    if not (unseen := [subject for subject in everyone if subject not in searched]):
        raise UserError(
            "search.subjects takes every subject, which leaves none to score the choice.",
            "Search on fewer, or add to dataset.subjects.",
        )
    return searched, unseen


def check_searchable(options: Sequence[str]) -> None:
    for option in options:
        if not option.startswith(_SEARCHABLE):
            raise UserError(
                f"{option} cannot be searched: its best value would be luck or another question.",
                f"Give {option} one value, and sweep it afterwards without hydra/sweeper=optuna.",
            )


@dataclass
class Search:
    bench: Workbench
    trials: list[tuple[Benchmark, float]] = field(default_factory=list)
    _errors: list[UserError] = field(default_factory=list)
    _sign: int = 1

    def evaluate(self, benchmarks: Sequence[Benchmark]) -> list[float]:
        """Each setting's mean score, higher being better; NaN where it failed."""
        merits = [self._merit(benchmark) for benchmark in self._run_together(benchmarks)]
        for benchmark, merit in zip(benchmarks, merits, strict=True):
            self.trials.append((benchmark, merit))
            setting = " ".join(f"{k}={literal(v)}" for k, v in benchmark.swept.items())
            log.info("trial %d: %.3f with %s", len(self.trials), self._sign * merit, setting)
        return merits

    def finish(self) -> Outcome:
        """Score the best setting once, on what the search never saw."""
        merits = pd.Series([merit for _, merit in self.trials])
        if merits.isna().all():
            raise self._errors[0]
        best = self.trials[merits.idxmax()][0]
        table = pd.DataFrame([dict(benchmark.swept) for benchmark, _ in self.trials])
        table.insert(0, "trial", range(1, len(table) + 1))
        table = table.assign(score=self._sign * merits, chosen=table.index == merits.idxmax())
        log.info("Scoring trial %d's setting on unseen data.", merits.idxmax() + 1)
        unseen = best.source.changed(subjects=tuple(split_subjects(best)[1]))
        return run_benchmarks([replace(best, source=unseen)], self.bench, {"search": table})

    def _run_together(self, benchmarks: Sequence[Benchmark]) -> list[Benchmark]:
        """One launch for all keeps a cluster busy, but a bad setting must not stop the rest."""
        narrowed = [_on_search_data(benchmark) for benchmark in benchmarks]
        if not self._completes(narrowed) and len(narrowed) > 1:
            for benchmark in narrowed:
                self._completes([benchmark])
        return narrowed

    def _completes(self, benchmarks: Sequence[Benchmark]) -> bool:
        try:
            self.bench.complete(plan(benchmarks, searching=_in_first_half(benchmarks[0])))
        except UserError as error:
            self._errors.append(error)
            return False
        return True

    def _merit(self, benchmark: Benchmark) -> float:
        entries = plan([benchmark], searching=_in_first_half(benchmark))
        tables = merged_tables(entries, self.bench.store)
        results, failures = tables["results"], tables["failures"]
        if results.empty:
            self._errors.append(UserError(f"every trial failed: {failures['reason'][0]}"))
            return math.nan
        self._sign = -1 if results["metric"][0] == "rmse" else 1
        return self._sign * float(results.groupby("subject")["score"].mean().mean())


def _in_first_half(benchmark: Benchmark) -> bool:
    return benchmark.search.subjects is None


def _on_search_data(benchmark: Benchmark) -> Benchmark:
    """Only the searched subjects, and only the models that the searched options reach."""
    shared = any(not key.startswith("model.") for key in benchmark.swept)
    models = {
        name: config
        for name, config in benchmark.models.items()
        if shared or any(key.startswith(f"model.{name}.") for key in benchmark.swept)
    }
    return replace(
        benchmark,
        source=benchmark.source.changed(subjects=tuple(split_subjects(benchmark)[0])),
        models=models,
        protocol=benchmark.protocol.changed(selection="nested", calibration_trials=()),
        controls=Controls(),
    )
