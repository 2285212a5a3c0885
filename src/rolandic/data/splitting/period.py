"""The part of a subject's recordings that a fold may learn from, pauses included."""

from dataclasses import dataclass
from typing import Self

from rolandic.common.arrays import Indices
from rolandic.data.recording import Recording
from rolandic.data.trials import Trials


@dataclass(frozen=True)
class TrainingPeriod:
    sessions: tuple[str, ...]  # whole ones
    # Of sessions that are also tested: (session, run, the second at which testing starts, if any)
    runs: tuple[tuple[str, str, float | None], ...] = ()

    @classmethod
    def of(cls, trials: Trials, train: Indices, test: Indices) -> Self:
        """Return the training trials' sessions and runs, each run up to its first test trial."""
        trained, tested = trials.meta.iloc[train], trials.meta.iloc[test]
        starts = tested.groupby(["session", "run"])["onset"].min() + trials.layout.tmin
        stops, shared = starts.to_dict(), set(tested["session"])
        runs = dict.fromkeys(zip(trained["session"], trained["run"], strict=True))
        return cls(
            tuple(name for name in trained["session"].unique() if name not in shared),
            tuple((name, run, stops.get((name, run))) for name, run in runs if name in shared),
        )

    def n_samples(self, recording: Recording) -> int:
        """Return how many samples of the recording, from its start, lie in the period."""
        for session, run, stop in self.runs:
            if (session, run) == (recording.session, recording.run):
                return recording.n_samples if stop is None else round(stop * recording.sfreq)
        return recording.n_samples if recording.session in self.sessions else 0
