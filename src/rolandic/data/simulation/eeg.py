"""The simulated EEG datasets. Each subclass of `Simulator` only says what its classes do."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Annotated, ClassVar, Literal, Self
from zlib import crc32

import numpy as np
import pandas as pd
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from rolandic.common.arrays import Array
from rolandic.common.settings import Texts
from rolandic.data.recording import Event, Recording
from rolandic.data.simulation import courses, head
from rolandic.data.simulation.courses import CueSchedule, Movement, SimulatedPerson, Waves
from rolandic.data.source import Source, choose
from rolandic.data.task import Task

_VERSION = "3"  # raise it whenever the same options give other signals
_EOG_SITES = ("AF10", "AF9", "Fpz")  # beside the right eye, beside the left, above the nose
_BRAIN_IN_EOG = 0.3
_BACKGROUND = 12.0  # microvolts
_EXECUTED_GAIN = 1.5
_DAYS_BETWEEN_SESSIONS = 7.0

Strength = Annotated[float, Field(ge=0, le=10)]
Seconds = Annotated[float, Field(ge=0, le=60)]

_ARM = {"C3": 0.6, "C4": 0.2}


class Simulator(Source):
    simulated: ClassVar[bool] = True
    movements: ClassVar[Mapping[str, Movement]]
    settling: ClassVar[float] = 0.0  # seconds from the cue to the start of the default window

    n_subjects: PositiveInt = Field(
        default=3,
        description="The number of subjects, which are named 1, 2 and so on. A subject's data does "
        "not depend on this number.",
    )
    n_sessions: PositiveInt = Field(
        default=1,
        description="The number of sessions. They are a week apart, and the electrode contact "
        "differs slightly in each.",
    )
    n_runs: PositiveInt = Field(
        default=5,
        description="The number of recording runs in a session. Each run has equally many trials "
        "of each class, in random order.",
    )
    n_trials: PositiveInt = Field(
        default=50, description="The number of trials of each class in a session."
    )
    movement: Literal["imagined", "executed"] = Field(
        default="imagined",
        description="`imagined` or `executed`. Executed movement has half as many trials, and its "
        "effect is 1.5 times as strong.",
    )
    effect: Strength = Field(
        default=1.0,
        description="How strongly the cortical signal depends on the class. At 0, it does not "
        "depend on the class at all.",
    )
    effect_period: tuple[Seconds, Seconds] | None = Field(
        default=None,
        description="The period in which the cortical signal depends on the class, in seconds from "
        "the cue, such as `[1.5,2.5]`. By default, it is the whole movement.",
    )
    eye_effect: Strength = Field(
        default=0.0, description="How strongly the gaze and the eye muscles depend on the class."
    )
    cap_shift: float = Field(
        default=0.0,
        ge=0,
        le=30,
        description="The millimetres by which the cap slides, in a random direction, in each "
        "session after the first.",
    )
    gain_change: float = Field(
        default=0.0,
        ge=0,
        le=1,
        description="The standard deviation of each channel's log gain, in each session after the "
        "first.",
    )
    background_change: float = Field(
        default=0.0,
        ge=0,
        le=1,
        description="The standard deviation of the log level of the background activity in each "
        "region of the cortex, in each session after the first.",
    )
    montage: Texts = Field(
        default=("cap21",),
        min_length=1,
        description="`cap21`, `dry30`, `cap31`, `cap64`, `cap68`, or a list of 10-05 names.",
    )
    n_eog: int = Field(
        default=3,
        ge=0,
        le=len(_EOG_SITES),
        description="The number of EOG channels. They lie beside the right eye, beside the left "
        "eye and above the nose, in that order.",
    )
    sfreq: float = Field(
        default=128.0, ge=64, le=5000, description="The sampling rate in Hz, at least 64."
    )
    duration: float = Field(
        default=3.0, ge=1, le=60, description="The seconds of movement after each cue."
    )
    rest: tuple[Seconds, Seconds] = Field(
        default=(3.5, 4.5),
        description="The shortest and longest pause before the next cue, in seconds. Each run "
        "also starts with 10 s of rest.",
    )
    mains: PositiveFloat = Field(
        default=50.0,
        description="The mains frequency in Hz. There is no mains noise if this is not below half "
        "the sampling rate.",
    )
    seed: NonNegativeInt = Field(
        default=0,
        description="The seed of the data. The top-level `seed` changes only the folds and the "
        "training.",
    )

    @model_validator(mode="after")
    def _period_lies_in_the_movement(self) -> Self:
        start, stop = self.effect_period or (0, self.duration)
        if not start < stop <= self.duration:
            raise ValueError(f"effect_period must be [start,stop] within 0 to {self.duration:g} s")
        return self

    def available_subjects(self) -> list[str]:
        return _numbered(self.n_subjects)

    def fingerprint(self, subject: str, task: Task) -> str:
        return _VERSION

    def planted(self, subject: str) -> SimulatedPerson:
        """Return the subject's band, time and skill. The place of each class is in `movements`."""
        return SimulatedPerson.draw(int(subject), self.duration, self._rng(subject, "person"))

    def participants(self) -> pd.DataFrame:
        return pd.DataFrame(
            {
                "subject": one,
                **courses.answers(self.planted(one), self.movements, self._rng(one, "form")),
            }
            for one in self.chosen_subjects()
        )

    def recordings(self, subject: str, task: Task) -> Iterator[Recording]:
        n_trials = self.n_trials if self.movement == "imagined" else (self.n_trials + 1) // 2
        shares = np.array_split(np.arange(n_trials), min(self.n_runs, n_trials))
        for session in choose(self.sessions, _numbered(self.n_sessions), "session", self.name):
            for run in choose(self.runs, _numbered(len(shares)), "run", self.name):
                yield self._recording(subject, session, run, len(shares[int(run) - 1]))

    def _rng(self, *names: str) -> np.random.Generator:
        """Return a separate generator for each part, so that an option changes no other part."""
        return np.random.default_rng(
            [self.seed, *(crc32(name.encode()) for name in (self.source, *names))]
        )

    def _recording(self, subject: str, session: str, run: str, n_trials: int) -> Recording:
        rng = self._rng(subject, session, run, self.movement)
        labels = list(self.movements) * n_trials
        schedule = CueSchedule.draw(labels, self.duration, self.rest, self.sfreq, rng)
        waves = Waves(schedule.n_samples, self.sfreq, rng)
        eeg = head.montage_channels(self.montage)
        n_chans = len(eeg) + self.n_eog
        effect = self.effect * (_EXECUTED_GAIN if self.movement == "executed" else 1)
        person = self.planted(subject)
        shown = replace(schedule, period=self.effect_period)
        cortex = courses.cortical_courses(self.movements, shown, person, effect, waves)
        background = waves.pink(n_chans)
        eyes = courses.eye_courses(self.movements, schedule, self.eye_effect, waves)
        signal = self._mixing(eeg, subject, session) @ np.vstack([cortex, background, eyes])
        signal += courses.amplifier_noise(n_chans, self.mains, waves)
        return Recording(
            signal,
            self.sfreq,
            channels=(*eeg, *(f"EOG{number}" for number in _numbered(self.n_eog))),
            kinds=("eeg",) * len(eeg) + ("eog",) * self.n_eog,
            origin=f"{self.name} subject {subject}, session {session}, run {run}",
            events=tuple(map(Event, (schedule.cues / self.sfreq).tolist(), schedule.labels)),
            subject=subject,
            session=session,
            run=run,
            window=(self.settling, self.duration - self.settling / 2),
            day=(int(session) - 1) * _DAYS_BETWEEN_SESSIONS,
        )

    def _mixing(self, eeg: tuple[str, ...], subject: str, session: str) -> Array:
        """Return the mixing (channels, sources) of the cortex, the background and then the eyes."""
        sites = (*eeg, *_EOG_SITES[: self.n_eog])
        anatomy = self._rng(subject, "anatomy")
        day = self._rng(subject, session, "day")
        change = 0 if session == "1" else 1  # the first session is what the others depart from
        turn = head.cap_turn(change * self.cap_shift / 1000, day)
        levels = head.background_levels(change * self.background_change, day)
        rhythms = [
            head.cortical_pattern(sites, at, anatomy, turn)
            for at in courses.source_sites(self.movements)
        ]
        background = _BACKGROUND * head.background_mixing(sites, anatomy, turn, levels)
        brain = np.column_stack([*rhythms, background])
        brain[len(eeg) :] *= _BRAIN_IN_EOG
        # The cap never sits the same way twice.
        contact = self._rng(subject, session, "cap").lognormal(0, 0.04, (len(sites), 1))
        contact *= day.lognormal(0, change * self.gain_change, contact.shape)
        return np.asarray(contact * np.hstack([brain, head.eye_patterns(sites)]), np.float32)


