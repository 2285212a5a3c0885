"""A benchmark from its plan to its report.

What is done is reused, the rest is checked before any training, and then it runs as jobs.
"""

import json
import logging
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from rolandic.common.code_digest import FITS, our_code
from rolandic.common.errors import UserError, from_system
from rolandic.common.settings import Origins
from rolandic.common.storage import digest, file_digest, write_text
from rolandic.common.text import gist, map_texts
from rolandic.config.composer import Config
from rolandic.config.models import checked
from rolandic.config.options import Benchmark, review_options, unread_options
from rolandic.evaluation.unit import Unit
from rolandic.evaluation.variants import Variant
from rolandic.results.entries import Entry, describe_environment, keys_read_by, merged_tables
from rolandic.results.run_folder import (
    REPORT,
    Run,
    UnitStore,
    open_run,
    report_inputs,
    require_own_folder,
    write_run,
)
from rolandic.workflows.planning import participants_table, plan
from rolandic.workflows.tracking import tracking

if TYPE_CHECKING:
    from rolandic.evaluation.unit_runner import UnitRunner

log = logging.getLogger(__name__)

Job = Sequence[Unit]

_MOST_NOTES = 12


class RunProgress:
    """Hears how a run is going. This one ignores it."""

    @contextmanager
    def stage(self, name: str, total: int) -> Iterator[None]:
        yield

    def working(self, status: str) -> None: ...

    def advance(self, finished: str = "") -> None: ...


OnUnit = Callable[[Unit], None]  # hears, in the command's own process, that a unit has ended
Launch = Callable[[Sequence[Job], UnitStore, RunProgress, OnUnit], None]


@dataclass(frozen=True)
class Outcome:
    out: Path
    tables: Mapping[str, pd.DataFrame]
    verdict: str

    @property
    def report(self) -> Path:
        return self.out / REPORT


def run_benchmarks(
    benchmarks: Sequence[Benchmark],
    executor: "UnitExecutor",
    search_table: pd.DataFrame | None = None,
) -> Outcome:
    """Compute what is missing, then write the run folder for all the benchmarks together."""
    first, out = benchmarks[0], executor.store.out
    entries = plan(benchmarks)
    extra_tables = {} if search_table is None else {"search": search_table}
    reviews = search_table is None  # a search has reviewed its own options
    units = [e.unit for e in entries if e.unit and not executor.store.path(e.unit.key).exists()]
    for model in {unit.model.key: unit.model for unit in units}.values():
        checked(model)
        if first.options.save_folds:
            from rolandic.deploy.inference_module import require_savable_families

            require_savable_families(model)
    if reviews:  # what the plan already shows is refused before any data is loaded
        unread_options(benchmarks, keys_read_by(entries), first.swept)
    for note in first.init.notes if first.init else ():
        log.info("note: %s", note)
    participants = participants_table(first, [entry.identity["subject"] for entry in entries])
    if participants is not None:
        extra_tables["participants"] = participants
    require_own_folder(out, list(extra_tables))
    entries, jobs = executor.prepare(entries)
    if reviews:
        review_options(benchmarks, keys_read_by(entries), first.swept)
    with tracking(benchmarks, entries, executor.store) as on_unit:
        executor.run(jobs, on_unit)

    # Under the lock, the last of several processes to finish sees all their units.
    with executor.store.claim("merge"):
        tables = merged_tables(entries, executor.store) | extra_tables
        keys = dict.fromkeys(entry.unit.key for entry in entries if entry.unit)
        done = [key for key in keys if executor.store.path(key).exists()]
        environment = describe_environment(entries, list(first.swept)) | {"units": done}
        if kept := write_run(out, Run(out.name, tables, _shared_config(benchmarks), environment)):
            log.info("note: the folder held other results, which are now in %s.", kept)
        verdict = _report(executor.store)
    if first.options.physiology:
        _physiology(first, out)
    return Outcome(out, tables, verdict)


