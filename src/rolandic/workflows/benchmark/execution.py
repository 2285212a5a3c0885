"""Bring a plan to its end: reuse what is done, check the rest before any training, then run it."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from rolandic.common.errors import UserError
from rolandic.common.notes import gist
from rolandic.evaluation.unit import Unit
from rolandic.evaluation.variants import Variant
from rolandic.results.entries import Entry
from rolandic.results.run_folder import UnitStore
from rolandic.workflows.benchmark.launch import (
    Launch,
    RunProgress,
    as_jobs,
    as_user_error,
    new_runner,
    run_here,
)

log = logging.getLogger(__name__)
_MOST_NOTES = 12

Review = Callable[[set[str]], object]


@dataclass(frozen=True)
class UnitExecutor:
    """Where units run, and where their results are kept."""

    store: UnitStore
    launch: Launch = run_here
    progress: RunProgress = field(default_factory=RunProgress)
    _told: set[str] = field(default_factory=set)

    def complete(self, entries: Sequence[Entry], review: Review | None = None) -> list[Entry]:
        """Run what the store lacks, and return the entries to report, failed ones included.

        Before any fit, `review` gets the user's keys that the entries read.
        """
        done = {one.unit.key for one in entries if one.unit and self.store.is_done(one.unit.key)}
        pending = {i: one for i, one in enumerate(entries) if one.unit and one.unit.key not in done}
        if done:
            log.info("Reusing %d finished unit(s).", len(done))
        pending, ignored = self._checked(pending, entries) if pending else ({}, {})
        viable = _viable([pending.get(index, entry) for index, entry in enumerate(entries)])
        if review:
            review({key for one in entries for key in one.reads - ignored.get(one.pipeline, set())})
        jobs = as_jobs(entry for entry in pending.values() if entry.error is None)
        if units := [unit for job in jobs for unit in job]:
            for unit in units:
                self.store.forget_failure(unit.key)
            with self.progress.stage("fitting", len(units)):
                self.launch(jobs, self.store, self.progress)
        return viable

    def _checked(
        self, pending: Mapping[int, Entry], entries: Sequence[Entry]
    ) -> tuple[dict[int, Entry], dict[tuple[str, str], set[str]]]:
        """Return the pending entries, with an error on each that cannot run.

        Also return, for each pipeline, the user's keys that its built model has no use for.
        """
        result, runner = dict(pending), new_runner()
        ignored: dict[tuple[str, str], set[str]] = {}

        def check(entry: Entry, unit: Unit) -> list[str]:
            notes, unused = runner.check(unit)
            keys = unit.model.keys_read(pool=True) - unit.model.keys_read(pool=True, unused=unused)
            ignored[entry.pipeline] = keys & ignored.get(entry.pipeline, keys)
            return notes

        with self.progress.stage("loading", len(pending)):
            for index, entry in pending.items():
                # With a launcher, loading belongs in the jobs; one subject clears the options.
                if entry.unit and (self.launch is run_here or entry.pipeline not in ignored):
                    self.progress.working(f"subject {entry.unit.subject}")
                    try:
                        self._tell(check(entry, entry.unit))
                    except Exception as error:
                        result[index] = replace(entry, error=as_user_error(error))
                self.progress.advance()
        for entry in entries if any(ignored.values()) else ():
            if entry.unit and entry.pipeline not in ignored:  # a finished one may ignore them too
                with suppress(UserError):
                    check(entry, entry.unit)
        return result, ignored

    def _tell(self, notes: Iterable[str]) -> None:
        for note in notes:
            if gist(note) not in self._told:
                self._told.add(gist(note))
                if len(self._told) <= _MOST_NOTES:
                    log.info("note: %s", note)
                elif len(self._told) == _MOST_NOTES + 1:
                    log.info("note: there are more notes; notes.csv will hold them all.")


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
