"""An analysis from its source to its tables, for imagined and any executed movement."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from rolandic.analysis.physiology.differences import Condition
from rolandic.analysis.physiology.options import AnalysisOptions
from rolandic.analysis.physiology.plan import make_plan
from rolandic.analysis.physiology.power import ClassPower, class_powers
from rolandic.analysis.physiology.tables import Physiology, subject_rng
from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.common.risks import risk_statements
from rolandic.common.text import gist, merged_notes
from rolandic.data.conditions import require_no_implants, require_one_condition
from rolandic.data.preprocessing.cleaning import Cleaning, Components, fit_cleaning
from rolandic.data.preprocessing.conform import conform
from rolandic.data.preprocessing.options import Preprocess, filtered_signal
from rolandic.data.recording import Recording
from rolandic.data.source import Source
from rolandic.data.tasks.class_task import ClassTask
from rolandic.data.tasks.trial_window import whole_trials

_NOT_ON_DISK = (
    "Executed movement is left out where it is not on disk; "
    "an analysis with dataset.movement=executed downloads it."
)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Measured:
    powers: dict[str, ClassPower]  # by class
    components: pd.DataFrame  # ICA's, a row for each component and channel
    notes: tuple[str, ...]
    implanted: bool


@dataclass(frozen=True)
class Study:
    """An analysis of one dataset's physiology, with all of its options."""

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
        """Analyse all subjects. An unreadable subject is listed in `failures`, unless all are."""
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
        """The source of executed movement. It never downloads, since the user did not choose it."""
        if not (self.options.executed and self._movement == "imagined"):
            return None
        source = self.source.changed(movement="executed")
        return source.changed(download=False) if hasattr(source, "download") else source

    def _add(self, physiology: Physiology, subject: str) -> _Measured:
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
        self._add_notes(physiology, subject, merged_notes(notes))
        physiology.add_rows("components", subject, main.components)
        physiology.add_subject(subject, powers)
        return main

    def _measure(self, source: Source, subject: str, preprocess: Preprocess) -> _Measured:
        """Measure a subject's power by class, without the decoder's `preprocess.band`."""
        task = self.task
        conformed = conform(source.recordings(subject, task), preprocess, source.scale, ())
        recordings, channels = conformed.recordings, conformed.decoded
        require_one_condition(recordings, task, source.recordings_chosen_by, self.accept)
        cuts = whole_trials(task, recordings, preprocess)
        notes = [*conformed.notes, *cuts.notes]
        if task.shuffle:
            rng = subject_rng(self.seed, subject)
            cuts = replace(cuts, targets=task.shuffled(cuts.targets, rng))
            notes.append("The classes are shuffled (task.shuffle), so they should not differ.")
        plan = make_plan(recordings, cuts, channels, self.options)
        try:
            cleaning = fit_cleaning(recordings, cuts, channels, preprocess)
        except UserError as error:
            without_eog = np.eye(len(channels), len(recordings[0].channels))
            note = f"Analysed without cleaning: {' '.join(error.args)}"
            cleaning = Cleaning(without_eog, notes=(note,))
        signals = _cleaned(recordings, cleaning, preprocess.changed(band=(None, None)))
        return _Measured(
            class_powers(signals, recordings[0].sfreq, cuts, plan, self.options.n_cycles),
            _component_table(cleaning.components, channels),
            (*notes, *cleaning.notes, *plan.notes),
            recordings[0].implanted,
        )

    def _add_notes(self, physiology: Physiology, subject: str, notes: Sequence[str]) -> None:
        """Log each note once, for the first subject that it concerns. The page names them all."""
        physiology.add_rows("notes", subject, {"note": list(notes)})
        for note in notes:
            if gist(note) not in self._logged:
                self._logged.add(gist(note))
                log.info("note: subject %s: %s", subject, note)


def _cleaned(
    recordings: list[Recording], cleaning: Cleaning, preprocess: Preprocess
) -> Iterator[Array]:
    for recording in recordings:
        notches = preprocess.sections(recording.sfreq)
        signal = filtered_signal(recording, notches, zero_phase=preprocess.zero_phase)
        yield signal if cleaning.matrix is None else cleaning.matrix.astype(np.float32) @ signal


def _component_table(components: Components | None, channels: tuple[str, ...]) -> pd.DataFrame:
    if components is None:
        return pd.DataFrame()
    return pd.DataFrame(
        [
            (number, components.removed.get(number, ""), channel, weight)
            for number, pattern in enumerate(components.decomposition.patterns.T)
            for channel, weight in zip(channels, pattern, strict=True)
        ],
        columns=["component", "removed", "channel", "pattern"],
    )
