"""Checking a run's units and computing them, in this process or as a launcher's jobs."""

import logging
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from rolandic.common.errors import UserError, from_system
from rolandic.common.text import gist
from rolandic.evaluation.unit import Unit
from rolandic.evaluation.variants import Variant
from rolandic.results.entries import Entry
from rolandic.results.run_folder import UnitStore
from rolandic.results.standings import Standings
from rolandic.workflows.from_run import record_signal

if TYPE_CHECKING:
    from rolandic.evaluation.unit_runner import UnitRunner

log = logging.getLogger(__name__)

Job = Sequence[Unit]
OnUnit = Callable[[Unit], None]  # called in the command's own process when a unit has ended
# Runs tasks in other processes, with their logs in a folder, and returns when all have ended. A
# task may be started again, and must then resume.
Launch = Callable[[Sequence[Callable[[], None]], Path], None]
Work = TypeVar("Work")

_MOST_NOTES = 12
_SECONDS_BETWEEN_LOOKS = 1.0


class RunProgress:
    """Receives a run's progress. This base class ignores it."""

    @contextmanager
    def stage(self, name: str, total: int, standings: Standings | None = None) -> Iterator[None]:
        yield

    def working(self, status: str) -> None: ...

    def advance(self, finished: str = "") -> None: ...


@dataclass(frozen=True)
class UnitExecutor:
    """Where units run, and where their results are kept."""

    store: UnitStore
    launch: Launch | None = None  # without one, they run in this process
    progress: RunProgress = field(default_factory=RunProgress)
    # the store of a run that is repeated, to copy finished units from
    first: UnitStore | None = None
    _logged: set[str] = field(default_factory=set)

    def has(self, key: str) -> bool:
        """Return whether a result file exists, here or in the repeated run. It may be damaged."""
        return any(store.path(key).exists() for store in (self.store, self.first) if store)

    def prepare(self, entries: Sequence[Entry]) -> tuple[list[Entry], list[Job]]:
        """Check the units that the store lacks, without fitting any.

        Return the entries to report, failed ones included, and the jobs that will complete them.
        """
        for unit in (entry.unit for entry in entries):
            if unit and self.first:
                for key in {unit.scores_key, unit.key}:
                    self.store.take_over(self.first, key, unit.data_key)
        done = {one.unit.key for one in entries if one.unit and self.store.is_done(one.unit.key)}
        pending = [at for at, one in enumerate(entries) if one.unit and one.unit.key not in done]
        if done:
            log.info("Reusing %d finished unit(s).", len(done))
        if pending:
            entries = self._checked(list(entries), pending)
        # The finished units keep their places, so a resumed run first completes a begun subject.
        every = _as_jobs(entry for entry in entries if entry.error is None)
        jobs = ([unit for unit in job if unit.key not in done] for job in every)
        return _viable(entries), [job for job in jobs if job]

    def run(self, jobs: Sequence[Job], standings: Standings, on_unit: OnUnit) -> None:
        """Run the jobs. A unit's failure is recorded, and does not stop the others."""
        if not (units := [unit for job in jobs for unit in job]):
            return
        for unit in units:
            self.store.forget_failure(unit.key)
        standings.begin()

        def ended(unit: Unit, computed: bool = True) -> None:
            outcome = standings.add(unit.key)
            self.progress.advance(f"{unit.title}: {outcome if computed else 'done elsewhere'}")
            on_unit(unit)

        with self.progress.stage("fitting", len(units), standings):
            if self.launch is None:
                runner = _new_runner()
                for unit in units:
                    ended(unit, _compute(runner, unit, self.store, self.progress))
            else:
                store = UnitStore(self.store.out.absolute())
                with watched(units, lambda unit: store.has_ended(unit.key), ended):
                    self.launch([partial(_run_job, job, store) for job in jobs], store.out / "jobs")

    def _checked(self, entries: list[Entry], pending: Sequence[int]) -> list[Entry]:
        """Return the entries, with an error on each pending one that cannot run.

        Keys that the built model does not use are removed from the entries' `reads`.
        """
        runner, ignored = _new_runner(), dict[tuple[str, str], set[str]]()

        def check(entry: Entry, unit: Unit) -> list[str]:
            notes, unused = runner.check(unit)
            keys = unit.model.keys_read(pool=True) - unit.model.keys_read(pool=True, unused=unused)
            ignored[entry.pipeline] = keys & ignored.get(entry.pipeline, keys)
            return notes

        with self.progress.stage("loading", len(pending)):
            for at, entry in ((at, entries[at]) for at in pending):
                # With a launcher, the jobs load the data, so only one subject is checked here.
                if entry.unit and (self.launch is None or entry.pipeline not in ignored):
                    self.progress.working(f"subject {entry.unit.subject}")
                    try:
                        self._log_notes(check(entry, entry.unit))
                    except Exception as error:
                        entries[at] = replace(entry, error=as_user_error(error))
                self.progress.advance()
        if any(ignored.values()):  # a finished pipeline may ignore the same keys
            for entry in entries:
                if entry.unit and entry.pipeline not in ignored:
                    with suppress(UserError):
                        check(entry, entry.unit)
        return [replace(one, reads=one.reads - ignored.get(one.pipeline, set())) for one in entries]

    def _log_notes(self, notes: Iterable[str]) -> None:
        for note in notes:
            if gist(note) not in self._logged:
                self._logged.add(gist(note))
                if len(self._logged) <= _MOST_NOTES:
                    log.info("note: %s", note)
                elif len(self._logged) == _MOST_NOTES + 1:
                    log.info("note: there are more notes; notes.csv will list them all.")


