"""The input and the result of both training loops, and how often they save their progress."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from rolandic.common.storage import file_digest
from rolandic.data.trials import Trials
from rolandic.data.windows import Windows
from rolandic.models.decoder import Split
from rolandic.models.network import Network
from rolandic.models.recipe import Recipe
from rolandic.training.checkpoints import CheckpointRecord
from rolandic.training.logs import Logs
from rolandic.training.options import TrainerOptions
from rolandic.training.progress import Progress, ProgressFile

CHECKPOINT_SECONDS = 3.0
_QUICK_SAVE_SECONDS = 0.05


class SaveTimer:
    """Says when progress is due. Slow saves come less often, so that they cost under 2 %."""

    def __init__(self) -> None:
        self._due = time.monotonic() + CHECKPOINT_SECONDS

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    @contextmanager
    def saving(self) -> Iterator[None]:
        started = time.monotonic()
        yield
        slowness = max(1.0, (time.monotonic() - started) / _QUICK_SAVE_SECONDS)
        self._due = time.monotonic() + CHECKPOINT_SECONDS * slowness


class NetworkRun(NamedTuple):
    """One network to train: a fold, or one of a fold's seeds."""

    name: str
    network: Network
    split: Split
    resumed: Path | None = None  # the user's checkpoint, from which it resumes
    record: CheckpointRecord | None = None  # for the checkpoints that the user's callbacks write


class Trained(NamedTuple):
    """The result of training one network."""

    weights: dict[str, Any]  # its `state_dict`
    curve: list[tuple[float, ...]]
    best_score: float  # on the validation part, in stage 1


@dataclass(frozen=True)
class TrainingJob:
    """What the networks of one training share. It can be sent to another process."""

    trials: Trials
    recipe: Recipe
    options: TrainerOptions
    logs: Logs | None = None
    folder: Path | None = None  # in which each network has its own, for callbacks and profilers
    progress: ProgressFile | None = None
    filtered: Windows | None = None  # the trials after the networks' own filter, if they are kept

    def resumable(
        self, progress: Progress | None, runs: Sequence[NetworkRun], loop: object
    ) -> Self:
        """Return the job with a progress file whose name is unique to this training."""
        if progress is None:
            return self
        model = [runs[0].network, self.recipe.as_json(), loop]
        starts = [[run.split, run.resumed and file_digest(run.resumed)] for run in runs]
        return replace(self, progress=progress.file([model, self.options.key, self.trials, starts]))
