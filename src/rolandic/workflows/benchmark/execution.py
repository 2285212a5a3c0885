"""Bring a plan to its end: reuse what is done, check the rest before any training, then run it."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from rolandic.common.notes import gist
from rolandic.results.entries import Entry
from rolandic.results.store import UnitStore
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
_CONTROLS = ("eog", "cue", "late", "first_session")


@dataclass(frozen=True)
class UnitExecutor:
    """Where units run, and where their results are kept."""

    store: UnitStore
    launch: Launch = run_here
    progress: RunProgress = field(default_factory=RunProgress)
    _told: set[str] = field(default_factory=set)

    def complete(self, entries: Sequence[Entry]) -> list[Entry]:
        """Run what the store lacks. Returns the entries to report, those that failed included."""
        done = {one.unit.key for one in entries if one.unit and self.store.is_done(one.unit.key)}
        pending = {i: one for i, one in enumerate(entries) if one.unit and one.unit.key not in done}
        if done:
            log.info("Reusing %d finished unit(s).", len(done))
        pending = self._checked(pending) if pending else {}
        entries = _viable([pending.get(index, entry) for index, entry in enumerate(entries)])
        jobs = as_jobs(entry for entry in pending.values() if entry.error is None)
        if units := [unit for job in jobs for unit in job]:
            for unit in units:
                self.store.forget_failure(unit.key)
            with self.progress.stage("fitting", len(units)):
                self.launch(jobs, self.store, self.progress)
        return entries

    def _checked(self, pending: Mapping[int, Entry]) -> dict[int, Entry]:
        """With an error on each entry that cannot run. The others' trials are now cached."""
        result, sound = dict(pending), set()
        with self.progress.stage("loading", len(pending)):
            runner = new_runner()
            for index, entry in pending.items():
                # With a launcher, loading belongs in the jobs; one subject clears the options.
                if entry.unit and (self.launch is run_here or entry.pipeline not in sound):
                    self.progress.working(f"subject {entry.unit.subject}")
                    try:
                        self._tell(runner.check(entry.unit))
                        sound.add(entry.pipeline)
                    except Exception as error:
                        result[index] = replace(entry, error=as_user_error(error))
                self.progress.advance()
        return result

    def _tell(self, notes: Iterable[str]) -> None:
        for note in notes:
            if gist(note) not in self._told:
                self._told.add(gist(note))
                if len(self._told) <= _MOST_NOTES:
                    log.info("note: %s", note)
                elif len(self._told) == _MOST_NOTES + 1:
                    log.info("note: there are more notes; notes.csv will hold them all.")


def _viable(entries: Sequence[Entry]) -> list[Entry]:
    """Stop where a model can run on no subject; a control in that state is only dropped."""
    sound = {entry.pipeline for entry in entries if entry.error is None}
    warnings: dict[str, None] = {}
    for entry in entries:
        if entry.error is None:
            continue
        if entry.pipeline in sound:
            warnings[f"subject {entry.identity['subject']} fails: {entry.error}"] = None
        elif entry.traits["variant"] in _CONTROLS:
            warnings[f"{entry.identity['pipeline']} is left out: {entry.error.cause}"] = None
        else:
            raise entry.error
    for warning in warnings:
        log.warning("%s", warning)
    return [entry for entry in entries if entry.pipeline in sound]