def _numbered(count: int) -> list[str]:
    return [str(number) for number in range(1, count + 1)]


class SimulatedBimanual(Simulator):
    # Both hands is not the sum: each hand area reacts no more than to one hand, and the parietal
    # cortex joins in.
    movements: ClassVar[Mapping[str, Movement]] = {
        "left_hand": Movement({"C4": 0.9, "C3": 0.35}, gaze=(-1, 0)),
        "right_hand": Movement({"C3": 0.9, "C4": 0.35}, gaze=(1, 0)),
        "both_hands": Movement({"C3": 0.7, "C4": 0.75, "CPz": 0.7}, gaze=(0, 1)),
    }


class SimulatedWithinLimb(Simulator):
    # Both lie in the left hemisphere, the elbow nearer the midline, and each stirs the other.
    movements: ClassVar[Mapping[str, Movement]] = {
        "hand": Movement({"C3": 0.9, "C1": 0.35, "C4": 0.2}, gaze=(0, -1)),
        "elbow": Movement({"C1": 0.9, "C3": 0.35, "C4": 0.2}, gaze=(1, 0)),
    }


class SimulatedPlane(Simulator):
    # The rhythms fall alike in both planes. Only the source of the slow potential differs.
    movements: ClassVar[Mapping[str, Movement]] = {
        "transverse": Movement(_ARM, gaze=(1, 0), paces="FC1"),
        "sagittal": Movement(_ARM, gaze=(0, 1), paces="CP1"),
    }
    settling: ClassVar[float] = 2.0  # one period, which a filter this narrow needs

    duration: float = Field(20.0, ge=5, le=60)
