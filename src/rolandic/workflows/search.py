"""A hyper-parameter search that never sees the data which scores its choice."""

import logging
import math
from collections.abc import Callable, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, field, replace

import pandas as pd

from rolandic.common.errors import UserError, listing, literal, override
from rolandic.config.options import Benchmark, review_options, unread_options
from rolandic.evaluation.variants import Controls
from rolandic.results.entries import Entry, describe_environment, keys_read_by, merged_tables
from rolandic.results.run_folder import Run
from rolandic.results.standings import Standings
from rolandic.results.unfinished import record_plan
from rolandic.workflows.benchmark import Outcome, run_benchmarks
from rolandic.workflows.executor import UnitExecutor
from rolandic.workflows.keeping import RepeatRecord
from rolandic.workflows.planning import options_that_reach, plan
from rolandic.workflows.tracking import TrialTracking

log = logging.getLogger(__name__)
_SEARCHABLE = ("model.", "preprocess", "recipe", "trainer.", "task.window")


def split_subjects(benchmark: Benchmark) -> tuple[list[str], list[str]]:
    """Return the subjects that the search sees, and those that score its choice."""
    source, wanted = benchmark.source, benchmark.search.subjects
    everyone = source.chosen_subjects(benchmark.tasks[0])
    if wanted is None and benchmark.protocol.has_search_data:
        return everyone, everyone
    if wanted is None:
        raise UserError(
            "a search needs data of its own, so that its best setting is scored on unseen trials.",
            f"Add {override('search.subjects', everyone[: max(1, len(everyone) // 3)])}, "
            "or use protocol=chronological.",
        )
    searched = source.subjects_named(wanted, benchmark.tasks[0])
    if not (unseen := [subject for subject in everyone if subject not in searched]):
        raise UserError(
            "search.subjects takes every subject, which leaves none to score the best setting.",
            "Search on fewer subjects, or add more to dataset.subjects.",
        )
    return searched, unseen


def check_searchable(options: Sequence[str]) -> None:
    for option in options:
        if not option.startswith(_SEARCHABLE):
            raise UserError(
                f"{option} cannot be searched: it does not tune the model, so its best value would "
                "only reflect luck or an easier problem.",
                f"Give {option} one value, and sweep it afterwards without hydra/sweeper=optuna.",
            )


@dataclass(frozen=True)
class _Tried:
    """A setting, and what it gave on the search's data."""

    benchmark: Benchmark
    results: pd.DataFrame
    failures: pd.DataFrame

    @property
    def failed(self) -> set[str]:
        return set(self.failures["subject"]) | set(self.scores.index[self.scores.isna()])

    @property
    def scores(self) -> pd.Series:
        return self.results["score"].astype(float).groupby(self.results["subject"]).mean()

    def score(self, unusable: Set[str] = frozenset()) -> float:
        """Return the subjects' mean, or NaN after a failure, which would bias the mean."""
        if self.failed - unusable:
            return math.nan
        return float(self.scores.drop(list(unusable), errors="ignore").mean())


