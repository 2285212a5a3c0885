"""The self-paced task: movements against an idle state, which is the signal between attempts.

A model is trained on a few labelled windows. Its commands are scored on a `RunTimeline`, which
presents a recording as in live use: every window in turn, together with the times of the attempts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError, listing
from rolandic.common.settings import Settings
from rolandic.common.text import folded
from rolandic.data.preprocessing.conform import conform
from rolandic.data.preprocessing.intake import judge_windows, with_channels
from rolandic.data.preprocessing.options import filtered_signal
from rolandic.data.recording import Recording
from rolandic.data.task import Cuts
from rolandic.data.tasks.class_task import ClassTask
from rolandic.data.trials import Trials
from rolandic.data.windows import SlidingWindows

if TYPE_CHECKING:
    from rolandic.data.loader import TrialLoader

IDLE = "idle"  # always the first output
NAMES_OF_REST = (IDLE, "rest")
_WINDOWS_IN_AN_ATTEMPT = 4
# Of one recording. More idle windows would cost time and teach little.
_IDLE_FOR_EACH_MOVING, _IDLE_AT_LEAST = 3, 120


class CommandOptions(Settings):
    """The `commands.*` options. Times are in seconds."""

    window: float = Field(
        default=2.0,
        gt=0,
        le=60,
        description="The length in seconds of the window behind each decision. It replaces "
        "`task.window`.",
    )
    step: float = Field(default=0.2, ge=0.01, description="The seconds between two decisions.")
    attempt: tuple[float, float] = Field(
        default=(0.5, 5.0),
        description="The start and end of an attempt, in seconds after its cue. A command of the "
        "cued class in this period is a hit. Any other command is a false command.",
    )
    dwell: float = Field(
        default=0.6,
        ge=0,
        le=60,
        description="The seconds for which the probability must stay above the threshold to give "
        "a command.",
    )
    pause: float = Field(
        default=2.0,
        ge=0,
        le=3600,
        description="The shortest time between two commands, in seconds.",
    )
    false_per_minute: float = Field(
        default=1.0,
        ge=0,
        description="The number of false commands to allow per minute of idle time. The threshold "
        "is chosen to meet this rate.",
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not -60 <= self.attempt[0] < self.attempt[1] <= 3600:
            raise ValueError("the attempt must start before it ends, and lie near its cue")
        if self.step >= self.window:
            raise ValueError("the step must be shorter than the window")
        return self


class Attempts(NamedTuple):
    cues: Indices  # samples, rising
    targets: Indices  # into the outputs
    durations: Array  # seconds, where the file gives them


class SelfPacedTask(ClassTask):
    """Cuts a few labelled windows for training. Commands are scored on a `RunTimeline`."""

    fewest_classes: ClassVar[int] = 1
    one_for_each_cue: ClassVar[bool] = False

    commands: CommandOptions = CommandOptions()

    @model_validator(mode="after")
    def _has_a_movement(self) -> Self:
        if len(self.outputs) < 2:
            raise ValueError("classes needs a movement, besides rest")
        return self

    @property
    def has_default_window(self) -> bool:
        return False

    @property
    def step(self) -> float:
        return self.commands.step

    @property
    def outputs(self) -> tuple[str, ...]:
        return IDLE, *(name for name in self.classes if folded(name) not in NAMES_OF_REST)

    def attempts(self, recording: Recording) -> Attempts:
        names = list(self.classes)
        found = {
            (cue, self.outputs.index(names[number])): event.duration
            for cue, number, event in self.cues(recording)
            if names[number] in self.outputs[1:]
        }
        pairs = np.array(sorted(found), np.int64).reshape(-1, 2)
        return Attempts(pairs[:, 0], pairs[:, 1], np.array([found[key] for key in sorted(found)]))

    def cut(self, recordings: Sequence[Recording]) -> Cuts:
        self._require_every_class(recordings)
        sfreq, outputs = recordings[0].sfreq, self.outputs
        n_times = max(2, round(self.commands.window * sfreq))
        offsets = self._offsets(sfreq, n_times)
        parts = [self._labelled(one, offsets, n_times) for one in recordings]
        starts, targets = (np.concatenate(column) for column in zip(*parts, strict=True))
        if lost := [name for number, name in enumerate(outputs) if number not in targets]:
            raise UserError(
                f"subject {recordings[0].subject} has no whole window of "
                f"{self.commands.window:g} s of {listing(lost)}.",
                "protocol=self_paced needs continuous recordings with signal between the "
                "attempts. Shorten commands.window or commands.attempt.",
            )
        resting = [name for name in self.classes if name not in outputs[1:]]
        return Cuts(
            recording=np.repeat(np.arange(len(parts)), [len(own) for own, _ in parts]),
            starts=starts,
            targets=targets,
            meta=pd.DataFrame({"onset": (starts - offsets[0]) / sfreq}),
            n_times=n_times,
            tmin=offsets[0] / sfreq,
            outputs=outputs,
            markers=self._markers(recordings),
            notes=tuple(
                f"The class {name} counts as idle time, so it gives no command." for name in resting
            ),
        )

    def _offsets(self, sfreq: float, n_times: int) -> Indices:
        """Return the samples from a cue to its training windows, all early enough for a hit."""
        start, stop = self.commands.attempt
        last = round((stop - self.commands.dwell) * sfreq) - n_times
        first = min(round(start * sfreq), last)
        return np.unique(np.linspace(first, last, _WINDOWS_IN_AN_ATTEMPT).round().astype(np.int64))

    def _labelled(
        self, recording: Recording, offsets: Indices, n_times: int
    ) -> tuple[Indices, Indices]:
        """Return the starts and targets of one recording's windows, in the order of time."""
        (cues, targets, durations), sfreq = self.attempts(recording), recording.sfreq
        moving, labels = (cues[:, None] + offsets).ravel(), targets.repeat(len(offsets))
        _, inverse, counts = np.unique(moving, return_inverse=True, return_counts=True)
        sound = (counts[inverse] == 1) & judge_windows(recording, moving, n_times).usable
        moving, labels = moving[sound], labels[sound]

        # If the file gives a movement a longer duration than the attempt, that time is not idle.
        lengths = np.maximum(self.commands.attempt[1], durations - recording.cue_delay) * sfreq
        idle = np.arange(0, recording.n_samples, n_times // 2)
        begins, ends = cues + min(0, offsets[0]), cues + lengths
        touches = (idle[:, None] < ends) & (idle[:, None] + n_times > begins)
        idle = idle[~touches.any(axis=1) & judge_windows(recording, idle, n_times).usable]
        if len(idle) > (most := max(_IDLE_AT_LEAST, _IDLE_FOR_EACH_MOVING * len(moving))):
            idle = idle[np.linspace(0, len(idle) - 1, most).round().astype(int)]
        starts = np.concatenate([moving, idle])
        order = np.argsort(starts, kind="stable")
        return starts[order], np.concatenate([labels, 0 * idle])[order]

    def _markers(self, recordings: Sequence[Recording]) -> dict[str, list[str]]:
        names, events = list(self.classes), [e for one in recordings for e in one.events]
        found = {(self.class_of(event), event.marker or event.label) for event in events}
        return {
            name: sorted(marker for number, marker in found if number == names.index(name))
            for name in self.outputs[1:]
        }


@dataclass(frozen=True)
class RunTimeline:
    """Every sliding window of one recording run, and the attempts in that run."""

    subject: str
    session: str
    run: str
    windows: SlidingWindows  # the whole ones, on the grid of `predict` and `stream`
    attempts: Attempts

    @property
    def ends(self) -> Indices:
        """The sample at which each window ends and can be decoded."""
        return self.windows.starts + self.windows.n_times

    def between(self, start: float, stop: float) -> Self:
        """Return the timeline with only the windows that lie between two samples."""
        starts = self.windows.starts[(self.windows.starts >= start) & (self.ends <= stop)]
        return replace(self, windows=replace(self.windows, starts=starts))

    def rows_touching(self, trials: Trials) -> Array:
        """Return a mask of the trials that share signal with this timeline's windows."""
        if not len(self.windows):
            return np.zeros(len(trials), bool)
        names = trials.meta[["subject", "session", "run"]]
        own = (names == [self.subject, self.session, self.run]).all(axis="columns").to_numpy()
        starts, first = trial_starts(trials), self.windows.starts[0]
        return np.asarray(own & (starts < self.ends[-1]) & (starts + trials.layout.n_times > first))


def trial_starts(trials: Trials) -> Indices:
    """Return each trial's first sample in its recording."""
    seconds = trials.meta["onset"].to_numpy(float) + trials.layout.tmin
    return np.asarray(np.rint(seconds * trials.layout.sfreq), np.int64)


def timelines_of(loader: "TrialLoader", trials: Trials) -> list[RunTimeline]:
    """Return the recordings that these trials were cut from, filtered and cleaned alike."""
    layout, intake = trials.layout, trials.intake
    assert isinstance(loader.task, SelfPacedTask)
    assert intake is not None
    # A pool may have narrowed the channels and changed the rate.
    preprocess = loader.preprocess.changed(channels=layout.channels, resample=layout.sfreq)
    origin = max(0, round(layout.tmin * layout.sfreq))
    stride = max(1, round(loader.task.step * layout.sfreq))
    timelines = []
    for subject in trials.meta["subject"].unique():
        own, name = loader.at_home(subject)
        source, task = own.source, own.task
        assert isinstance(task, SelfPacedTask)
        recordings = source.recordings(name, task)
        conformed = conform(recordings, preprocess, source.scale, (), keep_eog=True)
        while conformed.recordings:
            recording = with_channels(conformed.recordings.pop(0), intake.channels)
            signal = filtered_signal(recording, preprocess.sections(layout.sfreq), zero_phase=False)
            if intake.cleaning is not None:
                signal = intake.cleaning.astype(np.float32) @ signal
            starts = np.arange(origin, recording.n_samples, stride)
            starts = starts[judge_windows(recording, starts, layout.n_times).usable]
            windows = SlidingWindows(signal, starts, layout.n_times)
            names = subject, recording.session, recording.run
            timelines.append(RunTimeline(*names, windows, task.attempts(recording)))
    return timelines