@contextmanager
def watched(
    work: Sequence[Work], has_ended: Callable[[Work], bool], on_end: Callable[[Work], None]
) -> Iterator[None]:
    """Call `on_end`, from another thread, as other processes end each piece of work."""
    waiting, stop = list(work), threading.Event()

    def watch() -> None:
        stopped = False
        while not stopped:
            stopped = stop.wait(_SECONDS_BETWEEN_LOOKS)
            for one in list(filter(has_ended, waiting)):
                waiting[:] = [other for other in waiting if other is not one]
                on_end(one)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        stop.set()
        watcher.join()


def as_user_error(error: Exception) -> UserError:
    if isinstance(error, UserError):
        return error
    log.debug("the unit raised", exc_info=error)
    if isinstance(error, OSError | MemoryError):
        return from_system(error)
    return UserError(f"{type(error).__name__}: {error}", "ROLANDIC_DEBUG=1 shows the traceback.")


def _as_jobs(entries: Iterable[Entry]) -> list[Job]:
    """Return one job for each subject at each point of the sweep, subject by subject.

    All settings then finish the same subjects first, so they can be compared from the start. The
    subjects of a held-out dataset are one job, in which those who share a fit follow one another.
    """
    rounds: dict[Hashable, dict[str, dict[int, dict[str, list[Unit]]]]] = {}
    seen, round_of = set(), dict[int, Hashable]()
    for entry in entries:
        if (unit := entry.unit) is not None and unit.key not in seen:
            seen.add(unit.key)
            point = entry.points[0]
            subjects = rounds.setdefault(round_of.setdefault(point, _round(unit)), {})
            job = subjects.setdefault(unit.held_out, {}).setdefault(point, {})
            job.setdefault(unit.fit_key, []).append(unit)
    jobs = (
        job for subjects in rounds.values() for own in subjects.values() for job in own.values()
    )
    return [[unit for sharing in job.values() for unit in sharing] for job in jobs]


def _round(unit: Unit) -> Hashable:
    """Return a key that groups the units of one pool, since only one pool is kept in memory."""
    loader, shares = unit.loader, unit.protocol.pool or unit.protocol.scope == "cohort"
    data = [loader.source.as_json(), loader.preprocess, loader.task]
    return unit.seed, loader.source.name, shares and str(data)


def _new_runner() -> "UnitRunner":
    # Torch and Lightning take seconds to import, and a finished run needs neither.
    from rolandic.evaluation.unit_runner import UnitRunner

    return UnitRunner()


def _run_job(job: Job, store: UnitStore) -> None:
    runner = _new_runner()
    for unit in job:
        _compute(runner, unit, store, RunProgress())


def _compute(runner: "UnitRunner", unit: Unit, store: UnitStore, progress: RunProgress) -> bool:
    """Store the unit's tables or its failure. Return False if another process has done so."""
    from rolandic.workflows.manifests import describe_fold, save_fold  # imports torch

    progress.working(unit.title)
    with store.claim(unit.key):
        if store.is_done(unit.key):
            return False
        try:
            tables = runner.run(
                replace(unit, logs=unit.logs and unit.logs.placed_in(store.out)),
                lambda text: progress.working(f"{unit.title}, {text}"),
                partial(save_fold, store.out, unit) if unit.save_folds else None,
                store.progress(unit.key),
                partial(describe_fold, unit),
            )
            record_signal(store, unit)
        except Exception as error:
            store.record_failure(unit.key, str(as_user_error(error)))
        else:
            if not store.is_done(unit.scores_key):  # a run without `explain` reuses these
                store.save(unit.scores_key, {k: v for k, v in tables.items() if k != "importance"})
            if unit.explains:
                store.save(unit.key, tables)
    return True


def _viable(entries: Sequence[Entry]) -> list[Entry]:
    """Raise if a model can run on no subject. A control that can run on none is dropped."""
    sound = {entry.pipeline for entry in entries if entry.error is None}
    warnings: dict[str, None] = {}
    for entry in entries:
        if entry.error is None:
            continue
        if entry.pipeline in sound:
            warnings[f"subject {entry.subject} fails: {entry.error}"] = None
        elif Variant.named(entry.traits["variant"]).is_control:
            warnings[f"{entry.identity['pipeline']} is left out: {entry.error.cause}"] = None
        else:
            raise entry.error
    for warning in warnings:
        log.warning("%s", warning)
    return [entry for entry in entries if entry.pipeline in sound]