@dataclass
class Search:
    """Scores the settings that a sweeper proposes, and then tests the best one."""

    executor: UnitExecutor
    n_trials: int
    kept: RepeatRecord
    trials: list[_Tried] = field(default_factory=list)
    _errors: list[UserError] = field(default_factory=list)
    _read: set[str] = field(default_factory=set)  # the user's keys that some setting has read
    _sign: int = 1
    _entries: list[Entry] = field(default_factory=list)  # of all trials, for the leaderboard
    _tracking: TrialTracking = field(default_factory=TrialTracking)

    def evaluate(self, benchmarks: Sequence[Benchmark]) -> list[float]:
        """Return each setting's mean score, higher being better, or NaN if it failed anywhere."""
        self._read |= keys_read_by(plan([_on_search_data(one) for one in benchmarks]))
        if not any(key in self._read | benchmarks[0].keys_read() for key in benchmarks[0].swept):
            unread_options(benchmarks, self._read, benchmarks[0].swept)  # refuses them
        new = list(map(self._tried, benchmarks, self._run_together(benchmarks)))
        first = len(self.trials) + 1
        self.trials += new
        scores = [tried.score(self._unusable()) for tried in new]
        for number, (tried, score) in enumerate(zip(new, scores, strict=True), first):
            setting = " ".join(f"{k}={literal(v)}" for k, v in tried.benchmark.swept.items())
            failed = tried.failed and f"; it failed on subject {listing(sorted(tried.failed))}"
            log.info("trial %d: %.3f with %s%s", number, score, setting, failed or "")
        self._record_progress()
        return [self._sign * score for score in scores]

    def finish(self) -> Outcome:
        """Score the best setting once, on what the search never saw."""
        unusable = self._unusable()
        scores = pd.Series([tried.score(unusable) for tried in self.trials])
        if scores.isna().all():
            reason = next(iter(self.trials[0].failures["reason"]), "Its score is undefined.")
            everywhere = all(tried.results.empty for tried in self.trials)
            if everywhere and self._errors:
                raise self._errors[0]
            raise UserError(
                f"every setting failed on some subject. The first: {reason}",
                "Narrow the search space, or choose other search.subjects.",
            )
        if unusable:
            log.warning(
                "every setting failed on subject %s, so the search ignores that subject.",
                listing(sorted(unusable)),
            )
        chosen = int((self._sign * scores).idxmax())
        best, table = self.trials[chosen].benchmark, self._table(scores, chosen)
        log.info("Scoring trial %d's setting on unseen data.", chosen + 1)
        # The searched subjects are not scored, but a pool or cross_subject still learns from them.
        searched, unseen = split_subjects(best)
        everyone = best.source.changed(subjects=(*searched, *unseen))
        final = replace(best, source=everyone, unscored=tuple(set(searched) - set(unseen)))
        read = self._read | keys_read_by(plan([final])) | best.config.origins.within("search")
        review_options([tried.benchmark for tried in self.trials], read)
        return run_benchmarks([final], self.executor, table, self.kept)

    def _record_progress(self) -> None:
        """Leave the trials so far where `rolandic report` finds them."""
        scores = pd.Series([tried.score(self._unusable()) for tried in self.trials])
        best = None if scores.isna().all() else int((self._sign * scores).idxmax())
        how_far = f"its search has tried {len(self.trials)} of {self.n_trials} settings."
        environment = describe_environment([], []) | {"unfinished": how_far, "settings": []}
        environment |= self.kept.environment
        store, config = self.executor.store, self.trials[0].benchmark.resolved
        run = Run(store.out.name, {"search": self._table(scores, best)}, config, environment)
        self.kept.source.write(store.out)
        record_plan(store, run, [])

    def _unusable(self) -> set[str]:
        """Return the subjects on whom every setting has failed. They are left out of the means."""
        return set.intersection(*(tried.failed for tried in self.trials))

    def _table(self, scores: pd.Series, chosen: int | None = None) -> pd.DataFrame:
        table = pd.DataFrame([dict(tried.benchmark.swept) for tried in self.trials])
        table.insert(0, "trial", range(1, len(table) + 1))
        return table.assign(
            score=scores,
            chosen=[row == chosen for row in table.index],
            failed_subjects=[" ".join(sorted(tried.failed)) for tried in self.trials],
            failure=[next(iter(tried.failures["reason"]), "") for tried in self.trials],
        )

    def _run_together(self, benchmarks: Sequence[Benchmark]) -> list[list[Entry]]:
        """Run the settings in one launch, to keep a cluster busy. A bad setting stops no other."""
        narrowed = [_on_search_data(benchmark) for benchmark in benchmarks]
        entries = plan(narrowed, searching=_in_first_half(narrowed[0]))
        self._entries += entries
        store, share = self.executor.store, (len(self.trials) + len(narrowed)) / self.n_trials
        with self._tracking.of(narrowed, entries, store) as on_unit:

            def complete(entries: Sequence[Entry]) -> list[Entry]:
                checked, jobs = self.executor.prepare(entries)
                self.executor.run(jobs, Standings(self._entries, store, share), on_unit)
                return checked

            if len(narrowed) > 1:
                with suppress(UserError):
                    complete(entries)
            return [self._completed(benchmark, complete) for benchmark in narrowed]

    def _completed(
        self, benchmark: Benchmark, complete: Callable[[Sequence[Entry]], list[Entry]]
    ) -> list[Entry]:
        """Return the setting's entries, each with the reason if it could not run."""
        entries = plan([benchmark], searching=_in_first_half(benchmark))
        if all(entry.unit and self.executor.store.is_done(entry.unit.key) for entry in entries):
            return entries
        try:
            return complete(entries)
        except UserError as error:
            self._errors.append(error)
            return [replace(entry, error=error) for entry in entries]

    def _tried(self, benchmark: Benchmark, entries: Sequence[Entry]) -> _Tried:
        tables = merged_tables(entries, self.executor.store)
        if len(results := tables["results"]):
            self._sign = -1 if results["metric"][0] == "rmse" else 1
        names = {(one.identity["dataset"], one.identity["subject"]): one.subject for one in entries}

        def by_whole_name(table: pd.DataFrame) -> pd.DataFrame:
            rows = zip(table["dataset"], table["subject"], strict=True)
            return table.assign(subject=[names[row] for row in rows])

        return _Tried(benchmark, by_whole_name(results), by_whole_name(tables["failures"]))


def _in_first_half(benchmark: Benchmark) -> bool:
    return benchmark.search.subjects is None


def _on_search_data(benchmark: Benchmark) -> Benchmark:
    """Keep only the searched subjects, and the models that the searched options reach."""
    # A model that shares only some of the options with another, such as the window, is a baseline.
    reach = {
        name: set(options_that_reach(one, benchmark)) for name, one in benchmark.models.items()
    }
    own = {name: keys - set.intersection(*reach.values()) for name, keys in reach.items()}
    models = {
        name: one for name, one in benchmark.models.items() if own[name] or not any(own.values())
    }
    return replace(
        benchmark,
        source=benchmark.source.changed(subjects=tuple(split_subjects(benchmark)[0])),
        models=models,
        protocol=benchmark.protocol.changed(selection="nested", calibration_trials=(), adapt=False),
        controls=Controls(),
        options=benchmark.options.changed(explain=False),
    )