def out_folder(benchmarks: Sequence[Benchmark], *, salt: object = None) -> Path:
    """Return `out`, or a name that only the same options lead to again."""
    first = benchmarks[0]
    if first.options.out is not None:
        out = Path(first.options.out).expanduser()
    else:
        ignored, here = {"dry_run": None, "logger": None}, str(Path.cwd())
        # A project that is moved whole finds its run again.
        configs = [{**one.config, **ignored} for one in benchmarks]
        key = digest([salt, str(map_texts(lambda text: text.removeprefix(here), configs))])
        name = re.sub(r"[^\w-]+", "_", first.source.name)[:40]
        out = Path("runs") / f"{name}-{key[:6]}"
    require_own_folder(out)
    return out


def run_here(jobs: Sequence[Job], store: UnitStore, progress: RunProgress, on_unit: OnUnit) -> None:
    """Run the jobs in this process. One unit's failure is recorded and costs no other."""
    runner = _new_runner()
    for unit in (unit for job in jobs for unit in job):
        progress.working(unit.title)
        with store.claim(unit.key):
            done = store.is_done(unit.key)
            outcome = "done elsewhere" if done else _run(runner, unit, store, progress)
        progress.advance(f"{unit.title}: {outcome}")
        on_unit(unit)


@dataclass(frozen=True)
class UnitExecutor:
    """Where units run, and where their results are kept."""

    store: UnitStore
    launch: Launch = run_here
    progress: RunProgress = field(default_factory=RunProgress)
    _told: set[str] = field(default_factory=set)

    def prepare(self, entries: Sequence[Entry]) -> tuple[list[Entry], list[Job]]:
        """Check the units that the store lacks, without fitting any.

        Return the entries to report, failed ones included, and the jobs that will complete them.
        """
        done = {one.unit.key for one in entries if one.unit and self.store.is_done(one.unit.key)}
        pending = [at for at, one in enumerate(entries) if one.unit and one.unit.key not in done]
        if done:
            log.info("Reusing %d finished unit(s).", len(done))
        if pending:
            entries = self._checked(list(entries), pending)
        jobs = _as_jobs(entries[at] for at in pending if entries[at].error is None)
        return _viable(entries), jobs

    def run(self, jobs: Sequence[Job], on_unit: OnUnit) -> None:
        if units := [unit for job in jobs for unit in job]:
            for unit in units:
                self.store.forget_failure(unit.key)
            with self.progress.stage("fitting", len(units)):
                self.launch(jobs, self.store, self.progress, on_unit)

    def complete(
        self, entries: Sequence[Entry], on_unit: OnUnit = lambda unit: None
    ) -> list[Entry]:
        entries, jobs = self.prepare(entries)
        self.run(jobs, on_unit)
        return entries

    def _checked(self, entries: list[Entry], pending: Sequence[int]) -> list[Entry]:
        """Return the entries, with an error on each pending one that cannot run.

        Their `reads` lose the keys that the model, once built, has no use for.
        """
        runner, ignored = _new_runner(), dict[tuple[str, str], set[str]]()

        def check(entry: Entry, unit: Unit) -> list[str]:
            notes, unused = runner.check(unit)
            keys = unit.model.keys_read(pool=True) - unit.model.keys_read(pool=True, unused=unused)
            ignored[entry.pipeline] = keys & ignored.get(entry.pipeline, keys)
            return notes

        with self.progress.stage("loading", len(pending)):
            for at, entry in ((at, entries[at]) for at in pending):
                # With a launcher, loading belongs in the jobs; one subject clears the options.
                if entry.unit and (self.launch is run_here or entry.pipeline not in ignored):
                    self.progress.working(f"subject {entry.unit.subject}")
                    try:
                        self._tell(check(entry, entry.unit))
                    except Exception as error:
                        entries[at] = replace(entry, error=as_user_error(error))
                self.progress.advance()
        for entry in entries if any(ignored.values()) else ():
            if entry.unit and entry.pipeline not in ignored:  # a finished one may ignore them too
                with suppress(UserError):
                    check(entry, entry.unit)
        return [replace(one, reads=one.reads - ignored.get(one.pipeline, set())) for one in entries]

    def _tell(self, notes: Iterable[str]) -> None:
        for note in notes:
            if gist(note) not in self._told:
                self._told.add(gist(note))
                if len(self._told) <= _MOST_NOTES:
                    log.info("note: %s", note)
                elif len(self._told) == _MOST_NOTES + 1:
                    log.info("note: there are more notes; notes.csv will hold them all.")


