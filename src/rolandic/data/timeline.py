"""A recording as a decoder meets it in use: every window in turn, and the attempts among them."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from rolandic.common.arrays import Array, Indices
from rolandic.data.preprocessing.conform import conform
from rolandic.data.preprocessing.intake import judge_windows, with_channels
from rolandic.data.preprocessing.options import filtered_signal
from rolandic.data.tasks.self_paced_task import Attempts, SelfPacedTask
from rolandic.data.trials import Trials
from rolandic.data.windows import SlidingWindows

if TYPE_CHECKING:
    from rolandic.data.loader import TrialLoader


@dataclass(frozen=True)
class RunTimeline:
    subject: str
    session: str
    run: str
    windows: SlidingWindows  # the whole ones, on the grid of `predict` and `stream`
    attempts: Attempts

    @property
    def ends(self) -> Indices:
        """For each window, the samples that have come when it is decided."""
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
    subjects = trials.meta["subject"].unique()
    return [one for subject in subjects for one in _of_subject(loader, subject, trials)]


def _of_subject(loader: "TrialLoader", subject: str, trials: Trials) -> list[RunTimeline]:
    task, layout, intake = loader.task, trials.layout, trials.intake
    assert isinstance(task, SelfPacedTask)
    assert intake is not None
    # A pool may have narrowed the channels and changed the rate.
    preprocess = loader.preprocess.changed(channels=layout.channels, resample=layout.sfreq)
    recordings = loader.source.recordings(subject, task)
    conformed = conform(recordings, preprocess, loader.source.scale, (), keep_eog=True)
    origin = max(0, round(layout.tmin * layout.sfreq))
    stride = max(1, round(task.commands.step * layout.sfreq))
    timelines = []
    while conformed.recordings:
        recording = with_channels(conformed.recordings.pop(0), intake.channels)
        signal = filtered_signal(recording, preprocess.sections(layout.sfreq), zero_phase=False)
        if intake.cleaning is not None:
            signal = intake.cleaning.astype(np.float32) @ signal
        starts = np.arange(origin, recording.n_samples, stride)
        starts = starts[judge_windows(recording, starts, layout.n_times).usable]
        windows = SlidingWindows(signal, starts, layout.n_times)
        names = recording.subject, recording.session, recording.run
        timelines.append(RunTimeline(*names, windows, task.attempts(recording)))
    return timelines
