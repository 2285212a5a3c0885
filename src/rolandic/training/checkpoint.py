"""The progress of a training, as a file of tensors and plain data from which it resumes exactly."""

import hashlib
import io
import logging
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from rolandic.common.errors import raise_unless_damage
from rolandic.common.storage import digest, write_bytes
from rolandic.data.trials import SlidingWindows
from rolandic.models.code import model_code
from rolandic.models.network import Network
from rolandic.training.batches import in_order
from rolandic.training.job import FitJob

log = logging.getLogger(__name__)

CHECKPOINT_SECONDS = 3.0
KEY = "rolandic_key"


def training_key(job: FitJob, untrained: Network, loop: object) -> str:
    """Differs between any two trainings that could end differently."""
    content, windows = hashlib.sha256(), job.trials.windows
    if isinstance(windows, SlidingWindows):
        content.update(np.ascontiguousarray(windows.signal).data)
        content.update(windows.starts.tobytes())
    else:
        for rows in in_order(np.arange(len(windows)), 64):
            content.update(np.ascontiguousarray(windows[rows]).data)
    content.update(job.trials.targets.tobytes())
    for tensor in (*untrained.parameters(), *untrained.buffers()):
        content.update(tensor.detach().double().numpy().tobytes())
    splits = [
        [int(split.seed), split.train.tolist(), np.asarray(split.validation).tolist()]
        for split in job.splits
    ]
    code = model_code({**untrained.config, "trainer": job.trainer.as_json()})
    model = [repr(untrained.config), untrained.layout.as_json(), code, loop]
    return digest([model, job.trainer.as_json(), splits, content.hexdigest()])


@dataclass(frozen=True)
class ProgressFile:
    path: Path
    key: str

    def write(self, state: Mapping[str, Any]) -> None:
        torch.save({**state, KEY: self.key}, content := io.BytesIO())
        write_bytes(self.path, content.getvalue())

    def read(self) -> dict[str, Any] | None:
        """The saved state, if this very training saved one."""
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
