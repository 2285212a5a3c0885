"""The subjects of an analysis, each with imagined and, where it exists, executed movement."""

import logging
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from rolandic.analysis.differences import Condition
from rolandic.analysis.measure import Measured, measure
from rolandic.analysis.physiology import Physiology, subject_rng
from rolandic.analysis.physiology_options import AnalysisOptions
from rolandic.common.errors import UserError
from rolandic.common.notes import gist, merged_notes
from rolandic.common.risks import risk_statements
from rolandic.data.conditions import require_no_implants
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.source import Source
from rolandic.data.tasks.class_task import ClassTask

_NOT_ON_DISK = (
    "Executed movement is left out where it is not on disk; "
    "an analysis with dataset.movement=executed downloads it."
)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Study:
    source: Source
    task: ClassTask
    preprocess: Preprocess
    options: AnalysisOptions
    seed: int
    accept: tuple[str, ...] = ()
    _logged: set[str] = field(default_factory=set)

    @cached_property
    def fingerprints(self) -> dict[str, dict[str, str] | UserError]:
        """Each subject's data by movement, or why there is none."""
        found: dict[str, dict[str, str] | UserError] = {}
        for subject in self.source.chosen_subjects(self.task):
            try:
                found[subject] = own = {self._movement: self.source.fingerprint(subject, self.task)}
            except UserError as error:
                found[subject] = error
                continue
            if self._executed:
                with suppress(UserError):
                    own["executed"] = self._executed.fingerprint(subject, self.task)
        return found

    def tables(self) -> dict[str, pd.DataFrame]:
        """Analyse all subjects. One who cannot be read goes into `failures`, unless all do."""
        physiology, errors, implanted = Physiology(self.options, self.seed), [], []
        for number, subject in enumerate(self.fingerprints, 1):
            log.info("Analysing subject %s (%d of %d)", subject, number, len(self.fingerprints))
            try:
                if self._add(physiology, subject).implanted:
                    implanted.append(subject)
            except UserError as error:
                errors.append(UserError(*error.args))  # without the frames that hold the signal
                if len(errors) == len(self.fingerprints):
                    raise errors[0] from None
                log.error("subject %s is left out: %s", subject, error.cause)
                physiology.add_rows("failures", subject, {"reason": [" ".join(error.args)]})
            if len(self.fingerprints) > 1:
                require_no_implants(implanted, self.accept)
        return physiology.tables()

    @property
    def _movement(self) -> str:
        # Runs that are chosen by number may hold either movement.
        return "" if self.source.runs else getattr(self.source, "movement", "")

    @cached_property
    def _executed(self) -> Source | None:
        """The source of executed movement. Nobody asked for it, so it starts no download."""
        if not (self.options.executed and self._movement == "imagined"):
            return None
        source = self.source.changed(movement="executed")
        return source.changed(download=False) if hasattr(source, "download") else source

    def _add(self, physiology: Physiology, subject: str) -> Measured:
        if isinstance(movements := self.fingerprints[subject], UserError):
            raise UserError(*movements.args)
        main = self._measure(self.source, subject, self.preprocess)
        powers = {Condition(self._movement, name): one for name, one in main.powers.items()}
        notes = [*risk_statements(self.accept), *main.notes]
        if self._executed and "executed" not in movements:
            notes.append(_NOT_ON_DISK)
        elif self._executed:
            # Components that are chosen by number belong to the imagined runs.
            automatic = self.preprocess.changed(ica=self.preprocess.ica.changed(exclude=None))
            try:
                beside = self._measure(self._executed, subject, automatic)
                powers |= {Condition("executed", name): one for name, one in beside.powers.items()}
                notes += [f"Executed: {note}" for note in beside.notes if note not in main.notes]
            except UserError as error:
                notes.append(f"Executed movement is left out: {error.cause}")
        self._log_notes(subject, notes)
        physiology.add_rows("notes", subject, {"note": list(merged_notes(notes))})
        physiology.add_rows("components", subject, main.components)
        physiology.add_subject(subject, powers)
        return main

    def _measure(self, source: Source, subject: str, preprocess: Preprocess) -> Measured:
        rng = subject_rng(self.seed, subject)
        return measure(source, subject, self.task, preprocess, self.options, rng, self.accept)

    def _log_notes(self, subject: str, notes: list[str]) -> None:
        """Log each note once, for the first subject that it concerns. The page names them all."""
        for note in merged_notes(notes):
            if gist(note) not in self._logged:
                self._logged.add(gist(note))
                log.info("note: subject %s: %s", subject, note)