def _as_jobs(entries: Iterable[Entry]) -> list[Job]:
    """Return one job for each subject at each point of the sweep."""
    jobs: dict[tuple[int, str], list[Unit]] = {}
    seen = set()
    for entry in entries:
        if entry.unit is not None and entry.unit.key not in seen:
            seen.add(entry.unit.key)
            jobs.setdefault((entry.points[0], entry.unit.subject), []).append(entry.unit)
    return list(jobs.values())


def _new_runner() -> "UnitRunner":
    # Torch and Lightning take seconds to import, and a finished run needs neither.
    from rolandic.evaluation.unit_runner import UnitRunner

    return UnitRunner()


def as_user_error(error: Exception) -> UserError:
    if isinstance(error, UserError):
        return error
    log.debug("the unit raised", exc_info=error)
    if isinstance(error, OSError | MemoryError):
        return from_system(error)
    return UserError(f"{type(error).__name__}: {error}", "ROLANDIC_DEBUG=1 shows where it arose.")


def _run(runner: "UnitRunner", unit: Unit, store: UnitStore, progress: RunProgress) -> str:
    try:
        save = None
        if unit.save_folds:
            from rolandic.workflows.manifests import save_fold

            save = partial(save_fold, store.out, unit)
        placed = replace(unit, logs=unit.logs and unit.logs.placed_in(store.out))
        tables = runner.run(placed, lambda text: progress.working(f"{unit.title}, {text}"), save)
    except Exception as error:
        store.record_failure(unit.key, str(as_user_error(error)))
        return "failed"
    store.save(unit.key, tables)
    results = tables["results"]
    return f"{results['metric'].iloc[0]} {results['score'].mean():.3f}"


def _viable(entries: Sequence[Entry]) -> list[Entry]:
    """Stop where a model can run on no subject. A control in that state is only dropped."""
    sound = {entry.pipeline for entry in entries if entry.error is None}
    warnings: dict[str, None] = {}
    for entry in entries:
        if entry.error is None:
            continue
        if entry.pipeline in sound:
            warnings[f"subject {entry.identity['subject']} fails: {entry.error}"] = None
        elif Variant.named(entry.traits["variant"]).is_control:
            warnings[f"{entry.identity['pipeline']} is left out: {entry.error.cause}"] = None
        else:
            raise entry.error
    for warning in warnings:
        log.warning("%s", warning)
    return [entry for entry in entries if entry.pipeline in sound]


def _shared_config(benchmarks: Sequence[Benchmark]) -> dict[str, Any]:
    """Return the first point's config with every point's models, and the swept values."""
    config = dict(benchmarks[0].resolved)
    config["model"] = {
        one.model_names.get(name, name): options
        for one in reversed(benchmarks)
        for name, options in one.resolved["model"].items()
    }
    if benchmarks[0].swept:
        config["sweep"] = [dict(one.swept) for one in benchmarks]
    return config


def _report(store: UnitStore) -> str:
    """Draw the report, unless the one there was drawn from the same files."""
    page, stamp = store.out / REPORT, store.folder / "report.json"
    code = our_code(*FITS, "results", "report")
    key = digest([code, *map(file_digest, report_inputs(store.out))])
    with suppress(OSError, ValueError, KeyError):
        drawn = json.loads(stamp.read_text("utf-8"))
        if (drawn["inputs"], drawn["page"]) == (key, file_digest(page)):
            return str(drawn["verdict"])
    from rolandic.report.benchmark import write_report

    verdict = write_report([open_run(store.out)], page)
    write_text(stamp, json.dumps({"inputs": key, "page": file_digest(page), "verdict": verdict}))
    return verdict


def _physiology(benchmark: Benchmark, out: Path) -> None:
    from rolandic.workflows.analyze import analyze

    try:
        analyze(Config({**benchmark.config, "out": str(out / "physiology")}, Origins()))
    except UserError as error:
        log.warning("there is no physiology page: %s", error)
