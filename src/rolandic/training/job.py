"""What both training loops are given and hand back, and the file from which they resume."""

import hashlib
import io
import logging
import time
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from rolandic.common.errors import raise_unless_damage
from rolandic.common.storage import digest, write_bytes
from rolandic.data.trials import Trials
from rolandic.data.windows import SlidingWindows
from rolandic.models.decoder import Split
from rolandic.models.network import Network
from rolandic.models.recipe import Recipe
from rolandic.training.batches import in_order
from rolandic.training.logs import Logs
from rolandic.training.options import TrainerOptions

log = logging.getLogger(__name__)

CHECKPOINT_SECONDS = 3.0
KEY = "rolandic_key"


def is_time_to_save(saved_at: float) -> bool:
    return time.monotonic() >= saved_at + CHECKPOINT_SECONDS


class NetworkRun(NamedTuple):
    """One network to train: a fold, or one of a fold's seeds."""

    name: str
    network: Network
    split: Split


class Trained(NamedTuple):
    """What a loop hands back for one network."""

    weights: dict[str, Any]  # its `state_dict`
    curve: list[tuple[float, ...]]
    best_score: float  # on the validation part, in stage 1


@dataclass(frozen=True)
class ProgressFile:
    """The progress of a training as tensors and plain data, from which it resumes exactly."""

    path: Path
    key: str

    def write(self, state: Mapping[str, Any]) -> None:
        torch.save({**state, KEY: self.key}, content := io.BytesIO())
        write_bytes(self.path, content.getvalue())

    def read(self) -> dict[str, Any] | None:
        """Return the saved state, if this very training saved one."""
        if not self.path.exists():
            return None
        try:
            with zipfile.ZipFile(self.path) as archive:
                if archive.testzip() is not None:
                    raise ValueError("a checksum differs")
            state = dict(torch.load(self.path, map_location="cpu", weights_only=True))
        except Exception as error:  # damage surfaces as zip, pickle and runtime errors alike
            raise_unless_damage(error)
            log.warning("%s is damaged, so training starts again.", self.path)
            return None
        if state.get(KEY) != self.key:
            log.warning("%s is from other data or options, so training starts again.", self.path)
            return None
        return state


@dataclass(frozen=True)
class TrainingJob:
    """What the networks of one training share. It can be sent to another process."""

    trials: Trials
    recipe: Recipe
    options: TrainerOptions
    logs: Logs | None = None
    checkpoint: ProgressFile | None = None

    def resumable(self, path: Path | None, runs: Sequence[NetworkRun], loop: object) -> Self:
        """Return the job with a progress file that no other training would take for its own."""
        if path is None:
            return self
        content, windows, first = hashlib.sha256(), self.trials.windows, runs[0].network
        if isinstance(windows, SlidingWindows):
            content.update(np.ascontiguousarray(windows.signal).data)
            content.update(windows.starts.tobytes())
        else:
            for rows in in_order(np.arange(len(windows)), 64):
                content.update(np.ascontiguousarray(windows[rows]).data)
        content.update(self.trials.targets.tobytes())
        for tensor in (*first.parameters(), *first.buffers()):
            content.update(tensor.detach().double().numpy().tobytes())
        splits = [
            [int(split.seed), split.train.tolist(), np.asarray(split.validation).tolist()]
            for _, _, split in runs
        ]
        model = [first.config.key, first.layout.as_json(), self.recipe.as_json(), loop]
        key = digest([model, self.options.key, splits, content.hexdigest()])
        return replace(self, checkpoint=ProgressFile(path.absolute(), key))
