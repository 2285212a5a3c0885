"""Jobs, each of which runs one subject's units."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from rolandic.common.errors import UserError, from_system
from rolandic.evaluation.unit import Unit
from rolandic.results.entries import Entry
from rolandic.results.run_folder import UnitStore

if TYPE_CHECKING:
    from rolandic.evaluation.unit_runner import UnitRunner

log = logging.getLogger(__name__)

Job = Sequence[Unit]


class RunProgress:
    """Hears how a run is going. This one ignores it."""

    @contextmanager
    def stage(self, name: str, total: int) -> Iterator[None]:
        yield

    def working(self, status: str) -> None: ...

    def advance(self, finished: str = "") -> None: ...


Launch = Callable[[Sequence[Job], UnitStore, RunProgress], None]


def new_runner() -> "UnitRunner":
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


def as_jobs(entries: Iterable[Entry]) -> list[Job]:
    """Return one job for each subject at each point of the sweep."""
    jobs: dict[tuple[int, str], list[Unit]] = {}
    seen = set()
    for entry in entries:
        if entry.unit is not None and entry.unit.key not in seen:
            seen.add(entry.unit.key)
            jobs.setdefault((entry.points[0], entry.unit.subject), []).append(entry.unit)
    return list(jobs.values())


def run_here(jobs: Sequence[Job], store: UnitStore, progress: RunProgress) -> None:
    """Run the jobs in this process. One unit's failure is recorded and costs no other."""
    runner = new_runner()
    for unit in (unit for job in jobs for unit in job):
        progress.working(unit.title)
        with store.claim(unit.key):
            done = store.is_done(unit.key)
            outcome = "done elsewhere" if done else _run(runner, unit, store, progress)
        progress.advance(f"{unit.title}: {outcome}")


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
